"""Convolution with any sampled kernel, by the FFT."""

from collections.abc import Iterable

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, Shape, finite, grid_shape, working_type
from splitpsf.errors import InputError
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.bases import FourierBasis, Structure


class Convolution(ShapedOperator):
    """Convolve with a kernel whose origin is its voxel ``n // 2``.

    Parameters
    ----------
    shape
        The image's shape, of 1 to 3 axes.
    kernel
        The samples, with as many axes as the image. It may be larger than the image.
    periodic
        Wrap around at the edges, which gives the engine an exact FFT x-step. Otherwise the
        image is taken as zero outside.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        kernel: ArrayLike,
        *,
        periodic: bool = False,
        dtype: DTypeLike = np.float64,
    ) -> None:
        single = np.dtype(dtype) == working_type(kernel) == np.float32
        dims, samples = grid_shape(shape), finite("kernel", kernel, np.float32 if single else float)
        if samples.ndim != len(dims) or not samples.size:
            raise InputError(
                f"kernel has shape {samples.shape}, but the image has {len(dims)} axes"
            )
        super().__init__(dims, dims, dtype)
        padded = tuple(
            n if periodic else scipy.fft.next_fast_len(n + taps // 2, real=True)
            for n, taps in zip(dims, samples.shape)
        )
        wrapped = _wrapped(samples, padded)
        self._basis = FourierBasis(padded)
        self._spectrum = self._basis.forward(wrapped)
        self.structure = Structure("fft", spectrum=self._spectrum) if periodic else None

    def apply(self, x: Array) -> Array:
        return self._filter(x, adjoint=False)

    def apply_adjoint(self, y: Array) -> Array:
        return self._filter(y, adjoint=True)

    def _filter(self, image: Array, *, adjoint: bool) -> Array:
        padding = [(0, full - n) for full, n in zip(self._basis.shape, self.dims)]
        coefficients = self._basis.forward(np.pad(image, padding) if np.any(padding) else image)
        # Conjugating the coefficients twice needs no second spectrum.
        if adjoint:
            np.conjugate(coefficients, out=coefficients)
        # Rounding the spectrum on the way is faster than widening the coefficients.
        np.multiply(coefficients, self._spectrum, out=coefficients, dtype=coefficients.dtype)
        if adjoint:
            np.conjugate(coefficients, out=coefficients)
        return self._basis.spend(coefficients)[tuple(slice(n) for n in self.dims)]


def _wrapped(samples: Array, shape: Shape) -> Array:
    """Return a kernel on a periodic grid, with its origin on the first voxel."""
    origin = [-(taps // 2) for taps in samples.shape]
    for axis, length in enumerate(shape):
        if (turns := -(-samples.shape[axis] // length)) > 1:
            padding = [(0, (a == axis) * (turns * length - n)) for a, n in enumerate(samples.shape)]
            samples = np.sum(np.split(np.pad(samples, padding), turns, axis), axis=0)
    wrapped = np.zeros(shape, samples.dtype)
    wrapped[tuple(map(slice, samples.shape))] = samples
    return np.roll(wrapped, origin, range(len(shape)))
