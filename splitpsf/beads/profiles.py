"""Profiles through a bead, and its full width at half maximum (FWHM), measured on the data."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import peak_ends

_LOBES = 4  # Of the Lanczos window: it passes all that a spot of two voxels' FWHM holds.
_WANTED_SIGNAL_TO_NOISE = 80.0  # At the peak, for a FWHM that is good to about 2%.
_MOST_AVERAGING = 0.25  # In FWHM across a profile. A separable spot keeps its width under any.
_ROUNDS, _SETTLED = 5, 0.15  # The smoothing hardly changes once the widths agree to this share.
# Holes are filled so many voxels from the centre, if there is one within the second; a clipped top
# is fitted to the voxels above this share of the highest.
_FILLED, _CORE, _CAP = 12, 5, 0.2
_FINEST, _COARSEST = 5, 2.2  # Samples a FWHM. At 2.2 a diffraction-limited spot loses nothing.
_NARROWEST = 0.6  # In voxels: a narrower Gaussian cannot be sampled.


class Core(NamedTuple):
    """A spot's centre and FWHM in voxels, and its height in photons."""

    center: Array
    fwhm: Array
    height: float


def measure_fwhm(bead: Bead) -> Array:
    """Return the FWHM in µm along each axis, or NaN where a profile does not fall to half.

    The background is subtracted, and a profile is taken along each axis through the bead's
    sub-voxel centre by band-limited (Lanczos) interpolation. The FWHM is the distance between the
    two points nearest the peak at which the profile falls to half of it; no model is fitted. If
    the bead is noisy, each profile is averaged across the other axes with Gaussian weights of at
    most 0.25 FWHM standard deviation, and is freed of detail finer than a diffraction-limited spot
    of that width can hold. Masked voxels are filled in from those around them. The bead's own
    diameter is not removed.
    """
    center = np.clip(bead.position / bead.grid.voxel_size, 0, np.subtract(bead.grid.shape, 1))
    excess = bead.poisson.counts - bead.poisson.background
    if bead.poisson.mask is not None:
        fill_masked(excess, bead.poisson.mask, center)
    return measure_core(excess, center, bead.background, recenter=False).fwhm * bead.grid.voxel_size


def measure_core(
    excess: Array, center: Array, background: float, *, recenter: bool, guess: Array | float = 4.0
) -> Core:
    """Measure the spot at ``center`` of an array of photons above the background."""
    center = np.array(center, float)
    widths = np.broadcast_to(guess, center.shape).astype(float)
    fwhm, height = np.full(excess.ndim, np.nan), 0.0
    # The smoothing follows from the widths, so the first round smooths enough for any noise.
    steps, sigmas = np.maximum(widths / 2, 1), widths / 4
    for round_ in range(_ROUNDS):
        before = center.copy()
        for axis in reversed(range(excess.ndim)):
            if excess.shape[axis] == 1:
                continue
            line = _line(excess, center, axis, sigmas)
            for reach in (2 * widths[axis] + 2, np.inf):
                offsets, values = _refine(line, center[axis], steps[axis], reach)
                fwhm[axis], middle = _crossings(offsets, values, widths[axis] / 2)
                if np.isfinite(fwhm[axis]):
                    break
            center[axis] += middle if recenter else 0
        found = np.where(np.isnan(fwhm), widths, fwhm)
        change = max(np.abs(found / widths - 1).max(), 2 * np.abs((center - before) / found).max())
        widths = found
        height = _height(excess, center, np.maximum(widths / 3, 1))
        if round_ and change < _SETTLED:
            break
        steps, sigmas = _smoothing(widths, height, background, excess.shape)
    return Core(center, fwhm, height)


def fill_masked(excess: Array, mask: Array, center: Array) -> None:
    """Replace masked voxels in place: by their neighbours, or by a Gaussian cap at the top."""
    excess[mask] = 0
    near = tuple(slice(max(round(at) - _FILLED, 0), round(at) + _FILLED + 1) for at in center)
    values, holes = excess[near], mask[near]
    closest = tuple(slice(max(round(at) - _CORE, 0), round(at) + _CORE + 1) for at in center)
    if not mask[closest].any() or holes.all():
        return
    seen = ndimage.uniform_filter((~holes).astype(float), 3)
    values[holes] = ndimage.uniform_filter(values, 3)[holes] / np.maximum(seen[holes], 1e-3)

    top = excess[closest][~mask[closest]].max(initial=0) or values.max()
    labels, _ = ndimage.label((values > _CAP * top) | holes)
    middle = tuple(round(at) - part.start for at, part in zip(center, near))
    cap = (labels == labels[middle]) & (labels > 0)
    offsets = np.argwhere(cap) - middle
    terms = np.column_stack([np.ones(len(offsets)), offsets, offsets**2])
    known = ~holes[cap]
    if top <= 0 or known.all() or known.sum() < terms.shape[1]:
        return
    heights = values[cap][known]
    solution = np.linalg.lstsq(terms[known] * heights[:, None], np.log(heights) * heights)[0]
    if (solution[-excess.ndim :] < 1e-9).all():
        values[cap & holes] = np.exp(np.minimum(terms[~known] @ solution, math.log(100 * top)))


