"""Local maxima that stand out from the noise, at any lateral scale."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.camera.counts import Counts

_SLAB_VOXELS = 500_000
_COARSEST_BIN = 16
_RING = 3
_SMOOTHING = (0.25, 0.5, 0.25)
_AROUND = np.array([-1, 0, 1])


class Peaks(NamedTuple):
    """Positions (z, y, x) in voxels, photons above the surroundings, their error, and binning."""

    centers: Array
    contrasts: Array
    errors: Array
    bins: Array


def volume_shape(counts: Counts) -> tuple[int, ...]:
    """Return the stack's shape on three axes."""
    return (1,) * (3 - counts.grey.ndim) + counts.grey.shape


def read_box(counts: Counts, box: tuple[slice, ...]) -> Array:
    """Return the photons in a box of three axes, as float32."""
    photons = counts.photons(box[-counts.grey.ndim :], np.float32)
    return photons[(np.newaxis,) * (3 - photons.ndim)]


def find_peaks(counts: Counts) -> tuple[Peaks, float]:
    """Search a pyramid of smoothed copies, each binned laterally twice as much as the last.

    A spot appears on several levels, with most contrast on the one that matches its width.
    Return the peaks by falling contrast, and the noise as a multiple of Poisson noise.
    """
    shape = volume_shape(counts)
    level = np.empty(shape, np.float32)
    for slab in _slabs(shape):
        level[slab] = read_box(counts, (slab, slice(None), slice(None)))
    # Noise alone exceeds this many standard deviations in under one stack of a hundred.
    threshold = math.sqrt(2 * math.log(level.size + 1000)) + 0.7
    # Noise that is not Poisson may have longer tails.
    threshold *= 1 if counts.trusted else 1.5
    ndimage.correlate1d(level, _SMOOTHING, 0, level)
    found, bins, noises = [], np.ones(3, int), []
    while True:
        factors = np.array([1, *(2 if length >= 12 else 1 for length in level.shape[1:])])
        coarser = _bin(level, factors)
        for axis in (1, 2):
            ndimage.correlate1d(level, _SMOOTHING, axis, level)
        # The variance of a smoothed, binned voxel, over that of one voxel.
        variance = 0.375 ** sum(length > 1 for length in shape) / bins.prod()
        noise = _noise(level, variance)
        noises.append(float(np.clip(noise, 1, 2 if counts.trusted else np.inf)))
        index, contrasts, errors = _level_peaks(level, variance, noises[-1], threshold)
        centers = index * bins + (bins - 1) / 2
        found.append((centers, contrasts, errors, np.tile(bins, (len(index), 1))))
        if factors.max() == 1 or bins.max() == _COARSEST_BIN:
            break
        level, bins = coarser, bins * factors
    columns = [np.concatenate(column) for column in zip(*found)]
    order = np.argsort(-columns[1], kind="stable")
    return Peaks(*(column[order] for column in columns)), noises[0]


def _slabs(shape: tuple[int, ...]) -> list[slice]:
    depth = max(_SLAB_VOXELS // (shape[1] * shape[2]), 1)
    return [slice(start, start + depth) for start in range(0, shape[0], depth)]


def _bin(level: Array, factors: Array) -> Array:
    _, rows, columns = level.shape // factors
    binned = np.zeros((len(level), rows, columns), np.float32)
    for y, x in np.ndindex(*factors[1:]):
        binned += level[:, y :: factors[1], x :: factors[2]][:, :rows, :columns]
    binned /= np.float32(factors.prod())
    return binned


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
    for slab in _slabs(level.shape):
        # One direction, tested everywhere, leaves few voxels for the other tests.
        root = np.moveaxis(_root(level[slab], variance), axis, 2)
        sides = np.empty_like(root)
        np.add(root[..., : -2 * _RING], root[..., 2 * _RING :], out=sides[..., _RING:-_RING])
        sides[..., :_RING] = 2 * root[..., np.minimum(along[:_RING] + _RING, along[-1])]
        sides[..., -_RING:] = 2 * root[..., np.maximum(along[-_RING:] - _RING, 0)]
        sides *= 0.5
        root -= sides
        high = np.moveaxis(root, 2, axis) > threshold * noise * 0.9
        at = np.unravel_index(np.flatnonzero(high), high.shape)
        pieces.append(_maxima(level, np.stack(at, axis=1) + np.array([slab.start, 0, 0])))
    index = np.concatenate(pieces)

    values = _ring(level, index).astype(float)
    ring = _root(values, variance)
    # Smoothing averages fewer voxels at a border.
    border = ((index == 0) | (index == np.subtract(level.shape, 1))) & (np.array(level.shape) > 1)
    unit = noise * 1.3 ** border.sum(axis=1)
    flat = min(level.shape[1:]) == 1
    lines = [(1, 0) if axis == 2 else (0, 1)] if flat else [(1, 0), (0, 1), (0, 0), (0, 2)]
    drops = np.array(
        [ring[:, 1, 1] - (ring[:, y, x] + ring[:, 2 - y, 2 - x]) / 2 for y, x in lines]
    )
    good = drops.mean(axis=0) > threshold * unit * math.sqrt(1 + 0.5 / len(lines))
    if not flat:
        # A stripe or an edge does not drop along itself, and rows plus columns cancel in `mixed`.
        mixed = drops[0] + drops[1] - (drops[2] + drops[3]) / 2
        good &= (drops.min(axis=0) > 0.9 * threshold * unit) & (mixed > threshold * unit)
        good &= mixed > np.minimum(1.5 * threshold * unit, 0.85 * drops.mean(axis=0))
    around = np.mean([values[:, y, x] + values[:, 2 - y, 2 - x] for y, x in lines], axis=0) / 2
    errors = unit * np.sqrt(variance * values[:, 1, 1])
    contrasts = values[:, 1, 1] - around
    faint = np.flatnonzero(good & (contrasts < 0.1 * around))
    if len(level) >= 7:
        good[faint] = _usual_contrast(level, index[faint]) < 0.4 * contrasts[faint]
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
