"""Explain counts by a few Gaussian kernels: the paper's L1 problem.

minimise over w ≥ 0:   deviance(counts, background + Σₖ Kₖ wₖ) + Σₖ λₖ ‖wₖ‖₁
"""

from collections.abc import Iterable, Iterator, Sequence

import pyproximal
from numpy.typing import ArrayLike

from splitpsf._checks import grid_shape, non_negative
from splitpsf.engine import Scheme, Term
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.operators import AnalogDictionary, GaussianDictionary
from splitpsf.solvers.sparse_problem import SparseProblem
from splitpsf.solvers.sparse_solver import SparseResult, SparseSolver


def data_term(
    counts: ArrayLike,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    mask: ArrayLike | None,
    lattice: Iterable[ArrayLike] | None = None,
) -> Term:
    """Return the deviance of the counts from the blurred weights."""
    poisson = Poisson(counts, background, mask=mask)
    shape = grid_shape(poisson.counts.shape, "counts")
    if lattice is None:
        return Term(poisson, GaussianDictionary(shape, sigmas))
    return Term(poisson, AnalogDictionary(shape, sigmas, list(lattice)))


def sparse_terms(data: Sequence[Term], penalty: ArrayLike) -> list[Term]:
    """Return the data terms, then L1, then positivity."""
    shape, sigma = SparseProblem.of(data).shape, non_negative("penalty", penalty)
    if sigma.shape == shape[:1]:
        sigma = sigma.reshape(-1, *(1,) * (len(shape) - 1))
    elif sigma.shape not in {(), shape}:
        raise InputError(
            f"penalty must be one number, one for each of {shape[0]} kernel sizes, or one for "
            f"each weight {shape}, not of shape {sigma.shape}"
        )
    sparsity = pyproximal.L1(sigma.item() if sigma.size == 1 else sigma)
    return [*data, Term(sparsity), Term(pyproximal.Box(lower=0))]


def sparse_weights(
    counts: ArrayLike,
    *,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    penalty: ArrayLike,
    solver: str | Scheme = "auto",
    tol: float = 1e-6,
    mask: ArrayLike | None = None,
    lattice: Iterable[ArrayLike] | None = None,
    start: ArrayLike | None = None,
    max_iterations: int = 10_000,
) -> SparseResult:
    """Minimise ``deviance(counts, background + Σₖ Kₖ wₖ) + Σₖ λₖ ‖wₖ‖₁`` over ``w ≥ 0``.

    Parameters
    ----------
    counts, background, mask
        As for ``Poisson``.
    sigmas
        One tuple of per-axis widths, in voxels, for each kernel size.
    penalty
        λ: one number, one for each size, or one for each weight.
    solver
        ``"working-set"`` takes Newton steps on the positive weights, and hands over to ASB if they
        are dense; ``"auto"`` does the same. ``"asb"`` or a scheme, such as ``PaperSweep``, runs
        the engine.
    lattice
        For each axis, the kernels' centres in voxels, if they are not the voxels themselves. Such
        an analog dictionary has no mirror images, and ``"asb"`` is then linearised.
    start
        Weights to start from.
    """
    terms = sparse_terms([data_term(counts, background, sigmas, mask, lattice)], penalty)
    return SparseSolver(solver, tol, max_iterations, start).solve(terms)


def penalty_path(
    counts: ArrayLike,
    *,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    penalties: Iterable[ArrayLike],
    solver: str | Scheme = "auto",
    tol: float = 1e-6,
    mask: ArrayLike | None = None,
    max_iterations: int = 10_000,
) -> Iterator[SparseResult]:
    """Yield ``sparse_weights`` for each penalty in turn, each solve starting from the last.

    It is fastest if the penalties fall, as from ``largest_penalty`` downwards.
    """
    data = [data_term(counts, background, sigmas, mask)]
    path = [sparse_terms(data, penalty) for penalty in penalties]
    return map(SparseSolver(solver, tol, max_iterations).solve, path)


def largest_penalty(
    counts: ArrayLike,
    *,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    mask: ArrayLike | None = None,
) -> float:
    """Return λ_max, from which upwards all weights are zero."""
    return SparseProblem.of([data_term(counts, background, sigmas, mask)]).largest_penalty()
