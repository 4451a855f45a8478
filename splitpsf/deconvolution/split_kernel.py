"""A long PSF as a compact core and a smooth halo."""

from functools import reduce

import numpy as np
from scipy.ndimage import convolve1d

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.optics import PSF, Grid
from splitpsf.optics.psf_blur import check_psf, core_width, sample_kernel, support

_CORE_WIDTHS, _CORE_VOXELS = 4, 16  # Beyond both, in FWHM and voxels, a halo is smooth enough.
_NARROWEST_WIDTH = 0.1  # In voxels: so narrow a PSF means that the units differ.


class SplitKernel:
    """A PSF on a grid as a compact ``core``, plus a halo that is smooth enough to be binned.

    Attributes
    ----------
    core
        The kernel, faded out on every axis along which it would be long.
    radius, width
        The core's half-length and the PSF's full width at half maximum, in voxels.
    has_halo
        Whether any axis was faded out.
    """

    def __init__(self, psf: PSF, grid: Grid) -> None:
        check_psf(psf, grid)
        self.psf, self.grid, self.width = psf, grid, core_width(psf, grid)
        if self.width.max() < _NARROWEST_WIDTH:
            raise InputError(
                f"voxel_size {grid.voxel_size} is {1 / self.width.max():.0f} times the PSF's "
                "width, which leaves no blur to undo: give both in µm"
            )
        self._spread = np.minimum(support(psf, grid), np.array(grid.shape) - 1).astype(int)
        longest = np.maximum(_CORE_WIDTHS * self.width, _CORE_VOXELS)
        longest += np.abs(psf.mode()) / grid.voxel_size
        self.radius = np.minimum(self._spread, np.round(longest)).astype(int)
        self.has_halo = bool((self.radius < self._spread).any())
        samples = sample_kernel(psf, Grid(2 * self.radius + 1, grid.voxel_size))
        self.core = samples * self._fade(self.radius, np.ones(grid.ndim, int))

    def binned_radius(self, bins: Array) -> Array:
        """Return the whole kernel's half-length, in bins of so many voxels."""
        return -(-self._spread // bins)

    def binned(self, bins: Array) -> tuple[Array, Array]:
        """Return the core and the halo as kernels from one bin of voxels to another."""
        radius = self.binned_radius(bins)
        halo = sample_kernel(self.psf, Grid(2 * radius + 1, bins * self.grid.voxel_size))
        halo *= 1 - self._fade(radius, bins)
        core = self.core
        for axis, (size, reach) in enumerate(zip(bins, radius)):
            padding = [(0, 0)] * core.ndim
            padding[axis] = (reach * size - self.radius[axis],) * 2
            # A source anywhere in one bin, seen anywhere in another, makes a triangle.
            triangle = 1 - np.abs(np.arange(1 - size, size)) / size
            core = convolve1d(np.pad(core, padding), triangle, axis, mode="constant")
            core = core.take(np.arange(0, core.shape[axis], size), axis)
        return core, halo

    def _fade(self, radius: Array, bins: Array) -> Array:
        """Return the core's share: 1 out to half its radius, then falling smoothly to 0."""
        factors = []
        for reach, size, end, spread in zip(radius, bins, self.radius, self._spread):
            distance = np.abs(np.arange(-reach, reach + 1)) * size / (end + 1)
            phase = np.clip(2 * distance - 1, 0, 1) * (end < spread)
            factors.append((1 + np.cos(np.pi * phase)) / 2)
        return reduce(np.multiply.outer, factors)
