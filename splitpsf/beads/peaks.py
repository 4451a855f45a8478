"""Local maxima that stand out from the noise, at any lateral scale."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.beads.volume import binned, read_binned, slabs
from splitpsf.camera.counts import Counts

_COARSEST_BIN = 16  # Finds spots of up to about 60 pixels.
_RING, _AROUND = 3, np.array([-1, 0, 1])  # A smoothed spot has faded this many samples out.
_SMOOTHING, _SMOOTHED_VARIANCE = (0.25, 0.5, 0.25), 0.375
_BORDER_NOISE = 1.3  # Smoothing averages fewer voxels at a border, and leaves this much more.
# Noise alone exceeds √(2 ln N) by this many deviations in under one stack of a hundred. Noise that
# is not Poisson may have longer tails, by the factor.
_MARGIN, _LONG_TAILS = 0.7, 1.5
_MOST_NOISE = 2  # Times Poisson's. Beyond that, a trusted camera's "noise" is the beads themselves.
_ONE_DIRECTION = 0.9  # The share of the threshold that each direction must reach by itself.
_ROUND = 0.85  # A spot keeps this share of its drop when rows and columns are taken out.
# Dust and shading change the background by less than this share, and by about as much in every
# plane. A bead keeps less than the second share of its contrast through most of a stack.
SHADING, _LASTING = 0.15, 0.4


class Peaks(NamedTuple):
    """Positions (z, y, x) in voxels, photons above the surroundings, their error, and binning."""

    centers: Array
    contrasts: Array
    errors: Array
    bins: Array


def find_peaks(counts: Counts, planes: int) -> tuple[Peaks, float]:
    """Search a pyramid of smoothed copies, each binned laterally twice as much as the last.

    A spot appears on several levels, with most contrast on the one that matches its width.
    All levels average this many ``planes``. Return the peaks by falling contrast, and the noise as
    a multiple of Poisson noise.
    """
    bins = np.array([planes, 1, 1])
    shape = (level := read_binned(counts, bins)).shape
    threshold = math.sqrt(2 * math.log(level.size + 1000)) + _MARGIN
    threshold *= 1 if counts.trusted else _LONG_TAILS
    ndimage.correlate1d(level, _SMOOTHING, 0, level)
    found, noises = [], []
    while True:
        factors = np.array([1, *(2 if length >= 4 * _RING else 1 for length in level.shape[1:])])
        coarser = binned(level, factors)
        for axis in (1, 2):
            ndimage.correlate1d(level, _SMOOTHING, axis, level)
        # The variance of a smoothed, binned voxel, over that of one voxel.
        variance = _SMOOTHED_VARIANCE ** sum(length > 1 for length in shape) / bins.prod()
        noise = _noise(level, variance)
        noises.append(float(np.clip(noise, 1, _MOST_NOISE if counts.trusted else np.inf)))
        index, contrasts, errors = _level_peaks(level, variance, noises[-1], threshold)
        centers = index * bins + (bins - 1) / 2
        found.append((centers, contrasts, errors, np.tile(bins, (len(index), 1))))
        if factors.max() == 1 or bins[1:].max() == _COARSEST_BIN:
            break
        level, bins = coarser, bins * factors
    columns = [np.concatenate(column) for column in zip(*found)]
    order = np.argsort(-columns[1], kind="stable")
    return Peaks(*(column[order] for column in columns)), noises[0]


def _root(values: Array, variance: float) -> Array:
    """Anscombe's transform, after which Poisson noise has a standard deviation of 1."""
    return 2 * np.sqrt(values / np.float32(variance) + np.float32(0.375))


def _ring(level: Array, index: Array) -> Array:
    """Return 3 × 3 values around each voxel. Beyond a border, the opposite side stands in."""
    sides = []
    for axis in (1, 2):
        at, length = index[:, axis, None], level.shape[axis]
        moved = at + _RING * _AROUND
        moved = np.where((moved < 0) | (moved >= length), 2 * at - moved, moved)
        sides.append(np.clip(moved, 0, length - 1))
    return level[index[:, 0, None, None], sides[0][:, :, None], sides[1][:, None, :]]


