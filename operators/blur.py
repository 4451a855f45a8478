"""Gaussian blurs with reflexive boundaries, which the DCT-II diagonalises."""

import math
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, grid_shape, per_axis, positive
from splitpsf.errors import InputError
from splitpsf.operators.axis_products import AxisProduct
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.bases import CosineBasis, Structure
from splitpsf.operators.separable import REACH

_LONGEST_AXIS, _WIDEST_BAND = 1024, 250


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
        return self._eigenvalues.astype(self.dtype, copy=False)

    @cached_property
    def _eigenvalues(self) -> Array:
        """In double precision, which a float32 problem falls back on for a tight tolerance."""
        return reduce(np.multiply.outer, [scipy.fft.rfft(taps).real[:-1] for taps in self._taps])

    @property
    def structure(self) -> Structure:
        """What the engine needs for a DCT x-step."""
        # Given only the Gram matrix's eigenvalues, the engine applies the blur by its own product.
        if self._banded is not None:
            return Structure("dct", gram=self._eigenvalues**2)
        return Structure("dct", spectrum=self._eigenvalues)

    @cached_property
    def _matrices(self) -> list[Array]:
        """For each axis, a Toeplitz matrix plus the Hankel matrix of the mirror images."""
        return [
            scipy.linalg.toeplitz(taps[:n]) + scipy.linalg.hankel(taps[1 : n + 1], taps[n:])
            for n, taps in zip(self.dims, self._taps)
        ]

    @cached_property
    def _banded(self) -> AxisProduct | None:
        """The product by banded matrices, where that is cheaper than two transforms."""
        if (
            max(self.dims) > _LONGEST_AXIS
            or np.minimum(2 * REACH * self.sigma, self.dims).max() > _WIDEST_BAND
        ):
            return None
        return AxisProduct(self._matrices)

    def apply(self, x: Array) -> Array:
        if self._banded is not None:
            return self._banded(x)
        basis = CosineBasis(self.dims)
        coefficients = basis.forward(x)
        coefficients *= self.spectrum if x.dtype == self.dtype else self._eigenvalues
        return basis.inverse(coefficients)

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)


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
        self.lattice = [np.arange(length, dtype=float) for length in image]
        super().__init__((len(self.blurs), *image), image, dtype)

    @property
    def structure(self) -> Structure:
        """What the engine needs for a DCT x-step."""
        if len(self.blurs) == 1:
            return self.blurs[0].structure
        return Structure("dct", spectrum=np.stack([blur._eigenvalues for blur in self.blurs]))

    @property
    def factors(self) -> list[list[Array]]:
        """For each size and axis, the matrix whose rows are the kernels' factors."""
        return [blur._matrices for blur in self.blurs]

    def apply(self, x: Array) -> Array:
        return reduce(np.add, (blur.apply(part) for blur, part in zip(self.blurs, x)))

    def apply_adjoint(self, y: Array) -> Array:
        parts = [blur.apply(y) for blur in self.blurs]
        return np.stack(parts) if len(parts) > 1 else parts[0][None]
