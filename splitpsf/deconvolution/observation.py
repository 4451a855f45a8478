"""An image of counts, checked but not copied, and its levels."""

import math

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, broadcast, grid_shape, non_negative, real_array
from splitpsf.deconvolution.tiles import Box, bin_means
from splitpsf.errors import InputError
from splitpsf.functionals.poisson import ignored_voxels

_BACKGROUND_VOXELS, _DARKEST = 100, 2  # Bins average the noise tenfold; this percentile is used.
_SIGNIFICANT = 5  # Standard deviations: a signal within the noise of its sum says nothing.
_MOST_PHOTONS = 1e15  # Squares of larger counts overflow float32.


class Observation:
    """Counts, the voxels to ignore, and the background.

    Attributes
    ----------
    level, background
        The background as it was given or found, and broadcast to the counts.
    typical
        The mean count where the sources' light falls, however much of the image is dark.
    """

    def __init__(
        self, counts: ArrayLike, background: ArrayLike | None, mask: ArrayLike | None
    ) -> None:
        self.counts, self.mask = _checked_counts(counts, mask)
        level = _lowest_level(self.counts, self.mask) if background is None else background
        self.level = non_negative("background", level, np.float32)
        self.background = broadcast("background", self.level, self.counts.shape)
        self.typical = _typical_count(self.counts, self.background, self.mask)

    def window(self, box: Box) -> Array:
        """Return a float32 copy of some counts, with NaN on the ignored ones."""
        counts = self.counts[box].astype(np.float32)
        if self.mask is not None:
            counts[self.mask[box]] = np.nan
        return counts


def _typical_count(image: Array, background: Array, mask: Array | None) -> float:
    signal = moment = total = number = 0.0
    step = max(1, len(image) // 64)
    for slab in (slice(start, start + step) for start in range(0, len(image), step)):
        valid = ... if mask is None else ~mask[slab]
        counts = image[slab][valid].astype(float).ravel()
        excess = counts - background[slab][valid].ravel()
        # For Poisson counts, n (n − b − 1) has the mean μ (μ − b).
        signal, moment = signal + excess.sum(), moment + counts @ (excess - 1)
        total, number = total + counts.sum(), number + counts.size
    weighted = moment / signal if signal > _SIGNIFICANT * math.sqrt(total) else 0.0
    return max(weighted, total / number) or 1.0


def _lowest_level(image: Array, mask: Array | None) -> float:
    """Return a background that errs low, since one too high erases faint sources."""
    side = math.ceil(_BACKGROUND_VOXELS ** (1 / max(sum(n > 1 for n in image.shape), 1)))
    bins = [min(side, max(length // 8, 1)) for length in image.shape]
    return float(np.nanpercentile(bin_means(image, bins, mask), _DARKEST))


def _checked_counts(counts: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array | None]:
    image = real_array("counts", counts)
    grid_shape(image.shape, "counts")
    ignored = ignored_voxels(mask, image.shape)
    if isinstance(counts, np.ma.MaskedArray):
        own = np.ma.getmaskarray(counts)
        ignored = ignored_voxels(own if ignored is None else own | ignored, image.shape)
    valid = True if ignored is None else ~ignored
    extremes = [image.min(initial=0, where=valid), image.max(initial=0, where=valid)]
    if not np.isfinite(extremes).all():
        raise InputError("counts holds NaN or infinity: leave those voxels out with mask")
    if non_negative("counts", extremes)[1] > _MOST_PHOTONS:
        raise InputError(f"counts reaches {extremes[1]:g}, which is no number of photons")
    return image, ignored