def _smoothing(
    widths: Array, height: float, background: float, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the resolution along each axis and the averaging across it, both in voxels."""
    spanned = widths[np.array(shape) > 1]
    ratio = max(height, 0) / math.sqrt(max(height, 0) + background + 1e-9)
    for share in np.linspace(0, _MOST_AVERAGING, 6):
        samples = _FINEST - (_FINEST - _COARSEST) * share / _MOST_AVERAGING
        across = np.sort(np.hypot(1, 2 * math.sqrt(math.pi) * share * spanned))[:-1].prod()
        voxels = across * max(spanned.max(initial=0) / samples, 1)
        if ratio * math.sqrt(voxels) >= _WANTED_SIGNAL_TO_NOISE:
            break
    return np.maximum(widths / samples, 1), share * widths


def _lanczos(distances: Array, step: float) -> Array:
    scaled = distances / step
    angle = np.pi * scaled + 1e-9
    return np.sin(angle) * np.sin(angle / _LOBES) / angle**2 * (np.abs(scaled) < _LOBES)


def _weights(length: int, at: float, sigma: float, step: float = 1.0) -> tuple[slice, Array]:
    """Return the voxels and weights that read an axis at ``at``, blurred by ``sigma``."""
    reach = 3 * sigma + 1 if sigma > _NARROWEST else _LOBES * step + 1
    part = slice(max(math.ceil(at - reach), 0), min(math.floor(at + reach) + 1, length))
    distances = np.arange(part.start, part.stop) - at
    if sigma > _NARROWEST:
        weights = np.exp(-0.5 * (distances / sigma) ** 2)
    else:
        # A Gaussian this narrow cannot be sampled, but three taps have its variance.
        taps = [sigma**2 / 2, 1 - sigma**2, sigma**2 / 2]
        weights = np.convolve(_lanczos(distances, step), taps)[1:-1]
    return part, weights / weights.sum()


def _line(excess: Array, center: Array, axis: int, sigmas: Array) -> Array:
    others = [other for other in range(excess.ndim) if other != axis]
    readers = [_weights(excess.shape[i], center[i], sigmas[i]) for i in others]
    line = excess.transpose(axis, *others)[(slice(None), *(part for part, _ in readers))]
    for _, weights in reversed(readers):
        line = line @ weights
    return line


def _height(excess: Array, center: Array, steps: Array) -> float:
    readers = [_weights(n, at, 0, step) for n, at, step in zip(excess.shape, center, steps)]
    value = excess[tuple(part for part, _ in readers)]
    for _, weights in reversed(readers):
        value = value @ weights
    return float(value)


def _refine(line: Array, at: float, step: float, reach: float) -> tuple[Array, Array]:
    """Interpolate a line at five points a ``step``, as far as ``reach`` from ``at``."""
    spacing = step / 5
    first, last = -int(min(reach, at) / spacing), int(min(reach, len(line) - 1 - at) / spacing)
    offsets = np.arange(first, last + 1) * spacing
    taps = math.ceil(_LOBES * step)
    voxels = np.floor(at + offsets).astype(int)[:, None] + np.arange(1 - taps, taps + 1)
    weights = _lanczos(voxels - (at + offsets)[:, None], step)
    return offsets, (weights * line.take(voxels, mode="clip")).sum(axis=1) / weights.sum(axis=1)


def _crossings(offsets: Array, values: Array, near: float) -> tuple[float, float]:
    """Return the FWHM of the peak within ``near`` of zero, and the middle of its top."""
    top = int(np.where(np.abs(offsets) <= max(near, 0.5), values, -np.inf).argmax())

    half, upper = (peak_ends(offsets, values, top, share) for share in (0.5, 0.75))
    return half[1] - half[0], float(np.nan_to_num(upper.mean(), nan=offsets[top]))
