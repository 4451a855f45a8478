"""Estimate the background, and keep its structure out of the PSF."""

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from splitpsf._checks import Array, one_of
from splitpsf.beads.copies import Outline
from splitpsf.beads.haze import Haze
from splitpsf.beads.volume import WHOLE, Box, box_about, slabs
from splitpsf.functionals import Poisson
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import FWHM_PER_SIGMA

_SIGNIFICANT = 4.5  # Standard errors, from which structure is believed.
_NEIGHBOURHOOD = 5  # In voxels: its mean shows light of a tenth of one voxel's noise.
# The share of the PSF's light in a dark place that could pass for structure there, and the area in
# squared FWHM over which that error is the same.
_MIMICKED, _COHERENT = 0.5, 4.0
_FLOOR = 0.05  # Of a background's level: no fit may take off more than all but this.
_ROOM = 6  # In FWHM: in a narrower window no pixel is dark enough to show the background's shape.
_RIM = 0.4  # The outermost share of a window's pixels.
_AIRY_TAIL = 0.7  # Of the peak, at one σ, falling as the cube: three times an Airy pattern's mean.


def estimate_background(
    counts: ArrayLike, *, method: str = "mean", mask: ArrayLike | None = None
) -> float:
    """Return one background level for a stack that is mostly background.

    ``"mean"`` averages the voxels whose neighbourhood is not bright. ``"median"`` is the paper's
    choice, and is poor for few counts: it gives 3 for a true 3.5.
    """
    poisson = Poisson(counts, mask=mask)
    valid = np.ones(poisson.counts.shape, bool) if poisson.mask is None else ~poisson.mask
    if one_of("method", method, ["mean", "median"]) == "median":
        return float(np.median(poisson.counts[valid]))
    return float(poisson.counts[_dim(poisson.counts, valid)].mean(dtype=np.float64))


