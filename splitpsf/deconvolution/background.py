"""Tell the background of an image from its sample."""

import math

import numpy as np

from splitpsf._checks import Array
from splitpsf.deconvolution.tiles import bin_means

_BIN_VOXELS = 100  # Bins average the noise tenfold.
# The darkest bins are those of this percentile, which lies 2 standard deviations under the mean of
# a flat background, and surely no more than 2.3. Bins within 3.5 of that mean belong to it.
_DARKEST, _UNDER, _WITHIN, _ROUNDS = 2, 2.3, 3.5, 4
# A bin is empty if it has under this share of the brightest ones' light. Those are this share
# of all, but in a large field no more than a few small sources fill.
_FAINT, _BRIGHTEST, _FEW = 0.1, 1e-3, 10
# The darkest level is background if so much of the field is empty, or if it is under this share of
# the mean. Otherwise it may well be the sample's, and taking it off would lose real light.
_MOSTLY, _DARK = 2 / 3, 0.25


def darkest_level(counts: Array, mask: Array | None) -> tuple[float, bool]:
    """Return the level of the darkest regions, and whether the sample fills the field."""
    side = math.ceil(_BIN_VOXELS ** (1 / max(sum(n > 1 for n in counts.shape), 1)))
    sides = [min(side, max(length // 8, 1)) for length in counts.shape]
    whole = tuple(slice(n - n % each) for n, each in zip(counts.shape, sides))
    bins = bin_means(counts[whole], sides, None if mask is None else mask[whole])
    if not (bins := bins[~np.isnan(bins)]).size:
        return 0.0, False
    share = min(_BRIGHTEST, _FEW / bins.size)
    darkest, brightest = np.percentile(bins, [_DARKEST, 100 * (1 - share)])
    level, voxels = darkest, math.prod(sides)
    for _ in range(_ROUNDS):
        noise = math.sqrt(max(level, 1 / voxels) / voxels)
        flat = bins <= level + _WITHIN * noise
        # On a slope of haze the dark bins have no level of their own, and the mean would climb it.
        level = min(bins[flat].mean(), darkest + _UNDER * noise)
    empty = flat | (bins <= darkest + _FAINT * (brightest - darkest))
    return float(level), bool(empty.mean() < _MOSTLY and darkest > _DARK * bins.mean())
