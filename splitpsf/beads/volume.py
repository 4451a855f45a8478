"""A stack as a volume of three axes. All of this package counts in its voxels, on z, y, x."""

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.camera.counts import Counts

Box = tuple[slice, ...]
WHOLE = (slice(None),) * 3
_SLAB_VOXELS = 500_000  # Read at once: a few megabytes.
_SAMPLES = 2.2  # In each FWHM: a diffraction-limited spot then loses nothing.
_BLUR = 0.7  # In samples: the narrowest Gaussian whose shifts by part of a sample look alike.


def volume_shape(counts: Counts) -> Array:
    return np.array((1,) * (3 - counts.grey.ndim) + counts.grey.shape)


def read_box(counts: Counts, box: Box) -> Array:
    """Return the photons in a box, as float32."""
    photons = counts.photons(box[-counts.grey.ndim :], np.float32)
    return photons[(np.newaxis,) * (3 - photons.ndim)]


def box_between(low: Array, high: Array, shape: Array) -> Box:
    """Return the voxels nearest to ``low``, to ``high`` and between, as far as the volume goes."""
    starts = np.clip(np.round(low), 0, np.subtract(shape, 1)).astype(int)
    stops = np.clip(np.round(high) + 1, starts + 1, shape).astype(int)
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def box_about(center: Array, reach: Array, shape: Array) -> Box:
    return box_between(np.round(center) - np.ceil(reach), np.round(center) + np.ceil(reach), shape)


def corner(box: Box) -> Array:
    return np.array([part.start for part in box])


def offsets(box: Box, center: Array) -> list[Array]:
    """Return the offsets of a box's voxels from a point, along each axis."""
    return [np.arange(part.start, part.stop) - at for part, at in zip(box, center)]


def slabs(shape: tuple[int, ...]) -> list[slice]:
    depth = max(_SLAB_VOXELS // (shape[1] * shape[2]), 1)
    return [slice(start, start + depth) for start in range(0, shape[0], depth)]


def binned(values: Array, bins: Array) -> Array:
    """Return the mean of each whole bin of voxels."""
    shape = values.shape // bins
    total = np.zeros(shape, np.float32)
    for first in np.ndindex(*bins):
        total += values[tuple(map(slice, first, shape * bins, bins))]
    return np.divide(total, np.float32(bins.prod()), out=total)


def read_binned(counts: Counts, bins: Array) -> Array:
    """Return the mean photons of each whole bin of voxels."""
    result = np.empty(volume_shape(counts) // bins, np.float32)
    for slab in slabs((len(result), *volume_shape(counts)[1:].tolist())):
        planes = slice(slab.start * bins[0], min(slab.stop, len(result)) * bins[0])
        result[slab] = binned(read_box(counts, (planes, *WHOLE[1:])), bins)
    return result


class Overview:
    """A smoothed copy of a stack, with a few samples in each FWHM however it was recorded.

    Attributes
    ----------
    step
        The voxels in a sample, on each axis.
    variance
        That of a sample, over that of a voxel.
    """

    def __init__(self, counts: Counts, fwhm: Array) -> None:
        shape = volume_shape(counts)
        self.step = np.clip(np.round(fwhm / _SAMPLES), 1, np.maximum(shape // 4, 1)).astype(int)
        self.values = read_binned(counts, self.step)
        ndimage.gaussian_filter(self.values, _BLUR * (shape > 1), output=self.values, truncate=3)
        self.shape = np.array(self.values.shape)
        self.variance = (2 * np.sqrt(np.pi) * _BLUR) ** -int(np.sum(shape > 1)) / self.step.prod()

    def sample_at(self, voxel: Array) -> Array:
        return (voxel - (self.step - 1) / 2) / self.step

    def voxel_at(self, sample: Array) -> Array:
        return sample * self.step + (self.step - 1) / 2
