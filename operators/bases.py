"""Bases in which operators are diagonal, and the record that declares one."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from splitpsf._checks import Array, Shape, one_of
from splitpsf._threads import thread_count
from splitpsf.errors import InputError
from splitpsf.operators.axis_products import AxisProduct, multiply_axis
from splitpsf.operators.pairs import as_complex, as_pairs

# Threads cost more than they save on smaller arrays.
_THREADED_SIZE = 1 << 17


def _prefers_matrix(length: int) -> bool:
    """Say whether a matrix product beats an FFT along an axis of this length."""
    smooth = scipy.fft.next_fast_len(length, real=True) == length
    return length <= (160 if smooth else 600)


def _workers(array: Array) -> int:
    return thread_count() if array.size >= _THREADED_SIZE else 1


@lru_cache(maxsize=32)
def _cosine_matrix(length: int, dtype: np.dtype) -> Array:
    return scipy.fft.dct(np.eye(length), norm="ortho", axis=0).astype(dtype)


class Basis:
    """The standard basis of arrays of one shape. Transforms act on the trailing axes."""

    name = "diagonal"

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.spectrum_shape = shape
        self.axes = tuple(range(-len(shape), 0))

    def forward(self, array: Array) -> Array:
        """Return the coefficients of ``array``, in memory of their own."""
        return array.copy()

    def inverse(self, coefficients: Array) -> Array:
        """Return the array that has these coefficients."""
        return coefficients

    def spend(self, coefficients: Array) -> Array:
        """Return the same, and use up the coefficients if that is faster."""
        return self.inverse(coefficients)


class CosineBasis(Basis):
    """The orthonormal DCT-II, by the faster of a matrix product and an FFT on each axis."""

    name = "dct"

    def forward(self, array: Array) -> Array:
        return self._transform(array, inverse=False)

    def inverse(self, coefficients: Array) -> Array:
        return self._transform(coefficients, inverse=True)

    def _transform(self, array: Array, *, inverse: bool) -> Array:
        matrices = {}
        for axis in self.axes:
            if _prefers_matrix(self.shape[axis]):
                matrix = _cosine_matrix(self.shape[axis], array.dtype)
                matrices[axis] = matrix.T if inverse else matrix
        if len(matrices) == len(self.shape):
            product = AxisProduct(list(matrices.values()))
            parts = [product(part) for part in array.reshape(-1, *self.shape)]
            return (parts[0] if len(parts) == 1 else np.stack(parts)).reshape(array.shape)
        for axis, matrix in matrices.items():
            array = multiply_axis(matrix, array, axis)
        if long_axes := [axis for axis in self.axes if axis not in matrices]:
            transform = scipy.fft.idctn if inverse else scipy.fft.dctn
            array = transform(array, axes=long_axes, norm="ortho", workers=_workers(array))
        return array


class FourierBasis(Basis):
    """The discrete Fourier transform of real arrays, as ``rfftn`` lays it out."""

    name = "fft"

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.spectrum_shape = (*shape[:-1], shape[-1] // 2 + 1)

    def forward(self, array: Array) -> Array:
        if array.size < _THREADED_SIZE or len(self.axes) == 1:
            return scipy.fft.rfftn(array, axes=self.axes)
        # In place, the other axes take a tenth less time.
        half = scipy.fft.rfft(array, workers=_workers(array))
        return scipy.fft.fftn(half, None, self.axes[-2::-1], None, True, _workers(array))

    def inverse(self, coefficients: Array) -> Array:
        return scipy.fft.irfftn(coefficients, self.shape, self.axes, workers=_workers(coefficients))

    def spend(self, coefficients: Array) -> Array:
        # A transform of all axes at once would copy the coefficients first.
        workers = _workers(coefficients)
        if others := self.axes[:-1]:
            coefficients = scipy.fft.ifftn(coefficients, None, others, None, True, workers)
        return scipy.fft.irfft(coefficients, self.shape[-1], workers=workers)


class PairedBasis(Basis):
    """One of the other bases for complex arrays, which come as real pairs on a last axis."""

    def __init__(self, name: str, grid: Shape) -> None:
        super().__init__(grid)
        self.name, self.shape = name, (*grid, 2)

    def forward(self, array: Array) -> Array:
        values = as_complex(array)[..., 0]
        if self.name == "diagonal":
            return values.copy()
        transform = scipy.fft.fftn if self.name == "fft" else scipy.fft.dctn
        return transform(values, axes=self.axes, norm="ortho", workers=_workers(array))

    def inverse(self, coefficients: Array) -> Array:
        if self.name != "diagonal":
            transform = scipy.fft.ifftn if self.name == "fft" else scipy.fft.idctn
            workers = _workers(coefficients)
            coefficients = transform(coefficients, axes=self.axes, norm="ortho", workers=workers)
        return as_pairs(coefficients[..., None])


BASES = {basis.name: basis for basis in (Basis, CosineBasis, FourierBasis)}


@dataclass(frozen=True, eq=False)
class Structure:
    """The claim that an operator A is diagonal in a basis. The engine checks it before use.

    Attributes
    ----------
    basis
        ``"diagonal"``, ``"dct"`` (orthonormal DCT-II) or ``"fft"`` (laid out as ``rfftn`` does).
    spectrum
        The eigenvalues of A. With one more leading axis, those of the blocks of ``[A₁ … Aₖ]``.
    gram
        The eigenvalues of AᵀA, for an operator that is not diagonal itself.
    """

    basis: str
    _: KW_ONLY
    spectrum: Array | None = None
    gram: Array | None = None

    def __post_init__(self) -> None:
        one_of("basis", self.basis, BASES)
        if (self.spectrum is None) == (self.gram is None):
            raise InputError("a Structure needs exactly one of spectrum and gram")
