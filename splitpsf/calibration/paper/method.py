"""The paper's calibration: a digital dictionary, L1 selection, a threshold, and debiasing."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.spatial
import scipy.stats
from numpy.typing import ArrayLike

from splitpsf._checks import Array, non_negative, positive, whole_number
from splitpsf._progress import Progress, silent
from splitpsf.beads.blind_fit import refit
from splitpsf.beads.pooling import pool
from splitpsf.calibration.paper.debiasing import debias
from splitpsf.calibration.psf_fit import PSFFit, rescaled
from splitpsf.engine import Term
from splitpsf.errors import InputError
from splitpsf.operators import GaussianDictionary
from splitpsf.optics import Gaussian
from splitpsf.optics.bead import Bead
from splitpsf.problems.multi_bead import bead_terms
from splitpsf.problems.sparse import sparse_terms
from splitpsf.solvers.sparse_problem import SparseProblem
from splitpsf.solvers.sparse_solver import SparseSolver

DIVISOR = 3.0  # The paper's best dictionary of one size.
NARROWEST = 0.75  # In voxels. A narrower kernel fits the samples but ripples between them.
SELECTION_TOL = 1e-5  # Debiasing refits the weights, so only which are positive must be right.
_PATH_STEP = 0.15  # In log penalty: each step adds about a quarter more kernels.
_USEFUL_PENALTIES = (1e-3, 0.25)  # Of λ_max. Below, weights are dense; above, next to none is left.


def dictionary_sigmas(
    gaussian: Gaussian, voxel_size: ArrayLike, divisors: Iterable[float] = (DIVISOR,)
) -> Array:
    """Return the paper's dictionaries D_d: the fitted widths in voxels over each divisor d.

    No width goes under 0.75 voxel, unless the fitted one does.
    """
    fitted = gaussian.sigma / positive("voxel_size", voxel_size)
    divided = fitted / positive("divisors", list(divisors))[:, None]
    return np.maximum(divided, np.minimum(fitted, NARROWEST))


def _footprint(sigmas: ArrayLike) -> Array:
    """Return the number of voxels that each kernel in effect averages over, ``1/‖K‖²``."""
    return np.prod(np.maximum(2 * math.sqrt(math.pi) * positive("sigmas", sigmas), 1), axis=-1)


def noise_penalty(background: float, sigmas: ArrayLike, voxels: int) -> float:
    """Return the penalty at which background noise alone selects about no kernel.

    There the gradient ``Kᵀ(1 − n/background)`` has the standard deviation ``‖K‖/√background``, and
    the largest of N such values is about ``√(2 ln N)`` times that.
    """
    precision = float(positive("background", background)) * _footprint(sigmas).min()
    return math.sqrt(2 * math.log(voxels + 1) / precision)


def weight_threshold(background: float, sigmas: ArrayLike) -> Array:
    """Return, for each kernel size, the weight in photons that noise could explain.

    It is the excess that the background shows once in a hundred times over a kernel's footprint.
    """
    expected = non_negative("background", background) * _footprint(sigmas)
    return np.maximum(scipy.stats.poisson.ppf(0.99, expected) - expected, 0)


def thresholded(weights: Array, background: float, sigmas: ArrayLike) -> Array:
    """Return the weights of ``sparse_weights`` with those under ``weight_threshold`` set to 0.

    Neighbours share what one kernel between them would carry, so a weight is judged with theirs.
    """
    size, *voxel = np.nonzero(weights)
    values, points, kept = weights[size, *voxel], np.transpose(voxel), np.zeros_like(weights)
    neighbours = scipy.spatial.cKDTree(points).query_ball_point(points, 1, p=np.inf)
    local = np.array([values[each].sum() for each in neighbours])
    kept[size, *voxel] = np.where(local >= weight_threshold(background, sigmas)[size], values, 0)
    return kept


def mixture_from(beads: Sequence[Bead], weights: Array, sigmas: ArrayLike) -> PSFFit:
    """Turn weights on the first bead's voxels into a normalised mixture about its position."""
    first, (size, *voxel) = beads[0], np.nonzero(weights)
    centers = np.transpose(voxel) * first.grid.voxel_size - first.position
    widths = np.asarray(sigmas)[size] * first.grid.voxel_size
    return rescaled(beads, weights[size, *voxel], centers, widths)