def _dim(counts: Array, valid: Array) -> Array:
    """Mark the valid voxels whose neighbourhood is within three deviations of the stack's bulk."""
    filled = np.where(valid, counts, np.median(counts[valid][::7])).astype(np.float32)
    local = scipy.ndimage.uniform_filter(filled, _NEIGHBOURHOOD)
    low, middle = np.percentile(local[valid][:: 1 + local.size // 50_000], [16, 50])
    noise = np.sqrt(max(middle, 0.01) / _NEIGHBOURHOOD**counts.ndim)
    return valid & (local <= middle + 3 * max(middle - low, noise))


class Background:
    """What is not the sources' light in a volume: ``levels`` along z, plus a lateral ``pattern``.

    ``counts`` is the volume, ``seen`` each pixel's share of valid voxels, and ``noise`` a multiple
    of Poisson's. ``profile`` is the sources' radial light that the last fit found in its input.
    """

    def __init__(self, haze: Haze, counts: Array, seen: Array, noise: float) -> None:
        self.haze, self.seen, self.binned = haze, seen, haze.bin(counts)
        self.variance = noise**2 * max(float(np.median(self.binned)), 0.1)
        haze.weigh(self.binned, self.variance, haze.bin(seen[None])[0] + 1e-6)
        self.pattern, self.levels = np.zeros(seen.shape, np.float32), np.zeros(len(counts))
        self.profile = 0 * haze.envelope

    def fit(self, left: Array, fluxes: Array, known: Array | float = 0.0) -> None:
        """Fit to what is ``left`` of the counts without light that has the ``known`` profile."""
        haze = self.haze
        binned = haze.bin(left)
        taken, least = self.binned - binned, haze.light(haze.least, fluxes)
        most = 2 * haze.light(haze.envelope, fluxes)
        for last in (False, False, True):
            self.profile, self.levels = haze.fit(
                binned - haze.bin(self.pattern[None]), fluxes, known
            )
            if last:
                break
            # What no PSF could give stays in the residual, even if it is round about a bead.
            light = np.clip(taken + haze.light(self.profile, fluxes), 0, most)
            pattern = self._pattern(left, light - taken, np.maximum(light, least))
            if not (pattern.any() or self.pattern.any()):
                break
            self.pattern = pattern

    def _pattern(self, left: Array, explained: Array, light: Array) -> Array:
        """Average each pixel's residual over its darkest planes, and keep what is not chance."""
        haze, noise = self.haze, self.variance
        coherent = _COHERENT * haze.unit.prod()
        weights = 1 / (noise + coherent * (_MIMICKED * light) ** 2)
        explained = explained + self.levels[:, None, None].astype(np.float32)
        total, weight, squares, doubt = np.zeros((4, *self.seen.shape))
        for slab in slabs(left.shape):
            box = (slab, *WHOLE[1:])
            each = haze.unbin(weights, box)
            total += np.sum(each * (left[slab] - haze.unbin(explained, box)), axis=0)
            weight += each.sum(axis=0)
            squares += np.sum(each * each, axis=0)
        doubt += haze.unbin((np.sum(weights * light, 0) / weights.sum(0))[None], WHOLE)[0]
        variance = noise * squares / weight**2 / (self.seen + 1e-6)
        return _structure(total / weight, variance, _MIMICKED * doubt).astype(np.float32)

    def on(self, box: Box) -> Array:
        """Return the background on a box, in a shape that broadcasts to it."""
        levels = self.levels[box[0], None, None].astype(np.float32)
        return levels + self.pattern[box[1:]] if self.pattern.any() else levels


def _structure(image: Array, variance: Array, bias: Array) -> Array:
    """Return an image's slopes, stripes and blotches, where they exceed both noise and bias."""
    y, x = np.indices(image.shape) - (np.array(image.shape)[:, None, None] - 1) / 2
    weights = 1 / (variance + image.size * bias**2)
    design = np.stack([np.ones(image.shape), y, x]).reshape(3, -1)
    covariance = np.linalg.pinv(design * weights.ravel() @ design.T, hermitian=True)
    fitted = covariance @ (design @ (weights * image).ravel())
    found = np.zeros(image.shape)
    if fitted[1:] @ np.linalg.pinv(covariance[1:, 1:]) @ fitted[1:] > _SIGNIFICANT**2:
        found += fitted[1] * y + fitted[2] * x
    mean = fitted[0]
    for axis in (0, 1) if min(image.shape) > 1 else ():
        weights = 1 / (variance + image.shape[axis] * bias**2)
        lines = np.sum(weights * (image - mean - found), axis) / weights.sum(axis)
        jumps = lines - scipy.ndimage.median_filter(lines, 9, mode="reflect")
        if _shrunk(jumps, 1 / weights.sum(axis), len(lines)).any():
            found += np.expand_dims(_shrunk(lines, 1 / weights.sum(axis), len(lines)), axis)
    even = found.copy()
    for width in 2 ** np.arange(int(np.log2(max(image.shape))) - 1, 0, -1) + 1:
        # Two boxes make a triangle, which averages one and a half times a box's pixels an axis.
        pixels = np.minimum(1.5 * width, image.shape).prod()
        # Light no higher than the blotches that were found is more likely theirs than the PSF's.
        weights = 1 / (variance + pixels * np.maximum(bias - np.std(found - even), 0) ** 2)
        total, weight = (
            scipy.ndimage.uniform_filter(scipy.ndimage.uniform_filter(each, width), width)
            for each in (weights * (image - mean - found), weights)
        )
        weight = np.maximum(weight, 1e-9 * weight.max())
        found += _shrunk(total / weight, 1 / (pixels * weight), image.size / pixels)
    return found


def _shrunk(estimates: Array, variances: Array, independent: float) -> Array:
    """Shrink estimates as random effects; to 0, unless they scatter by more than their errors."""
    scores, precisions = estimates**2 / variances, 1 / variances
    independent *= precisions.mean() ** 2 / np.mean(precisions**2)
    excess = np.sum(precisions * (scores - 1)) / precisions.sum()
    if excess < _SIGNIFICANT * np.sqrt(2 / independent):
        return 0 * estimates
    spread = excess * precisions.sum() / np.sum(precisions**2)
    return estimates * spread / (spread + variances)


def structured_background(bead: Bead, core: Array) -> Array:
    """Return a lone bead's background, with what slopes, drift, flicker and stripes it shows.

    ``core`` is the width of the PSF's core in voxels.
    """
    pad, valid = (3 - bead.grid.ndim, 0), _planes(bead.valid)
    size, fwhm = (
        np.pad(bead.grid.voxel_size, pad, "edge"),
        np.pad(core, pad, "edge") * FWHM_PER_SIGMA,
    )
    if valid.shape[2] < _ROOM * fwhm[2]:
        return bead.poisson.background
    counts = _planes(bead.poisson.counts - bead.poisson.background + bead.background)
    counts = counts.astype(np.float32)
    if not valid.all():
        counts = counts[*scipy.ndimage.distance_transform_edt(~valid, None, False, True)]
    center = np.pad(bead.position / bead.grid.voxel_size, pad)
    near = counts[box_about(center, 2 * fwhm, np.array(counts.shape))] - bead.background
    flux = np.array([max(near.sum(axis=(1, 2)).max(), 1e-9)])
    haze = Haze(
        np.array(counts.shape), size, Outline(fwhm, -fwhm, fwhm, 0 * fwhm, 1.0), center[None]
    )
    background = Background(haze, counts, valid.mean(axis=0, dtype=np.float32), 1.0)
    background.fit(counts, flux)
    change = np.broadcast_to(background.on(WHOLE), counts.shape).reshape(bead.grid.shape)
    if change.mean() < bead.background / 2:  # A spike that no profile can follow took the level.
        return bead.poisson.background
    return floored(bead.poisson.background + change - bead.background, bead.background)


def floored(background: Array, level: Array | float) -> Array:
    """Keep a background positive, whatever a fit has taken off its former ``level``."""
    return np.maximum(background, _FLOOR * level)


def least_rise(bead: Bead, core: Array, peak: float) -> float:
    """Return a bound from below on how far the true background lies above the bead's.

    The darkest planes of the window's rim hold no more of the PSF than the tail of an
    Airy pattern of this ``peak``. Without the bound, wide kernels could take over the background.
    """
    if bead.grid.ndim == 1 or min(bead.grid.shape[-2:]) < 3 * _NEIGHBOURHOOD:
        return -np.inf
    y, x = (a / s for a, s in zip(bead.grid.axes(bead.position)[-2:], bead.grid.voxel_size[-2:]))
    radius = np.hypot(y[:, None], x)
    rim = radius >= np.quantile(radius, 1 - _RIM)
    level = _planes(bead.poisson.background)[:, rim]
    weights, excess = (
        _planes(bead.valid)[:, rim] / level,
        _planes(bead.poisson.counts)[:, rim] - level,
    )
    total, weight = (
        scipy.ndimage.uniform_filter1d(
            each.sum(axis=1, dtype=float), _NEIGHBOURHOOD, mode="nearest"
        )
        for each in (weights * excess, weights)
    )
    # Planes that are nearly all masked say nothing.
    if not (seen := weight > 0.01 * weight.max()).any():
        return -np.inf
    tail = _AIRY_TAIL * peak * (core[-2:].max() / np.median(radius[rim])) ** 3
    return float(np.min(total[seen] / weight[seen] - weight[seen] ** -0.5) - tail)


def _planes(array: Array) -> Array:
    return array.reshape((1,) * (3 - array.ndim) + array.shape)
