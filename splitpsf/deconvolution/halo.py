"""The light of a PSF's halo, found on a binned image.

This one small problem spans the whole image, so tiles need overlap only by the PSF's core.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf.deconvolution.observation import Observation
from splitpsf.deconvolution.patch import Patch, patch_bytes
from splitpsf.deconvolution.regularisers import noise_weight, total_variation
from splitpsf.deconvolution.split_kernel import SplitKernel
from splitpsf.deconvolution.tiles import Box, bin_means, too_little_memory, unbin
from splitpsf.operators import Convolution


@dataclass(frozen=True, eq=False)
class Halo:
    """For each bin of voxels, the counts a voxel that the PSF's core leaves out."""

    light: Array | None = None
    bins: tuple[int, ...] = ()
    converged: bool = True

    def on(self, window: Box) -> Array | float:
        """Return the light on the voxels of a window."""
        return 0.0 if self.light is None else np.maximum(unbin(self.light, self.bins, window), 0)


def find_halo(
    seen: Observation,
    kernel: SplitKernel,
    minimise: Callable[..., tuple[Array, bool]],
    *,
    memory: float,
) -> Halo:
    """Deconvolve the binned image with the whole PSF, and blur its sources with the halo."""
    if not kernel.has_halo:
        return Halo()
    bins = _bins(kernel, memory)
    (core, halo), volume, sizes = kernel.binned(bins), int(bins.prod()), tuple(bins.tolist())
    patch = Patch(
        volume * bin_means(seen.counts, sizes, seen.mask),
        volume * bin_means(seen.background, sizes),
        core + halo,
        tuple(bins * kernel.grid.voxel_size),
    )
    weight = noise_weight(total_variation, patch.kernel, 1.0, volume * seen.typical)
    sources, converged = minimise(patch, regulariser=total_variation, weight=weight)
    light = Convolution(patch.grid.shape, halo / volume, periodic=True).apply(sources)
    return Halo(light[patch.image], sizes, converged)


def _bins(kernel: SplitKernel, memory: float) -> Array:
    """Return a quarter of the core's radius or, to fit the memory, up to half of it."""
    bins, largest = np.maximum(kernel.radius // 4, 1), np.maximum(kernel.radius // 2, 1)
    while True:
        shape = -(-np.array(kernel.grid.shape) // bins)
        needed = patch_bytes(tuple(shape), kernel.binned_radius(bins))
        if needed <= memory:
            return bins
        if (bins == largest).all():
            raise too_little_memory(memory, needed, "the out-of-focus light of this image")
        bins[np.argmin(bins / largest)] += 1