def selection_terms(beads: Sequence[Bead], sigmas: Array) -> tuple[list[Term], float]:
    """Return the data terms of one bead or of several, and the penalty that leaves no kernel.

    ``sigmas`` are those of the PSF's kernels; the beads show them wider by their spread.
    """
    first = beads[0]
    sigmas = np.sqrt(sigmas**2 + first.spread / np.square(first.grid.voxel_size))
    alone = [Term(first.poisson, GaussianDictionary(first.grid.shape, sigmas))]
    data = bead_terms(beads, sigmas) if len(beads) > 1 else alone
    return data, SparseProblem.of(data).largest_penalty()


def check_penalty(penalty: ArrayLike, largest: float) -> None:
    """Refuse a penalty that leaves no kernel."""
    if (least := non_negative("penalty", penalty).min(initial=np.inf)) >= largest:
        raise InputError(f"penalty {least:g} leaves no kernel: it must be under {largest:.3g}")


def paper_method(
    beads: Sequence[Bead],
    gaussian: Gaussian,
    *,
    penalty: ArrayLike | None = None,
    kernels: int | None = None,
    divisors: Iterable[float] = (DIVISOR,),
    optimiser: str = "l-bfgs-b",
    fit_background: bool = True,
    seed: int = 0,
    progress: Progress = silent,
) -> PSFFit:
    """Calibrate a mixture as the paper does. Its origin is each bead's given position.

    Parameters
    ----------
    beads, gaussian
        The beads and the single Gaussian, as ``fit_bead`` finds them.
    penalty
        λ, or one for each divisor. By default ``noise_penalty``, or what gives ``kernels``.
    kernels
        The most kernels to keep.
    optimiser
        That of ``debias``.
    """
    pooled = pool(beads)
    sigmas = dictionary_sigmas(gaussian, pooled[0].grid.voxel_size, divisors)
    data, largest = selection_terms(pooled, sigmas)
    path: list[Any] = [penalty]
    if penalty is None:
        lowest = default_penalty(pooled, sigmas, largest)
        steps = 1 if kernels is None else math.ceil(math.log(largest / lowest) / _PATH_STEP)
        path = list(np.geomspace(lowest, largest, steps, endpoint=False)[::-1])
    check_penalty(path[-1], largest)
    most = None if kernels is None else whole_number("kernels", kernels)
    progress("selecting kernels", 0.2)
    solver, background = SparseSolver(tol=SELECTION_TOL), sum(bead.background for bead in pooled)
    for used in path:
        weights = thresholded(solver.solve(sparse_terms(data, used)).x, background, sigmas)
        if most is not None and np.count_nonzero(weights) >= most:
            weights.flat[np.argsort(-weights, axis=None, kind="stable")[most:]] = 0
            break
    fit = mixture_from(pooled, weights, sigmas)
    progress(f"debiasing {len(fit.psf)} kernels", 0.6)
    fit = debias(fit.beads, fit.psf, optimiser=optimiser, seed=seed)
    if fit_background or len(beads) > 1:
        # The single Gaussian left the halo in the background, and placed each bead only roughly.
        each = fit.on(beads).beads
        moved = [refit(b, fit.psf, widths=False, background=fit_background).bead for b in each]
        fit = debias(pool(moved), fit.psf, optimiser=optimiser, seed=seed).on(moved)
    return replace(fit, frontier=((fit.psf, fit.deviance),), penalty=float(np.min(used)))


def default_penalty(pooled: Sequence[Bead], sigmas: Array, largest: float) -> float:
    """Return ``noise_penalty``, kept to where the solution is sparse and not empty."""
    if not 0 < largest < np.inf:
        raise InputError("the background must be positive, and the bead must rise above it")
    # The beads' gradients are averaged by brightness, and so is their noise.
    total = sum(bead.photons for bead in pooled)
    background = 1 / sum((bead.photons / total) ** 2 / bead.background for bead in pooled)
    noise = noise_penalty(background, sigmas, pooled[0].poisson.counts.size)
    return float(np.clip(noise, *np.multiply(largest, _USEFUL_PENALTIES)))
