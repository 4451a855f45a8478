"""Few places, each with any blend of kernel sizes.

minimise over w ≥ 0:   deviance(counts, background + Σₖ Kₖ wₖ) + λ Σ_voxels ‖(w₁ … w_K)‖₂
"""

from collections.abc import Iterable

import pyproximal
from numpy.typing import ArrayLike

from splitpsf._checks import non_negative
from splitpsf.engine import Result, Term, solve
from splitpsf.functionals import Poisson
from splitpsf.operators import GaussianDictionary


def group_sparse_weights(
    counts: ArrayLike,
    *,
    background: ArrayLike,
    sigmas: Iterable[ArrayLike],
    penalty: float,
    mask: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iterations: int = 10_000,
) -> Result:
    """Minimise ``deviance(counts, background + Σₖ Kₖ wₖ) + λ Σ_voxels ‖(w₁ … w_K)‖₂`` over w ≥ 0.

    The arguments are those of ``sparse_weights``; ``tol`` is that of ``solve``.
    """
    poisson = Poisson(counts, background, mask=mask)
    dictionary = GaussianDictionary(poisson.counts.shape, sigmas)
    groups = pyproximal.L21(len(dictionary.blurs), float(non_negative("penalty", penalty)))
    terms = [Term(poisson, dictionary), Term(groups), Term(pyproximal.Box(lower=0))]
    return solve(terms, tol=tol, max_iterations=max_iterations)
