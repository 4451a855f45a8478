"""Explain counts by a few Gaussian kernels: the paper's L1 problem."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import (
    Array,
    broadcast,
    grid_shape,
    non_negative,
    one_of,
    positive_number,
    whole_number,
)
from splitpsf.engine import ASB, LinearisedASB, Scheme, solve
from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.functionals import Poisson
from splitpsf.operators import AnalogDictionary, GaussianDictionary
from splitpsf.solvers import working_set
from splitpsf.solvers.sparse_problem import SparseProblem

SOLVERS = ("auto", "working-set", "asb")


@dataclass(frozen=True, eq=False)
class SparseResult:
    """The solution of a sparse problem, with its certificate.

    Attributes
    ----------
    x
        The weights in photons: for each kernel size, one for each voxel or lattice point.
    objective, deviance
        The objective at ``x``, with and without the penalty.
    gap
        The duality gap: the optimum is at least ``objective − gap``.
    converged
        Whether ``gap ≤ tol × objective``.
    solver
        ``"working-set"`` or ``"asb"``: the one that finished, after ``iterations`` of its own.
    """

    x: Array = field(repr=False)
    objective: float
    deviance: float
    gap: float
    converged: bool
    solver: str
    iterations: int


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
    problem = state_problem(counts, background, sigmas, penalty, mask, lattice)
    return next(solve_each(problem, [problem.penalty], solver, tol, max_iterations, start))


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
    problem = state_problem(counts, background, sigmas, 0.0, mask, None)
    checked = [penalty_array(penalty, problem.shape) for penalty in penalties]
    return solve_each(problem, checked, solver, tol, max_iterations, None)


def largest_penalty(
    counts: ArrayLike,
    *,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    mask: ArrayLike | None = None,
) -> float:
    """Return λ_max, from which upwards all weights are zero."""
    return state_problem(counts, background, sigmas, 0.0, mask, None).largest_penalty()


def state_problem(
    counts: ArrayLike,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    penalty: ArrayLike,
    mask: ArrayLike | None,
    lattice: Iterable[ArrayLike] | None,
) -> SparseProblem:
    """Check the arguments of ``sparse_weights``, and assemble its problem."""
    poisson = Poisson(counts, background, mask=mask)
    shape = grid_shape(poisson.counts.shape, "counts")
    if lattice is None:
        dictionary = GaussianDictionary(shape, sigmas)
    else:
        dictionary = AnalogDictionary(shape, sigmas, list(lattice))
    return SparseProblem([(poisson, dictionary)], penalty_array(penalty, tuple(dictionary.dims)))


def penalty_array(penalty: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return the penalty as an array that broadcasts to the weights' shape."""
    array = non_negative("penalty", penalty)
    if array.shape == shape[:1]:
        return array.reshape(-1, *(1,) * (len(shape) - 1))
    if array.shape not in {(), shape}:
        raise InputError(
            f"penalty must be one number, one for each of {shape[0]} kernel sizes, or one for "
            f"each weight {shape}, not of shape {array.shape}"
        )
    return array


def solve_each(
    problem: SparseProblem,
    penalties: Iterable[Array],
    solver: str | Scheme = "auto",
    tol: float = 1e-6,
    max_iterations: int = 10_000,
    start: ArrayLike | None = None,
) -> Iterator[SparseResult]:
    """Solve under each penalty in turn. ``penalties`` may depend on the results so far."""
    tol, limit = positive_number("tol", tol), whole_number("max_iterations", max_iterations)
    named = not hasattr(solver, "step") and one_of("solver", str(solver), SOLVERS)
    x = None if start is None else broadcast("start", non_negative("start", start), problem.shape)
    newton = (
        working_set.WorkingSet(problem, x)
        if named in ("auto", "working-set") and working_set.applies(problem)
        else None
    )
    for penalty in penalties:
        problem = problem.with_penalty(penalty)
        if newton is not None and (newton.solve(problem, tol, limit) or newton.steps == limit):
            figures = newton.objective, newton.deviance, newton.gap
            figures = problem.certify(newton.x) if newton.dark else figures
            result = _result(newton.x, *figures, tol, "working-set", newton.steps)
        else:
            x, newton = x if newton is None else newton.x, None
            result = _by_engine(problem, None if isinstance(solver, str) else solver, tol, limit, x)
        if not result.converged:
            warnings.warn(
                f"not converged after {result.iterations} iterations: the duality gap is "
                f"{result.gap:.3g} at an objective of {result.objective:.6g}. Raise "
                "max_iterations, loosen tol, or go on with start=result.x.",
                ConvergenceWarning,
                stacklevel=3,
            )
        x = result.x
        yield result


def _by_engine(
    problem: SparseProblem, scheme: Scheme | None, tol: float, limit: int, start: Array | None
) -> SparseResult:
    def relative_gap(weights: Array) -> float:
        objective, _, gap = problem.certify(weights)
        return gap / objective if 0 < gap < np.inf and objective > 0 else gap

    if scheme is None:
        digital = all(isinstance(blur, GaussianDictionary) for _, blur in problem.images)
        scheme = ASB() if digital else LinearisedASB()
    result = solve(
        problem.terms,
        tol=tol,
        max_iterations=limit,
        start=start,
        scheme=scheme,
        certificate=relative_gap,
        callback=lambda iterate: iterate.iteration == limit,
    )
    x = result.x.astype(np.float64, copy=False)
    return _result(x, *problem.certify(x), tol, "asb", result.iterations)


def _result(
    x: Array, objective: float, deviance: float, gap: float, tol: float, solver: str, steps: int
) -> SparseResult:
    converged = bool(gap <= tol * max(objective, 0) and gap < np.inf)
    return SparseResult(x, objective, deviance, gap, converged, solver, steps)
