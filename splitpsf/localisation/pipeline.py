"""Positions and photons of point emitters, by Poisson maximum likelihood with a known PSF."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import fields
from functools import lru_cache, partial
from itertools import groupby, pairwise
from typing import NamedTuple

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
from splitpsf._threads import serial_blas, thread_map
from splitpsf.errors import InputError
from splitpsf.localisation.batches import (
    BATCH_FRAMES,
    BATCH_VOXELS,
    Batch,
    Frame,
    in_batches,
    mapped,
)
from splitpsf.localisation.emitters import Emitters, from_fits
from splitpsf.localisation.filter import bell, blur
from splitpsf.localisation.fit import EVEN, FEW_EMITTERS, FIT, GIVEN, SMOOTH, Fitter, Frames
from splitpsf.localisation.guess import Templates, chosen_starts
from splitpsf.localisation.search import Search
from splitpsf.localisation.spot import Spot
from splitpsf.optics import PSF, Grid, VaryingMixture

_FAINTEST = 0.05  # In standard deviations of a voxel: fainter light changes no fit.
_SIZE_STEP = 8  # Frames whose shapes round up alike share a table of the PSF.
_MOST_COUNTS = 1e15  # Squares of more overflow single precision.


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
    cma_seed, stack = _cma_seed(optimiser, seed), real_array("windows", windows)
    if stack.ndim < 2:
        raise InputError(f"windows must have shape (n, *window), not {stack.shape}")
    grid = _grid("each window", stack.shape[1:], psf, voxel_size)
    if isinstance(psf, VaryingMixture):
        raise InputError("windows have no place in the field of a varying PSF: give psf.at((y, x))")
    ignored, known = _ignored(windows, mask, stack.shape), None
    if background is not None:
        known = non_negative("background", background)
        if known.shape == stack.shape[:1]:
            known = known.reshape(-1, *[1] * (stack.ndim - 1))
        known = broadcast("background", known, stack.shape)
    if start is not None:
        start = broadcast("start", finite("start", start), (len(stack), psf.ndim))
    size = max(1, min(BATCH_VOXELS // math.prod(grid.shape), BATCH_FRAMES))

    def fit(first: int) -> Array:
        part, shape = slice(first, first + size), (-1, *_three(grid.shape))
        hidden, light = (None if a is None else a[part].reshape(shape) for a in (ignored, known))
        frames = _frames("windows", stack[part].reshape(shape), hidden, light, None)
        fitter = Fitter(spot, frames, EVEN if known is None else GIVEN, len(stack) <= FEW_EMITTERS)
        return _fit_windows(fitter, templates, None if start is None else start[part], cma_seed)

    with serial_blas():
        templates = Templates(spot := Spot(psf, grid))
        parts = thread_map(fit, range(0, len(stack), size))
    return from_fits(np.concatenate([np.zeros(0, FIT), *parts]), spot)


def _fit_windows(
    fitter: Fitter, templates: Templates, start: Array | None, seed: int | None
) -> Array:
    spot, frames = fitter.spot, fitter.frames
    each, shape = np.arange(len(frames.counts)), np.array(frames.counts.shape[1:])
    places = np.column_stack([each, np.tile([0, 0, 0, *shape], (len(each), 1)), each, each + 1])
    if start is None:
        left, total = frames.counts - frames.light, partial(np.sum, axis=(1, 2, 3), keepdims=True)
        left -= total(left * frames.valid) / np.maximum(total(frames.valid), 1)
        smooth = blur(left * frames.valid, list(map(bell, spot.sigma)), fitter.brief)
        tops = np.unravel_index(smooth.reshape(len(each), -1).argmax(axis=1), shape)
        starts = chosen_starts(fitter, places, templates.match(frames, np.c_[each, *tops]))
    else:
        at = (np.pad(start, [(0, 0), (3 - start.shape[1], 0)]) + spot.anchor) / spot.unit
        voxels = np.clip(np.round(at), 0, shape - 1).astype(int)
        starts = templates.match(frames, np.c_[each, voxels]).best
        starts[:, 1:] = at * spot.fitted
    if seed is None:
        fits = fitter.fit(places, starts)
    else:
        fits = fitter.evolve(places, starts, painted=False, seed=seed)
    if fitter.background == GIVEN:
        fits["level"] = frames.light.mean(axis=(1, 2, 3), dtype=float)
    return fits


def localize(
    counts: ArrayLike,
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    threshold: float = 6.0,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    read_variance: ArrayLike | None = None,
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
        Photons per voxel, held fixed: a number or an array. By default a level is fitted around
        each group of emitters, or a curved background where a level does not explain the data.
    mask
        True at the voxels to ignore. A masked array's own mask counts too.
    read_variance
        The variance of the camera's read noise in photons²: a number, or a map as of an sCMOS
        camera. With it, counts may be negative.
    optimiser
        ``"newton"``, or ``"cma"`` to make the last fit by CMA-ES, reproducibly for a ``seed``.
    """
    search = partial(localize_frames, threshold=threshold, optimiser=optimiser, seed=seed)
    search = partial(search, background=background, mask=mask, read_variance=read_variance)
    return next(search([counts], psf, voxel_size))