def _noise(level: Array, variance: float) -> float:
    """Measure the noise as a multiple of Poisson noise, in a way that stripes do not raise."""
    flat = np.linspace(0, 1, min(level.size, 20_000), endpoint=False) * level.size
    ring = _root(
        _ring(level, np.stack(np.unravel_index(flat.astype(int), level.shape), 1)), variance
    )
    for length in level.shape[1:]:
        ring = (ring[:, 1] - (ring[:, 0] + ring[:, 2]) / 2) / 1.5**0.5 if length > 1 else ring[:, 1]
    # In a short line the bead itself can fill a fifth of the samples.
    share, normal = (0.8, 1.2816) if level.size > 500 else (0.5, 0.6745)
    return float(np.quantile(np.abs(ring), share)) / normal


def _level_peaks(
    level: Array, variance: float, noise: float, threshold: float
) -> tuple[Array, Array, Array]:
    """Return the significant maxima of one level: indices, contrasts and their errors."""
    axis = 2 if level.shape[2] >= level.shape[1] else 1
    along = np.arange(level.shape[axis])
    pieces = []
    for slab in slabs(level.shape):
        # One direction, tested everywhere, leaves few voxels for the other tests.
        root = np.moveaxis(_root(level[slab], variance), axis, 2)
        sides = np.empty_like(root)
        np.add(root[..., : -2 * _RING], root[..., 2 * _RING :], out=sides[..., _RING:-_RING])
        sides[..., :_RING] = 2 * root[..., np.minimum(along[:_RING] + _RING, along[-1])]
        sides[..., -_RING:] = 2 * root[..., np.maximum(along[-_RING:] - _RING, 0)]
        sides *= 0.5
        root -= sides
        high = np.moveaxis(root, 2, axis) > threshold * noise * _ONE_DIRECTION
        at = np.unravel_index(np.flatnonzero(high), high.shape)
        pieces.append(_maxima(level, np.stack(at, axis=1) + np.array([slab.start, 0, 0])))
    index = np.concatenate(pieces)

    values = _ring(level, index).astype(float)
    ring = _root(values, variance)
    border = ((index == 0) | (index == np.subtract(level.shape, 1))) & (np.array(level.shape) > 1)
    unit = noise * _BORDER_NOISE ** border.sum(axis=1)
    flat = min(level.shape[1:]) == 1
    lines = [(1, 0) if axis == 2 else (0, 1)] if flat else [(1, 0), (0, 1), (0, 0), (0, 2)]
    drops = np.array(
        [ring[:, 1, 1] - (ring[:, y, x] + ring[:, 2 - y, 2 - x]) / 2 for y, x in lines]
    )
    good = drops.mean(axis=0) > threshold * unit * math.sqrt(1 + 0.5 / len(lines))
    if not flat:
        # A stripe or an edge does not drop along itself, and rows plus columns cancel in `mixed`.
        mixed = drops[0] + drops[1] - (drops[2] + drops[3]) / 2
        good &= (drops.min(axis=0) > _ONE_DIRECTION * threshold * unit) & (mixed > threshold * unit)
        good &= mixed > np.minimum(_LONG_TAILS * threshold * unit, _ROUND * drops.mean(axis=0))
    around = np.mean([values[:, y, x] + values[:, 2 - y, 2 - x] for y, x in lines], axis=0) / 2
    errors = unit * np.sqrt(variance * values[:, 1, 1])
    contrasts = values[:, 1, 1] - around
    faint = np.flatnonzero(good & (contrasts < SHADING * around))
    if len(level) >= 7:
        good[faint] = _usual_contrast(level, index[faint]) < _LASTING * contrasts[faint]
    return index[good], contrasts[good], errors[good]


def _usual_contrast(level: Array, index: Array) -> Array:
    """Return each pixel's median contrast over z, which only dust and shading raise."""
    contrasts = []
    for plane in np.linspace(0, len(level) - 1, 7).astype(int):
        values = _ring(level[plane, None], index * [0, 1, 1])
        contrasts.append(values[:, 1, 1] - values.mean(axis=(1, 2)))
    return np.median(contrasts, axis=0)


def _maxima(level: Array, index: Array) -> Array:
    """Keep the voxels that none of their 26 neighbours exceeds."""
    around = np.clip(
        index[:, None] + np.argwhere(np.ones((3, 3, 3))) - 1, 0, np.array(level.shape) - 1
    )
    return index[level[*index.T] >= level[*around.T].max(axis=0)]
