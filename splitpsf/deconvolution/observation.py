"""An image of counts, checked but not copied, and its levels."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, broadcast, grid_shape, non_negative, real_array
from splitpsf.deconvolution.background import darkest_level
from splitpsf.deconvolution.tiles import Box, bin_means
from splitpsf.errors import InputError
from splitpsf.functionals.poisson import ignored_voxels

_BIN = 8  # The side of the bins whose means fill large gaps.
_WIDE_BIN = 4  # In those bins: the side of wider ones, which show a fainter shortfall.
_SIGNIFICANT = 5  # Standard deviations: a signal within the noise of its sum says nothing.
_MOST_PHOTONS = 1e15  # Squares of larger counts overflow float32.


@dataclass(frozen=True, eq=False)
class Window:
    """Some counts as float32, with NaN on the ignored ones, their background, and their place."""

    counts: Array
    background: Array
    corner: tuple[int, ...]

    @cached_property
    def shortfall(self) -> float:
        """The light that the counts lack of the background, if that is plainly too high anywhere.

        It then cancels the sources' light in any sum over the window.
        """
        level = np.broadcast_to(self.background, self.counts.shape)
        excess = _bin_sums(np.where(np.isnan(self.counts), 0, self.counts - level), _BIN)
        variance = _bin_sums(level, _BIN)
        scales = (excess, variance), (_bin_sums(excess, _WIDE_BIN), _bin_sums(variance, _WIDE_BIN))
        if not any((light < -_SIGNIFICANT * np.sqrt(noise)).any() for light, noise in scales):
            return 0.0
        return -float(np.minimum(excess, 0).sum())

    def excess_and_levels(self) -> tuple[Array, float, float, float]:
        """Return the counts less the background, with gaps filled, and three means.

        They are the sources' light in a voxel, and the count: of all voxels, and of where that
        light falls.
        """
        excess = self.counts - self.background
        gaps = np.isnan(excess) if np.isnan(excess.sum()) else None
        if gaps is not None:
            # A gap is often saturated, and as bright as its rim.
            wide = np.nan_to_num(bin_means(excess, [_BIN] * excess.ndim, gaps), nan=0)
            near = _filled(excess, gaps)
            places = tuple(index // _BIN for index in np.nonzero(gaps))
            excess[gaps] = np.where(np.isnan(near), wide[places], near)
        counts = (self.counts if gaps is None else excess + self.background).ravel()
        signal, total = float(excess.sum()) + self.shortfall, float(counts.sum())
        # For Poisson counts, n (n − b − 1) has the mean μ (μ − b).
        moment = float(np.multiply(counts / max(total, 1), excess.ravel()).sum()) - 1
        moment += self.shortfall / counts.size
        clear = signal > _SIGNIFICANT * math.sqrt(max(total, 0))
        mean = max(total, 1) / counts.size
        typical = max(moment * total / signal if clear else 0.0, mean)
        return excess, signal / counts.size, mean, typical


def _bin_sums(values: Array, side: int) -> Array:
    """Return the sum of each bin. Whole slabs are added first, which is the quickest."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        sums = [lines[start : start + side].sum(axis=0) for start in range(0, len(lines), side)]
        values = np.stack(sums, axis=axis)
    return values


def _filled(values: Array, gaps: Array) -> Array:
    """Return the mean of each gap's known neighbours, or NaN."""
    places = np.nonzero(gaps)
    total, number = np.zeros((2, places[0].size))
    for axis, way in itertools.product(range(values.ndim), (-1, 1)):
        moved = np.clip(places[axis] + way, 0, values.shape[axis] - 1)
        near = values[(*places[:axis], moved, *places[axis + 1 :])]
        total, number = total + np.nan_to_num(near), number + ~np.isnan(near)
    return total / np.where(number, number, np.nan)


class Observation:
    """Counts, the voxels to ignore, and the background: a number, or an array that broadcasts.

    If the background is to be found, ``floor`` is the share of it that is known, as read noise is.
    ``glow`` is the level of the darkest regions, if that was taken to be the sample's.
    """

    def __init__(
        self,
        counts: ArrayLike,
        background: ArrayLike | None,
        mask: ArrayLike | None,
        *,
        floor: float = 0.0,
    ) -> None:
        self.counts, self.mask = _checked_counts(counts, mask)
        self.glow = 0.0
        if background is None:
            level, filled = darkest_level(self.counts, self.mask)
            background, self.glow = (floor, level) if filled else (max(level, floor), 0.0)
        self.level = non_negative("background", background, np.float32)
        self._background = broadcast("background", self.level, self.counts.shape)

    def window(self, box: Box) -> Window:
        """Return a copy of some counts."""
        counts = self.counts[box].astype(np.float32)
        if self.mask is not None:
            counts[self.mask[box]] = np.nan
        level = self._background[box] if self.level.ndim else self.level
        return Window(counts, level, tuple(span.start or 0 for span in box))

    def light_in(self, box: Box) -> float:
        """Return the sum of some counts over the background."""
        window = self.window(box)
        return float(np.nansum(window.counts - window.background))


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
