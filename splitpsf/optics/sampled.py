"""A PSF that is given by its samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.ndimage import map_coordinates

from splitpsf._checks import Array, grid_shape, non_negative, working_type
from splitpsf.errors import InputError
from splitpsf.optics.grid import Grid
from splitpsf.optics.psf import PSF, half_maximum_width

# Files round their voxel sizes, so two that differ by less than this share are the same.
_SAME_SIZE = 1e-3


class SampledPSF(PSF):
    """An image of a point source that lies on voxel ``n // 2``, scaled to hold one photon.

    It is a cubic spline between the samples, and 0 beyond them.

    Parameters
    ----------
    samples
        Of 1 to 3 axes, not negative, and without a background.
    voxel_size
        In µm.
    """

    def __init__(self, samples: ArrayLike, voxel_size: ArrayLike) -> None:
        values = non_negative("samples", samples, working_type(samples))
        self._grid = Grid(grid_shape(values.shape, "samples"), voxel_size)
        if not (total := float(values.sum(dtype=float))) > 0:
            raise InputError("samples holds no light: every value is 0")
        self.ndim, self._shares = values.ndim, values / total
        self._top: list[Any] = list(np.unravel_index(values.argmax(), values.shape))

    @property
    def reach(self) -> Array:
        return self._grid.center + np.divide(self._grid.voxel_size, 2)

    def mode(self) -> Array:
        return np.multiply(self._top, self._grid.voxel_size) - self._grid.center

    def fwhm(self) -> Array:
        widths = []
        for axis, size in enumerate(self._grid.voxel_size):
            line = np.pad(self._shares[*self._top[:axis], :, *self._top[axis + 1 :]], 1)
            widths.append(half_maximum_width(size * np.arange(len(line)), line.astype(float)))
        return np.array(widths)

    def at_points(self, points: Array) -> Array:
        places = ((points + self._grid.center) / self._grid.voxel_size).T
        values = map_coordinates(self._shares, places, float, mode="grid-constant")
        return np.maximum(values, 0) / self._grid.voxel_volume

    def on_axes(self, axes: Sequence[Array]) -> Array:
        values = self._shares
        for offsets, size in zip(axes, self._grid.voxel_size):
            values = np.tensordot(values, _spline_rows(offsets / size, len(values)), (0, 1))
        return np.maximum(values, 0) / self._grid.voxel_volume

    def own_samples(self, grid: Grid) -> Array | None:
        """Return each voxel's share of the light, if a grid has the voxels of the samples."""
        if not np.allclose(grid.voxel_size, self._grid.voxel_size, rtol=_SAME_SIZE, atol=0):
            return None
        taps = np.minimum(grid.shape, self._grid.shape)
        there, here = (
            tuple(slice(n // 2 - t // 2, n // 2 - t // 2 + t) for n, t in zip(shape, taps))
            for shape in (grid.shape, self._grid.shape)
        )
        kernel = np.zeros(grid.shape, self._shares.dtype)
        kernel[there] = self._shares[here]
        return kernel


def _spline_rows(offsets: Array, length: int) -> Array:
    """Return the weights of the samples at some offsets, in voxels, from the middle one."""
    zeros = 12  # A spline's response falls by 3.7 times a voxel, so to 1e-7 in these many.
    knots = np.arange(-zeros, length + zeros) - length // 2
    spline = make_interp_spline(knots, np.eye(len(knots), length, -zeros))
    return spline(np.clip(offsets, knots[0], knots[-1]))
