"""A piece of an image on a grid that goes on past its edges."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from splitpsf._checks import Array, Shape
from splitpsf.deconvolution.tiles import Box
from splitpsf.optics import Grid

# The measured peak of a 3-D run with total variation, rounded up.
_BYTES_PER_VOXEL = 250
# Padding, in kernel radii. At 1 no source in the image reaches its far edge. At 1.5 neither does
# one in the near half of the kernel's reach outside, which is all that the counts can reveal.
_MARGIN = 1.5


def padded_shape(shape: Shape, radius: Array) -> Shape:
    """Return the grid for counts of this shape, and a kernel of this half-length."""
    lengths = np.ceil(shape + _MARGIN * radius).astype(int).tolist()
    return tuple(next_fast_len(length, real=True) for length in lengths)


def patch_bytes(shape: Shape, radius: Array) -> float:
    """Return the memory that deconvolving such counts takes."""
    return _BYTES_PER_VOXEL * math.prod(padded_shape(shape, radius))


@dataclass(frozen=True, eq=False)
class Patch:
    """All the data of one problem, to be sent to a worker. Ignored counts are NaN."""

    counts: Array
    background: Array
    kernel: Array
    voxel_size: tuple[float, ...]

    @cached_property
    def grid(self) -> Grid:
        """The grid of the sources."""
        radius = np.array(self.kernel.shape) // 2
        return Grid(padded_shape(self.counts.shape, radius), self.voxel_size)

    @property
    def image(self) -> Box:
        """Where the counts lie: in the middle of the grid."""
        pairs = zip(self.grid.shape, self.counts.shape)
        return tuple(slice((full - seen) // 2, (full + seen) // 2) for full, seen in pairs)

    def padded(self, values: Array, fill: float) -> Array:
        """Return values of the counts' shape on the whole grid, as float32."""
        result = np.full(self.grid.shape, fill, np.float32)
        result[self.image] = values
        return result
