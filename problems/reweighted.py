"""A concave penalty on the weights, by reweighted L1 (Candès, Wakin and Boyd 2008).

minimise over w ≥ 0:   deviance(counts, background + Σₖ Kₖ wₖ) + Σ λ φ(w)
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, positive_number, whole_number
from splitpsf.engine import Scheme
from splitpsf.problems.sparse import data_term, sparse_terms
from splitpsf.solvers.sparse_solver import SparseResult, SparseSolver


def log_slope(scale: float) -> Callable[[Array], Array]:
    """Return the slope of the penalty ``scale × log(1 + w / scale)``, which is 1 at w = 0."""
    photons = positive_number("scale", scale)
    return lambda weights: photons / (photons + weights)


def reweighted_weights(
    counts: ArrayLike,
    *,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    penalty: ArrayLike,
    slope: Callable[[Array], Array] | None = None,
    rounds: int = 5,
    solver: str | Scheme = "auto",
    tol: float = 1e-6,
    mask: ArrayLike | None = None,
) -> SparseResult:
    """Lower ``deviance + Σ λ φ(w)`` for a concave φ, which shrinks large weights less than L1.

    Each round solves ``sparse_weights`` from the last solution, under the penalties ``λ φ′(w)``.
    The problem is not convex: the result's objective and gap are those of the last round.

    Parameters
    ----------
    slope
        φ′, a function of the weights that falls from 1. By default ``log_slope`` at the median
        positive weight of plain L1.
    rounds
        The number of solves after the plain one.
    """
    data = [data_term(counts, background, sigmas, mask)]
    plain, solve = sparse_terms(data, penalty), SparseSolver(solver, tol).solve
    result = solve(plain)
    for _ in range(whole_number("rounds", rounds)):
        if not result.x.any():
            break
        slope = slope or log_slope(float(np.median(result.x[result.x > 0])))
        penalties = plain[1].functional.sigma * non_negative("slope(weights)", slope(result.x))
        result = solve(sparse_terms(data, penalties))
    return result
