"""Voxels that do not measure light: saturated, hot, dead or blank.

Stacks here have three axes, and the last is not of length 1 unless all are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from splitpsf._checks import Array
from splitpsf.camera.transfer import SIGNIFICANT, Levels
from splitpsf.optics.camera import Camera

# The neighbours of a bead's brightest voxel hold more than this share of its height: 0.27 for an
# Airy disc and 0.29 for a Gaussian, when the FWHM is 1.5 voxels.
_SHARPEST = 0.2
# Standard deviations. Noise reaches none in a billion voxels but the first, which only nominates.
_SUSPECT, _HOT, _DEAD = 5, 6.5, 8
_NEAR_VARIANCE = 0.4  # That of the median of four neighbours, over one voxel's.
_RING_CREST = 0.3  # A barely sampled ring's crest has at least this share of its height nearby.
_PLANES = 16  # Projected to find stuck pixels, which stand out in at least `_MOST` of them.
_MOST, _TRIMMED_VARIANCE = 0.8, 1.3  # The mean of the middle half is this much noisier than all's.
_BLANK_GAP = 2.5  # In steps of the grey values: Poisson counts leave no such gap.
_CHANCE_AT_CEILING, _CHANCE = 0.1, 1e-3  # Ties at the top that are rarer than this are saturation.
_CHUNK = 100_000


@dataclass(frozen=True)
class Outliers:
    """Voxels that stand out, with the grey values that tell a defect from a sharp bead.

    ``near`` is the level of the adjacent voxels and ``base`` that of the ring around them.
    ``averaged`` is the number of independent readings behind each value.
    """

    index: tuple[Array, ...]
    value: Array
    near: Array
    base: Array
    averaged: float = 1.0

    def defects(self, camera: Camera, background: float) -> tuple[Array, ...]:
        """Return the indices of those that neither noise nor a bead on this background explains."""
        value, near, base = (camera.to_photons(v) for v in (self.value, self.near, self.base))
        # The square root makes Poisson noise uniform and tames its tail.
        root, root_near, root_base = np.sqrt(np.maximum([value, near, base], 0) + 0.375)
        height = 2 * (root - root_near) * np.sqrt(self.averaged)
        least = base + _SHARPEST * (value - base)
        noise = np.sqrt(
            (_NEAR_VARIANCE * np.maximum(least, 1) + _SHARPEST**2 * root**2) / self.averaged
        )
        hot = (height > _HOT) & (least - near > SIGNIFICANT * noise)
        # Rings have dark gaps, but none is darker than the background.
        dead = value < -_DEAD * (root_base + 1)
        if self.averaged > 1:
            depth = 2 * (root_base - root) * np.sqrt(self.averaged)
            dark = value < np.minimum(_SHARPEST * base, camera.to_photons(background) / 2)
            dead |= dark & (depth > _DEAD)
        return tuple(axis[hot | dead] for axis in self.index)


def find_spikes(stack: Array, noise: float) -> Outliers:
    """Return the single voxels that stand out by several times ``noise``."""
    found = []
    planes = max(1, 2**18 // stack[0].size)
    for start in range(0, len(stack), planes):
        z, y, x = _standing_out(stack[start : start + planes], _SUSPECT * noise)
        for first in range(0, max(z.size, 1), _CHUNK):
            part = slice(first, first + _CHUNK)
            index = (z[part] + start, y[part], x[part])
            value, near, base = _surroundings(stack, index)
            # A bead that is undersampled laterally still shows in the adjacent planes.
            axial = np.fmax(*(_shifted(stack, index, (step, 0, 0)) for step in (-1, 1)))
            continues = axial - base > _SHARPEST * (value - base) + SIGNIFICANT * noise
            continues &= len(stack) > 1
            keep = np.where(value > near, ~continues & (value - near > 3 * (near - base)), True)
            found.append([column[keep] for column in (*index, value, near, base)])
    z, y, x, value, near, base = (np.concatenate(column) for column in zip(*found))
    return Outliers((z, y, x), value, near, base)


def find_stuck_pixels(stack: Array, noise: float) -> Outliers:
    """Return the pixels, indexed by y and x, that stand out in most planes."""
    count = min(len(stack), _PLANES)
    planes = np.linspace(0, len(stack) - 1, count).round().astype(int)
    typical = np.empty((1, *stack.shape[1:]))
    # The mean of the middle half drops beads and cosmic rays, and is finer than a median.
    trim = (count + 1) // 4
    for start in range(0, stack.shape[1], 64):
        rows = np.sort(stack[planes, start : start + 64], axis=0)
        typical[0, start : start + 64] = rows[trim : count - trim].mean(axis=0, dtype=float)
    averaged = max(count / _TRIMMED_VARIANCE, 1)
    index = _standing_out(typical, _SUSPECT * noise / np.sqrt(averaged))
    if count > 2:
        # Rings that move with focus can pile up in a projection, but are not there plane by plane.
        columns = tuple(np.broadcast_arrays(planes[:, np.newaxis], *index[1:]))
        value, near, base = _surroundings(stack, columns)
        bright = (near < base + _SHARPEST * (value - base)).mean(axis=0) > _MOST
        dark = (value < 0.5 * (near + value.min(axis=0))).mean(axis=0) > _MOST
        # The gap between two rings goes on, whereas a dead pixel is darker than all around it.
        around = [(0, y, x) for y in range(-2, 3) for x in range(-2, 3)]
        patch = [_shifted(typical, index, shift) for shift in around]
        lower, upper = np.quantile(patch, [0.25, 0.75], axis=0)
        dark &= lower - typical[index] > 2 * (upper - lower)
        index = tuple(axis[bright | dark] for axis in index)
    return Outliers(index[1:], *_surroundings(typical, index), averaged)


def _standing_out(planes: Array, threshold: float) -> tuple[Array, ...]:
    """Return the voxels that differ by more than ``threshold`` from their neighbours' mean."""
    work = planes.astype(np.result_type(planes.dtype, np.float32), copy=False)
    padded = np.pad(work, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    residual = padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
    if planes.shape[1] > 1:
        residual += padded[:, 2:, 1:-1]
        residual += padded[:, :-2, 1:-1]
    residual *= 0.25 if planes.shape[1] > 1 else 0.5
    residual -= work
    return np.unravel_index(np.flatnonzero(np.abs(residual, out=residual) > threshold), work.shape)


def _shifted(stack: Array, index: tuple[Array, ...], shift: tuple[int, ...]) -> Array:
    """Return the values at an offset from each index, mirrored at the edges."""
    moved = tuple(
        np.maximum(length - 1 - np.abs(length - 1 - np.abs(axis + step)), 0) if step else axis
        for axis, step, length in zip(index, shift, stack.shape)
    )
    return stack[moved].astype(float)


def _surroundings(stack: Array, index: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Return each voxel's value, and the levels of its neighbours and of the ring beyond."""
    adjacent, ring = [(0, 1), (0, -1)], [(0, 2), (0, -2), (0, 3), (0, -3)]
    if stack.shape[1] > 1:
        adjacent += [(1, 0), (-1, 0)]
        ring = [(y, x) for y in (-2, 0, 2) for x in (-2, 0, 2) if y or x]
        ring += [(y, x) for y in (-1, 1) for x in (-1, 1)]
    inner, outer = (
        np.sort([_shifted(stack, index, (0, *shift)) for shift in shifts], axis=0)
        for shifts in (adjacent, ring)
    )
    near = np.median(inner, axis=0)
    base = np.minimum(np.median(outer, axis=0), near)
    crest = base + _RING_CREST * (outer[-2] - base)
    return stack[index].astype(float), np.maximum(near, crest), base


def blank_level(sample: Array) -> float | None:
    """Return the grey value that pads a registered or stitched stack, far below all the rest."""
    values = sample[np.isfinite(sample)]
    lowest = values.min()
    rest = values[values > lowest]
    if rest.size < 0.2 * values.size or values.size - rest.size < 2:
        return None
    if (distinct := np.unique(rest)).size < 4:
        return None
    first, quartile = distinct[0], np.quantile(rest, 0.25)
    far = first - lowest > max(quartile - first, _BLANK_GAP * np.diff(distinct[:4]).max())
    return float(lowest) if far else None


def saturation_level(
    stack: Array, valid: Array, levels: Levels, *, significant_bits: int | None = None
) -> tuple[np.generic, int] | None:
    """Return the top valid grey value and its number of voxels, if they pile up there."""
    planes = (plane if mask.all() else plane[mask] for plane, mask in zip(stack, valid))
    tops = [(values.max(), z) for z, values in enumerate(planes) if values.size]
    top = max(tops)[0]
    window = max(0.2 * (float(top) - levels.median), 3.5 * levels.step)
    piled = below = 0
    for plane_top, z in tops:
        if float(plane_top) > float(top) - window:
            bright = stack[z][(stack[z] > np.float64(top) - window) & valid[z]]
            piled += int(np.count_nonzero(bright == top))
            below += int(np.count_nonzero(bright < top))
    if piled < 2:
        return None
    ceilings = [2**bits - 1 for bits in (8, 10, 12, 14, 16, significant_bits or 16)]
    if stack.dtype.kind in "iu":
        ceilings.append(np.iinfo(stack.dtype).max)
    # Were the values spread evenly over the window, this many would tie with the top by chance.
    ties = (below + 1) * levels.step / window if window else 0.0
    chance = special.gammainc(piled - 1, ties)
    rare = _CHANCE_AT_CEILING if float(top) in ceilings else _CHANCE
    return (top, piled) if chance < rare else None
