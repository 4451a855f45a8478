"""Convolution with any sampled kernel, by the FFT."""

from collections.abc import Iterable

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, finite, grid_shape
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
        dims, samples = grid_shape(shape), finite("kernel", kernel)
        if samples.ndim != len(dims) or not samples.size:
            raise InputError(
                f"kernel has shape {samples.shape}, but the image has {len(dims)} axes"
            )
        super().__init__(dims, dims, dtype)
        padded = tuple(
            n if periodic else scipy.fft.next_fast_len(n + taps // 2, real=True)
            for n, taps in zip(dims, samples.shape)
        )
        wrapped = np.zeros(padded)
        offsets = [(np.arange(taps) - taps // 2) % n for n, taps in zip(padded, samples.shape)]
        np.add.at(wrapped, np.ix_(*offsets), samples)
        self._basis = FourierBasis(padded)
        self._spectrum = self._basis.forward(wrapped)
        self.structure = Structure("fft", spectrum=self._spectrum) if periodic else None

    def apply(self, x: Array) -> Array:
        return self._filter(x, self._spectrum)

    def apply_adjoint(self, y: Array) -> Array:
        return self._filter(y, self._spectrum.conj())

    def _filter(self, image: Array, spectrum: Array) -> Array:
        padding = [(0, full - n) for full, n in zip(self._basis.shape, self.dims)]
        coefficients = self._basis.forward(np.pad(image, padding))
        coefficients *= spectrum
        return self._basis.inverse(coefficients)[tuple(slice(n) for n in self.dims)]
