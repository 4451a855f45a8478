"""Calibrate a mixture whose kernels are free to move and to change their widths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splitpsf._checks import Array, positive_number, whole_number
from splitpsf._progress import Progress, silent
from splitpsf._threads import serial_blas
from splitpsf.beads.background import structured_background
from splitpsf.beads.blind_fit import brightest_spot
from splitpsf.beads.field import Field
from splitpsf.beads.pooling import pool
from splitpsf.calibration.free_kernels.fit import Kernels
from splitpsf.calibration.free_kernels.moves import merged
from splitpsf.calibration.free_kernels.search import MOST_KERNELS, Search
from splitpsf.calibration.paper.method import check_penalty, selection_terms
from splitpsf.calibration.psf_fit import PSFFit, rescaled
from splitpsf.errors import InputError
from splitpsf.optics.bead import Bead
from splitpsf.problems.sparse import sparse_terms
from splitpsf.solvers.sparse_solver import SparseSolver

_START_PENALTY = 1 / 8  # Of λ_max: it keeps the core and the brightest lobes.
_MOST_MERGED = 100  # Merging costs the cube of this, and lighter kernels hardly move the result.
_BLOB_OVER_CORE = 1.5  # The best-matching blob takes in some of the halo.


def refine(
    beads: Sequence[Bead],
    *,
    kernels: int | None = None,
    penalty: float | None = None,
    fit_background: bool = True,
    progress: Progress = silent,
) -> PSFFit:
    """Fit the weights, centres and widths of a mixture to beads. Its origin is its mode.

    Parameters
    ----------
    beads
        Positions need be right only to a voxel, and photons only relative to each other.
    kernels
        The most kernels to use. Fewer are used if more do not help; by default at most 150.
    penalty
        The L1 penalty of the convex solution that the fit starts from.
    fit_background
        Fit each background's level, and its slopes, drift and stripes where they are evident.
    """
    with serial_blas():
        search = started(beads, kernels, penalty, fit_background, progress)
        search.grow()
        search.exchange()
        return centred(search.finish())


def started(
    beads: Sequence[Bead],
    kernels: int | None,
    penalty: float | None,
    fit_background: bool,
    progress: Progress,
    field: Field | None = None,
) -> Search:
    """Return a search that starts from the convex solution. The beads may be those of a field."""
    budget = MOST_KERNELS if kernels is None else whole_number("kernels", kernels)
    penalty = None if penalty is None else positive_number("penalty", penalty)
    if any(bead.poisson.background.min() <= 0 for bead in beads):
        raise InputError("background must be positive: give a small one, such as 0.01")
    progress("finding the core", 0.0)
    (together,) = pool(beads, 1)
    core = np.maximum(brightest_spot(together.poisson, together.grid)[2] / _BLOB_OVER_CORE, 1)
    if fit_background and field is None:
        beads = [bead.with_background(structured_background(bead, core)) for bead in beads]
    start = Kernels(merged(_convex_solution(pool(beads, 1), core, penalty), min(3, budget)))
    return Search(beads, start, core, budget, fit_background, progress, field)


def _convex_solution(pooled: Sequence[Bead], core: Array, penalty: float | None) -> Array:
    """Return the heaviest kernels of the sparse problem, as rows of ``Kernels``."""
    (data, largest), ndim = selection_terms(pooled, core[None]), len(core)
    if not largest > 0:
        raise InputError("the bead does not rise above its background: check the background")
    penalty = penalty or _START_PENALTY * largest
    check_penalty(penalty, largest)
    # Near the largest penalty, a loose tolerance is met with no kernel at all.
    for tol in (1e-3, 1e-9):
        weights = SparseSolver(tol=tol).solve(sparse_terms(data, penalty)).x[0]
        if weights.any():
            break
    else:
        raise InputError("no kernel is left: lower the penalty, or check the background")
    heaviest = np.argsort(-weights, axis=None)[: min(int(np.count_nonzero(weights)), _MOST_MERGED)]
    voxels = np.transpose(np.unravel_index(heaviest, weights.shape))
    rows = np.zeros((len(heaviest), 7))
    rows[:, 0] = np.log(weights.ravel()[heaviest])
    rows[:, 4 - ndim : 4] = voxels - pooled[0].position / pooled[0].grid.voxel_size
    rows[:, 7 - ndim :] = np.log(core)
    return rows


def centred(fit: PSFFit) -> PSFFit:
    """Move the origin to the mode, and put the heaviest kernels first."""
    psf, mode = fit.psf, fit.psf.mode()
    beads = [replace(bead, position=bead.position + mode) for bead in fit.beads]
    order = np.argsort(-psf.weights, kind="stable")
    weights = psf.weights[order] * sum(bead.photons for bead in beads)
    moved = rescaled(beads, weights, psf.centers[order] - mode, psf.sigmas[order])
    return replace(moved, frontier=fit.frontier)
