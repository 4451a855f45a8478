"""Gaussian blurs with reflexive boundaries, which the DCT-II diagonalises."""

import math
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, grid_shape, per_axis, positive
from splitpsf.errors import InputError
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.bases import CosineBasis, Structure, prefers_matrix
from splitpsf.operators.separable import REACH, multiply_axes


def _periodic_taps(length: int, sigma: float) -> Array:
    """Fold the sampled, unit-sum Gaussian onto the period of a mirrored axis."""
    # At four axis lengths the folded kernel is flat to rounding, so a wider one is the same.
    sigma = min(sigma, 4.0 * length)
    offsets = np.arange(-math.floor(REACH * sigma), math.floor(REACH * sigma) + 1)
    taps = np.exp(-0.5 * (offsets / sigma) ** 2)
    return np.bincount(offsets % (2 * length), taps / taps.sum(), minlength=2 * length)


def kernel_sizes(sigmas: Iterable[ArrayLike], ndim: int) -> Array:
    """Return the widths of each kernel size as the rows of an array."""
    if not isinstance(sigmas, Iterable):
        raise InputError("sigmas must be a list with one tuple of widths for each kernel size")
    sizes = [positive("sigmas", sigma) for sigma in sigmas]
    if not sizes:
        raise InputError("sigmas is empty: give one tuple of widths for each kernel size")
    if ndim > 1 and any(size.ndim == 0 for size in sizes):
        raise InputError(
            f"sigmas must hold one tuple of {ndim} widths for each kernel size, such as "
            f"[{(1.5,) * ndim}], not bare numbers"
        )
    return np.array([per_axis("each entry of sigmas", size, ndim) for size in sizes])


class GaussianBlur(ShapedOperator):
    """Blur by a Gaussian sampled at voxel centres and scaled to sum 1.

    Boundaries are reflexive about the half sample, so the operator is symmetric, keeps the sum
    of an image, and equals ``idctn(spectrum * dctn(x))`` with the orthonormal DCT-II.

    Parameters
    ----------
    shape
        The image's shape, of 1 to 3 axes.
    sigma
        The standard deviation in voxels: one number, or one for each axis.
    """

    def __init__(
        self, shape: int | Iterable[int], sigma: ArrayLike, *, dtype: DTypeLike = np.float64
    ) -> None:
        dims = grid_shape(shape)
        super().__init__(dims, dims, dtype)
        self.sigma = per_axis("sigma", positive("sigma", sigma), len(dims))
        self._taps = [_periodic_taps(length, width) for length, width in zip(dims, self.sigma)]

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues, in the image's shape."""
        per_axis_spectra = [scipy.fft.rfft(taps).real[:-1] for taps in self._taps]
        return reduce(np.multiply.outer, per_axis_spectra).astype(self.dtype)

    @property
    def structure(self) -> Structure:
        return Structure("dct", spectrum=self.spectrum)

    def factors(self, axis: int, positions: Array) -> Array:
        """Return, one a row, the blurred unit impulses at these voxels of an axis."""
        taps, voxels = self._taps[axis], np.arange(self.dims[axis])
        return taps[voxels - positions[:, None]] + taps[voxels + positions[:, None] + 1]

    @cached_property
    def _matrices(self) -> list[Array] | None:
        # The matrix costs one product an axis where the transform costs two.
        if all(prefers_matrix(-(-length // 2)) for length in self.dims):
            return [self.factors(axis, np.arange(length)) for axis, length in enumerate(self.dims)]
        return None

    def apply(self, x: Array) -> Array:
        if self._matrices is not None:
            return multiply_axes([matrix.astype(x.dtype, copy=False) for matrix in self._matrices], x)
        basis = CosineBasis(self.dims)
        coefficients = basis.forward(x)
        coefficients *= self.spectrum
        return basis.inverse(coefficients)

    apply_adjoint = apply


class GaussianDictionary(ShapedOperator):
    """The sum ``Σₖ Kₖ wₖ`` of one Gaussian blur for each kernel size.

    The input has the shape ``(len(sigmas), *shape)``: a weight for each size at each voxel.

    Parameters
    ----------
    shape
        The image's shape, of 1 to 3 axes.
    sigmas
        One tuple of per-axis standard deviations, in voxels, for each kernel size.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        sigmas: Iterable[ArrayLike],
        *,
        dtype: DTypeLike = np.float64,
    ) -> None:
        image = grid_shape(shape)
        self.sigmas = kernel_sizes(sigmas, len(image))
        self.blurs = [GaussianBlur(image, sigma, dtype=dtype) for sigma in self.sigmas]
        super().__init__((len(self.blurs), *image), image, dtype)

    @property
    def structure(self) -> Structure:
        return Structure("dct", spectrum=np.stack([blur.spectrum for blur in self.blurs]))

    def factors(self, size: int, axis: int, positions: Array) -> Array:
        """Return, one a row, the factors on an axis of the kernels at these indices."""
        return self.blurs[size].factors(axis, positions)

    def apply(self, x: Array) -> Array:
        return reduce(np.add, (blur.apply(part) for blur, part in zip(self.blurs, x)))

    def apply_adjoint(self, y: Array) -> Array:
        parts = [blur.apply(y) for blur in self.blurs]
        return np.stack(parts) if len(parts) > 1 else parts[0][None]