def localize_frames(
    frames: Iterable[ArrayLike],
    psf: PSF,
    voxel_size: ArrayLike,
    *,
    executor: Executor | None = None,
    threshold: float = 6.0,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    read_variance: ArrayLike | None = None,
    optimiser: str = "newton",
    seed: int = 0,
) -> Iterator[Emitters]:
    """Yield what ``localize`` finds in each frame, in order.

    The first five frames are read one at a time. Later ones are read in batches that grow to
    about two million voxels, a few batches ahead.

    Parameters
    ----------
    frames
        Arrays of photon counts, or masked arrays where voxels are to be ignored.
    executor
        Where the frames are worked on. By default, that is in threads. It does not change the
        results.
    """
    settings = _Settings(
        positive_number("threshold", threshold),
        None if background is None else non_negative("background", background),
        None if read_variance is None else non_negative("read_variance", read_variance),
        _cma_seed(optimiser, seed),
    )

    def read(frame: ArrayLike) -> Frame:
        # A reader may fill the same buffer again while this frame waits for a worker.
        counts = real_array("counts", frame).copy()
        return Frame(counts, _ignored(frame, mask, counts.shape))

    @lru_cache(2)
    def templates(grid: Grid) -> Templates:
        with serial_blas():
            return Templates(Spot(psf, grid))

    def kind(batch: Batch) -> Grid:
        grid = _grid("counts", batch.frames[0].counts.shape, psf, voxel_size)
        if isinstance(psf, VaryingMixture):
            psf.check_covers(grid)
        return Grid([1 if n == 1 else n + -n % _SIZE_STEP for n in grid.shape], voxel_size)

    # Frames of about one shape share a table, which a cluster is then sent only once.
    return (
        found
        for grid, run in groupby(in_batches(map(read, frames)), kind)
        for batch in mapped(partial(_search, templates(grid), settings), run, executor)
        for found in batch
    )


class _Settings(NamedTuple):
    threshold: float
    background: Array | None
    read_variance: Array | None
    cma_seed: int | None


def _search(templates: Templates, settings: _Settings, batch: Batch) -> list[Emitters]:
    spot, given = templates.spot, batch.frames[0].counts.shape
    shape, full = _three(given), (1,) * (spot.psf.ndim - len(given)) + given
    counts = np.stack([frame.counts for frame in batch.frames]).reshape(-1, *shape)
    ignored = np.zeros(counts.shape, bool)
    for flags, frame in zip(ignored, batch.frames):
        if frame.ignored is not None:
            flags[:] = frame.ignored
    known, variance = (
        None if values is None else broadcast(name, values, full).reshape(shape)
        for name, values in [
            ("background", settings.background),
            ("read_variance", settings.read_variance),
        ]
    )
    frames = _frames("counts", counts, ignored, known, variance)
    fitter = Fitter(spot, frames, SMOOTH if known is None else GIVEN, batch.brief)
    rows = Search(fitter, templates, variance, settings.threshold).run(settings.cma_seed)
    if known is not None:
        voxels = np.clip(np.round(rows["value"][:, 1:]), 0, np.array(shape) - 1).astype(int)
        rows["level"] = known[*voxels.T]
    found, ends = from_fits(rows, spot), np.searchsorted(rows["frame"], np.arange(len(counts) + 1))
    columns = {each.name: getattr(found, each.name) for each in fields(found)}
    return [
        Emitters(**{name: a[first:last].copy() for name, a in columns.items() if a is not None})
        for first, last in pairwise(ends.tolist())
    ]


def _frames(
    name: str, values: Array, ignored: Array | None, known: Array | None, variance: Array | None
) -> Frames:
    """Check counts. Read noise is absorbed by adding its variance to them and to their mean."""
    light, valid = np.zeros(values.shape, np.float32), np.ones(values.shape, np.float32)
    if ignored is not None and ignored.any():
        values, valid[ignored] = np.where(ignored, 0, values), 0
    lowest, highest = values.min(), values.max()
    if not -_MOST_COUNTS < float(lowest) <= float(highest) < _MOST_COUNTS:
        finite(name, values)
        raise InputError(f"{name} must be photons, but some exceed {_MOST_COUNTS:g}: give the gain")
    if lowest < 0 and variance is None:
        non_negative(name, values)
    counts = values.astype(np.float32, order="C")
    if variance is not None:
        light += variance.astype(np.float32)
        counts = np.maximum(counts + light, 0) * valid
    if known is not None:
        light += known
    sample = counts.reshape(len(counts), -1)[:, :: 1 + counts[0].size // 256]
    return Frames(
        counts, valid, light, _FAINTEST * np.sqrt(np.median(sample, axis=1) + 1.0, dtype=float)
    )


def _cma_seed(optimiser: str, seed: int) -> int | None:
    seed = whole_number("seed", seed, 0)
    return seed if one_of("optimiser", optimiser, ["newton", "cma"]) == "cma" else None


def _three(shape: Shape) -> Shape:
    return (1,) * (3 - len(shape)) + shape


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
