"""Positions and photons of point emitters, by Poisson maximum likelihood with a known PSF."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import (
    Array,
    Shape,
    boolean_mask,
    broadcast,
    finite,
    non_negative,
    one_of,
    positive_number,
    real_array,
    whole_number,
)
from splitpsf._threads import serial_blas
from splitpsf.batch import ordered_map
from splitpsf.errors import InputError
from splitpsf.localisation.fit import (
    Optimiser,
    Windows,
    brightest_points,
    evolution,
    fit_single,
    fit_windows,
    newton,
)
from splitpsf.localisation.search import Search, table
from splitpsf.localisation.spot import Spot
from splitpsf.optics import PSF, Grid

_BATCH_VOXELS = 1 << 18  # Enough to hide the cost of NumPy's calls, in a few megabytes.


@dataclass(frozen=True, eq=False)
class Emitters:
    """Fitted emitters, one a row. Each adds ``photons × voxel volume × psf(x − position)``.

    Attributes
    ----------
    positions
        In µm from the centre of the first voxel, with one column for each axis of the PSF.
        In a single plane z is NaN, unless the PSF encodes depth.
    background
        The photons per voxel under the emitter, without the light of other emitters.
    position_uncertainty, photon_uncertainty
        Cramér-Rao standard deviations, from the Fisher matrix of all that was fitted together.
        They cover noise, not errors of the PSF model.
    reduced_deviance
        Twice the deviance per voxel of the fitted window: about 1 for a perfect model.
    converged
        False if the fit did not settle, ran out of its window or found no light.
    """

    positions: Array
    photons: Array
    background: Array
    position_uncertainty: Array
    photon_uncertainty: Array
    reduced_deviance: Array
    converged: Array

    def __len__(self) -> int:
        return len(self.photons)


def fit_emitters(
    windows: ArrayLike,
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    start: ArrayLike | None = None,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    optimiser: str = "newton",
    seed: int = 0,
) -> Emitters:
    """Fit one emitter on an even background in each of many windows.

    Parameters
    ----------
    windows
        Photon counts of shape ``(n, *window)``. With a 3-D PSF, a window may be a single plane.
    voxel_size
        In µm, for each axis of the PSF.
    start
        First guesses of the positions in their windows, ``(n, axes)`` or one for all. By default
        each fit starts at the brightest spot.
    background
        Photons per voxel, held fixed: a number, one for each window, or an array that broadcasts
        to ``windows``. By default it is fitted.
    mask
        True at the voxels to ignore, for all windows or for each.
    optimiser
        ``"newton"``, or ``"cma"`` for the far slower CMA-ES, which ``seed`` makes reproducible.
    """
    method, stack = _optimiser(optimiser, seed), real_array("windows", windows)
    if stack.ndim < 2:
        raise InputError(f"windows must have shape (n, *window), not {stack.shape}")
    grid = _grid("each window", stack.shape[1:], psf, voxel_size)
    spot, rows = Spot(psf, grid), table(len(stack), psf.ndim)
    ignored, known = _ignored(windows, mask, stack.shape), None
    if background is not None:
        known = non_negative("background", background)
        if known.shape == stack.shape[:1]:
            known = known.reshape(-1, *[1] * (stack.ndim - 1))
        known = broadcast("background", known, stack.shape)
    if start is not None:
        start = broadcast("start", finite("start", start), (len(stack), psf.ndim))
    voxels = math.prod(grid.shape)
    shapes, size = np.ones((int(known is None), voxels)), max(1, _BATCH_VOXELS // voxels)
    with serial_blas():
        for first in range(0, len(stack), size):
            part = slice(first, first + size)
            valid = None if ignored is None else ~ignored[part].reshape(-1, voxels)
            counts = _counts("windows", stack[part].reshape(-1, voxels), valid)
            fixed = None if known is None else known[part].reshape(-1, voxels)
            batch = Windows(spot, grid.shape, counts, valid, fixed, shapes)
            _fit_batch(batch, None if start is None else start[part], method, rows[part])
    return _emitters(rows, spot)


def _fit_batch(windows: Windows, start: Array | None, optimiser: Optimiser, rows: Array) -> None:
    spot = windows.spot
    guess = None if start is None else start + spot.mode
    tops, heights, levels = brightest_points(windows, guess)
    if start is None:
        fit = fit_single(windows, tops, heights, levels, optimiser)
    else:
        first = np.column_stack([heights / spot.peak, np.where(spot.fitted, start, -spot.mode)])
        fit = fit_windows(windows, first[:, None], levels, optimiser, spot.fitted)
    rows["value"], rows["error"] = fit.emitters[:, 0], fit.errors[:, 0]
    rows["background"] = (fit.levels if windows.known is None else windows.known).mean(axis=1)
    rows["misfit"] = 2 * fit.deviance / np.where(fit.voxels, fit.voxels, np.nan)
    rows["converged"] = fit.converged[:, 0]


def localize(
    counts: ArrayLike,
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    threshold: float = 6.0,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    optimiser: str = "newton",
    seed: int = 0,
) -> Emitters:
    """Detect and fit all emitters of one frame.

    Emitters whose light overlaps are fitted together, up to eight at a time, with the light of
    the others held fixed. A spot is not reported if it could be a side lobe of a brighter one,
    and two emitters closer than 0.6 of the PSF's full width at half maximum count as one.

    Parameters
    ----------
    counts
        Photon counts: a z-stack or a single plane. In a plane z is fitted if the PSF encodes
        depth. Otherwise it is NaN, and an emitter is taken to be in focus unless it plainly is not.
    voxel_size
        In µm, for each axis of the PSF, even for a single plane.
    threshold
        How many standard deviations a spot must stand above the noise.
    background
        Photons per voxel, held fixed: a number or an array. By default a smooth background is
        fitted around each group of emitters.
    mask
        True at the voxels to ignore. A masked array's own mask counts too.
    optimiser
        ``"newton"``, or ``"cma"`` to make the last fit by CMA-ES, reproducibly for a ``seed``.
    """
    search = partial(localize_frames, threshold=threshold, optimiser=optimiser, seed=seed)
    return next(search([counts], psf, voxel_size, background=background, mask=mask))


def localize_frames(
    frames: Iterable[ArrayLike],
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    executor: Executor | None = None,
    threshold: float = 6.0,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    optimiser: str = "newton",
    seed: int = 0,
) -> Iterator[Emitters]:
    """Yield what ``localize`` finds in each frame, in order, reading only a few frames ahead.

    Parameters
    ----------
    frames
        Arrays of photon counts, or masked arrays where voxels are to be ignored.
    executor
        Where the frames are worked on. It does not change the results.
    """
    work = partial(
        _search,
        threshold=positive_number("threshold", threshold),
        background=None if background is None else non_negative("background", background),
        optimiser=_optimiser(optimiser, seed),
    )

    def jobs() -> Iterator[tuple[Array, Array | None]]:
        for frame in frames:
            # A reader may fill the same buffer again while this frame waits for a worker.
            counts = real_array("counts", frame).copy()
            _grid("counts", counts.shape, psf, voxel_size)
            yield counts, _ignored(frame, mask, counts.shape)

    @cache
    def spot(kind: Shape) -> Spot:
        return Spot(psf, _grid("counts", kind, psf, voxel_size)).for_search()

    # Frames with the same flat axes share a spot, which a cluster is then sent only once.
    runs = groupby(jobs(), lambda job: tuple(min(length, 2) for length in job[0].shape))
    return (
        found
        for kind, run in runs
        for found in ordered_map(partial(work, spot(kind)), run, executor)
    )


def _search(
    spot: Spot,
    job: tuple[Array, Array | None],
    *,
    threshold: float,
    background: Array | None,
    optimiser: Optimiser,
) -> Emitters:
    frame, ignored = job
    shape = (1,) * (spot.psf.ndim - frame.ndim) + frame.shape
    valid = np.ones(shape, bool) if ignored is None else ~ignored.reshape(shape)
    counts = _counts("counts", frame.reshape(shape), valid)
    known = None if background is None else broadcast("background", background, shape)
    return _emitters(Search(spot, counts, valid, known, threshold).run(optimiser), spot)


def _emitters(rows: Array, spot: Spot) -> Emitters:
    return Emitters(
        positions=np.where(spot.fitted, rows["value"][:, 1:], np.nan),
        photons=rows["value"][:, 0].copy(),
        background=rows["background"].copy(),
        position_uncertainty=np.where(spot.fitted, rows["error"][:, 1:], np.nan),
        photon_uncertainty=rows["error"][:, 0].copy(),
        reduced_deviance=rows["misfit"].copy(),
        converged=rows["converged"].copy(),
    )


def _optimiser(name: str, seed: int) -> Optimiser:
    by_cma = partial(evolution, seed=whole_number("seed", seed, 0))
    return newton if one_of("optimiser", name, ["newton", "cma"]) == "newton" else by_cma


def _grid(name: str, shape: Shape, psf: PSF, voxel_size: ArrayLike) -> Grid:
    if not isinstance(psf, PSF):
        raise InputError(f"psf must be a PSF model, not {type(psf).__name__}")
    full = (1, *shape) if (len(shape), psf.ndim) == (2, 3) else shape
    if len(full) != psf.ndim or math.prod(full) < 2:
        raise InputError(
            f"{name} has shape {shape}, but a {psf.ndim}-D PSF needs several voxels on "
            f"{'2 or 3' if psf.ndim == 3 else psf.ndim} axes: choose one channel and one time"
        )
    return Grid(full, voxel_size)


def _ignored(values: ArrayLike, mask: ArrayLike | None, shape: Shape) -> Array | None:
    own = np.array(np.ma.getmask(values)) if np.ma.is_masked(values) else None
    if mask is None:
        return own
    flags = broadcast("mask", boolean_mask(mask), shape)
    return flags if own is None else flags | own


def _counts(name: str, values: Array, valid: Array | None) -> Array:
    return non_negative(name, values if valid is None else np.where(valid, values, 0))
