"""The grid of the sources, which goes on past the image's edges, and the blur on it."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from pylops import LinearOperator
from scipy.fft import fft, next_fast_len

from splitpsf._checks import Array, Shape
from splitpsf.deconvolution.tiles import Box
from splitpsf.errors import InputError
from splitpsf.operators import Convolution
from splitpsf.operators.bases import FourierBasis
from splitpsf.optics import PSF, Grid
from splitpsf.optics.psf_blur import check_psf, core_width, sample_kernel, support

_NARROWEST_WIDTH = 0.1  # In voxels: so narrow a PSF means that the units differ.
# The margin of an axis, shared by its two ends, in widths of the PSF's core: the least, and that
# for a halo. Wider ones gave no better picture. Between them it is twice the reach of this share
# of the light, which a coarse sample of so many points an axis finds.
_LEAST_MARGIN, _HALO_MARGIN, _SHARE, _COARSE = 4.0, 8.0, 0.9, 33
_FEWEST_VOXELS = 6


def blur_of(psf: PSF, grid: Grid, dtype: type) -> LinearOperator:
    """Return the blur on a canvas. It wraps around, and so cuts the PSF to the canvas's shape."""
    taps = np.minimum(2 * support(psf, grid) + 1, grid.shape).astype(int)
    kernel: Array = sample_kernel(psf, Grid(taps, grid.voxel_size)).astype(dtype, copy=False)
    if not (np.isfinite(total := kernel.sum()) and total > 0):
        raise InputError("psf puts no finite light on the image's voxels: check its units (µm)")
    return Convolution(grid.shape, kernel, periodic=True, dtype=dtype)


def margins(psf: PSF, image: Grid) -> tuple[Array, Array]:
    """Return the voxels to add on each axis, and the width of the PSF's core in voxels."""
    check_psf(psf, image)
    width = core_width(psf, image)
    if width.max() < _NARROWEST_WIDTH:
        raise InputError(
            f"voxel_size {image.voxel_size} is {1 / width.max():.0f} times the PSF's "
            "width, which leaves no blur to undo: give both in µm"
        )
    mode, steps = psf.mode(), np.linspace(-_HALO_MARGIN, _HALO_MARGIN, _COARSE)
    light = psf.on_axes([at + steps * w * d for at, w, d in zip(mode, width, image.voxel_size)])
    spans = []
    for axis in range(image.ndim):
        profile = np.moveaxis(light, axis, 0).reshape(_COARSE, -1).sum(axis=1)
        held = np.cumsum((profile + profile[::-1])[_COARSE // 2 :]) - profile[_COARSE // 2]
        spans.append(2 * steps[_COARSE // 2 :][np.argmax(held >= _SHARE * held[-1])])
    wanted = np.clip(spans, _LEAST_MARGIN, _HALO_MARGIN) * width
    wanted = np.minimum(wanted, np.maximum(image.shape, _LEAST_MARGIN * width))
    wanted = np.maximum(wanted + 2 * np.abs(mode) / image.voxel_size, _FEWEST_VOXELS)
    return np.ceil(wanted).astype(int) * (np.array(image.shape) > 1), width


def padded_shape(shape: Shape, margin: Array) -> Shape:
    """Return the canvas for counts of this shape."""
    return tuple(next_fast_len(int(n + more), real=True) for n, more in zip(shape, margin))


@dataclass(eq=False)
class Canvas:
    """What all images of one shape and one PSF share.

    Attributes
    ----------
    image
        Where the counts lie: in the middle of the grid.
    width
        The full width at half maximum of the PSF, in voxels.
    """

    psf: PSF
    grid: Grid
    image: Box
    width: Array
    dtype: type

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what a worker makes faster than it is sent."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def blur(self) -> LinearOperator:
        return blur_of(self.psf, self.grid, self.dtype)

    @cached_property
    def transfer(self) -> Array:
        """The blur's spectrum, or if it has none, that of its response in the middle."""
        structure = getattr(self.blur, "structure", None)
        if structure is not None and structure.spectrum is not None:
            return structure.spectrum.astype(np.complex64, copy=False)
        impulse = np.zeros(self.grid.shape, np.float32)
        impulse[tuple(n // 2 for n in self.grid.shape)] = 1
        response = np.reshape(self.blur.matvec(impulse.ravel()), impulse.shape)
        return FourierBasis(impulse.shape).forward(np.fft.ifftshift(response).astype(np.float32))

    @cached_property
    def power(self) -> Array:
        """The squared size of that spectrum."""
        return np.square(np.abs(self.transfer))

    @cached_property
    def norm(self) -> float:
        """The Euclidean norm of the kernel."""
        return math.sqrt(self.mean_over_frequencies(self.power))

    @cached_property
    def seen(self) -> Array:
        """For each source, the share of its light that falls on the image."""
        lines = []
        for span, length, count in zip(self.image, self.grid.shape, self.transfer.shape):
            line = np.zeros(length, np.float32)
            line[span] = 1
            lines.append(fft(line)[:count])
        spectrum = reduce(np.multiply.outer, lines)
        spectrum *= self.transfer.conj()
        return FourierBasis(self.grid.shape).spend(spectrum)

    def mean_over_frequencies(self, values: Array) -> float:
        """Return the mean over all frequencies, of which a real transform holds half."""
        unpaired = values[..., [0] if self.grid.shape[-1] % 2 else [0, -1]]
        return (2 * float(values.sum()) - float(unpaired.sum())) / math.prod(self.grid.shape)

    def padded(self, values: Array, fill: float) -> Array:
        """Return values of the counts' shape on the whole grid."""
        result: Array = np.full(self.grid.shape, fill, self.dtype)
        result[self.image] = values
        return result

    @property
    def noise_kept(self) -> float:
        """The mean variance of `continued` white noise. A fade keeps three quarters of it."""
        shares = ((span.stop - span.start) / n for span, n in zip(self.image, self.grid.shape))
        return math.prod(0.75 + share / 4 for share in shares)

    def continued(self, values: Array) -> Array:
        """Return the same with margins that fade from one end's mirror image to the other's."""
        result = np.empty(self.grid.shape, np.float32)
        result[self.image] = values
        for axis, (span, length) in enumerate(zip(self.image, self.grid.shape)):
            lines = np.moveaxis(
                result[(slice(None),) * (axis + 1) + self.image[axis + 1 :]], axis, 0
            )
            seen = span.stop - span.start
            places = np.arange(length - seen)
            share = np.sin(np.pi / 2 * (places + 0.5) / max(length - seen, 1)).astype("f4") ** 2
            inward = np.minimum(places, seen - 1)
            leaving, entering = lines[span.stop - 1 - inward], lines[span.start + inward[::-1]]
            entering -= leaving
            entering *= share.reshape(-1, *[1] * (result.ndim - 1))
            lines[(span.stop + places) % length] = np.add(entering, leaving, out=entering)
        return result


def canvas_for(psf: PSF, image: Grid, margin: Array, width: Array, dtype: type) -> Canvas:
    """Return the canvas around an image."""
    shape = padded_shape(image.shape, margin)
    box = tuple(slice((n - seen) // 2, (n + seen) // 2) for n, seen in zip(shape, image.shape))
    return Canvas(psf, Grid(shape, image.voxel_size), box, width, dtype)
