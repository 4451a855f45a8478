"""Poisson deconvolution with a regulariser that can be swapped."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, positive_number, whole_number
from splitpsf._progress import Progress, silent
from splitpsf.deconvolution.halo import find_halo
from splitpsf.deconvolution.mosaic import Mosaic
from splitpsf.deconvolution.observation import Observation
from splitpsf.deconvolution.patch import Patch
from splitpsf.deconvolution.regularisers import (
    Regulariser,
    checked_regulariser,
    finest_axis,
    noise_weight,
)
from splitpsf.deconvolution.split_kernel import SplitKernel
from splitpsf.engine.driver import Iterate
from splitpsf.errors import ConvergenceWarning
from splitpsf.optics import PSF, Grid
from splitpsf.problems.deconvolution import deconvolved


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """What ``deconvolve`` found.

    Attributes
    ----------
    x
        The photons of the source in each voxel, as the PSF counts them, without the background.
    weight, background
        As given, or as derived from the counts.
    converged
        Whether the halo and every tile met the tolerance.
    tiles
        How many tiles there were.
    """

    x: Array = field(repr=False)
    weight: float
    background: Array | float = field(repr=False)
    converged: bool
    tiles: int


def _minimise(
    patch: Patch,
    tick: Callable[[int], None] | None = None,
    *,
    regulariser: Regulariser,
    weight: float,
    tol: float,
    max_iterations: int,
) -> tuple[Array, bool]:
    """Return the sources on the patch's whole grid, and whether they converged."""
    if not (patch.counts > patch.background).any():
        return np.zeros(patch.grid.shape, np.float32), True
    counts, background = patch.padded(patch.counts, np.nan), patch.padded(patch.background, 0)
    penalty = regulariser(patch.grid, weight)
    terms = penalty if isinstance(penalty, Iterable) else [penalty]

    def watch(iterate: Iterate) -> bool:
        if tick is not None:
            tick(iterate.iteration)
        # A worker's warning would not reach the caller, so stop before the engine gives one.
        return iterate.iteration == max_iterations

    options = {"tol": tol, "max_iterations": max_iterations, "callback": watch}
    result = deconvolved(counts, background, patch.kernel, terms, **options)
    return result.x, result.converged


def deconvolve(
    counts: ArrayLike,
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    background: ArrayLike | None = None,
    regulariser: str | Regulariser = "tv",
    weight: float | None = None,
    mask: ArrayLike | None = None,
    tol: float = 3e-4,
    max_iterations: int = 2000,
    memory: float = 2e9,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Deconvolution:
    """Minimise ``deviance(counts, background + psf ∗ x) + regulariser(x)`` over ``x ≥ 0``.

    Sources just outside the image are unknowns too, so nothing wraps around or rings at the
    edges. The light of a long halo, such as a widefield PSF's, is found first, by the same
    problem on a binned image, and then counts as background. Iterations run in float32.

    Parameters
    ----------
    counts
        Detected photons, of 1 to 3 axes.
    psf, voxel_size
        In µm. The PSF is sampled and scaled as ``psf_blur`` describes.
    background
        A number or an array. By default it is the level of the darkest regions.
    regulariser
        ``"tv"``, ``"l1"``, or a function ``(grid, weight)`` that returns one or more terms. The
        grid is a padded tile; periodic operators on it keep the x-step exact and fast.
    weight
        By default it is set against the noise. A function gets the default of ``"tv"``.
    mask
        True at the voxels to ignore.
    tol, max_iterations
        As in ``solve``, for each tile.
    memory
        The bytes that one tile may take, besides the image and the result. A larger image is
        cut into overlapping tiles.
    executor
        Runs the tiles. The result does not depend on it.
    """
    seen = Observation(counts, background, mask)
    grid = Grid(seen.counts.shape, voxel_size)
    kernel, penalty = SplitKernel(psf, grid), checked_regulariser(regulariser, executor)
    if weight is None:
        weight = noise_weight(penalty, kernel.core, kernel.width[finest_axis(grid)], seen.typical)
    weight, memory = positive_number("weight", weight), positive_number("memory", memory)
    tol, limit = positive_number("tol", tol), whole_number("max_iterations", max_iterations)
    minimise = partial(_minimise, tol=tol, max_iterations=limit)
    mosaic = Mosaic(seen, kernel, memory)

    progress("finding the out-of-focus light", 0.0)
    halo = find_halo(seen, kernel, minimise, memory=memory)
    each_tile = partial(minimise, regulariser=penalty, weight=weight)
    x, verdicts = mosaic.solve(each_tile, halo, executor, progress)

    if not (converged := halo.converged and all(verdicts)):
        warnings.warn(
            f"the deconvolution has not converged after {limit} iterations: allow more "
            "iterations, or give a larger tolerance or weight",
            ConvergenceWarning,
            stacklevel=2,
        )
    level = seen.level.copy() if seen.level.ndim else float(seen.level)
    return Deconvolution(x, weight, level, converged, len(verdicts))
