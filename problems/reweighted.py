"""A concave penalty on the weights, by reweighted L1 (Candès, Wakin and Boyd 2008)."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, positive_number, whole_number
from splitpsf.engine import Scheme
from splitpsf.problems.sparse import SparseResult, solve_each, state_problem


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
    problem = state_problem(counts, background, sigmas, penalty, mask, None)
    penalties = [problem.penalty]
    for done, result in enumerate(solve_each(problem, penalties, solver, tol)):
        if done == whole_number("rounds", rounds) or not result.x.any():
            break
        slope = slope or log_slope(float(np.median(result.x[result.x > 0])))
        penalties.append(problem.penalty * non_negative("slope(weights)", slope(result.x)))
    return result
