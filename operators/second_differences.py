"""The symmetrised gradient of a vector field, and the Hessian of an image.

Both give the d diagonal entries of a symmetric matrix at each voxel, and then those above it times
√2, so that the length of that vector is the matrix's Frobenius norm.
"""

import itertools
import math

import numpy as np

from splitpsf._checks import Array
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.bases import Structure
from splitpsf.operators.differences import Differences


class Strain(ShapedOperator):
    """``(∂ᵢvⱼ + ∂ⱼvᵢ)/2`` of a field v that lies between the voxels, as ``gradient``'s output does.

    Where the gradient is not periodic, the field is not compared with anything beyond the edges,
    so a constant one has no strain. With ``mirrored`` it is 0 across them, as in a mirror.
    """

    def __init__(self, gradient: Differences, *, mirrored: bool = False) -> None:
        ndim = len(gradient.dims)
        self.spacing, self.periodic, self.mirrored = gradient.spacing, gradient.periodic, mirrored
        self.pairs = list(itertools.combinations(range(ndim), 2))
        super().__init__(gradient.dimsd, (ndim + len(self.pairs), *gradient.dims), gradient.dtype)

    def apply(self, x: Array) -> Array:
        result = np.empty(self.dimsd, x.dtype)
        for i, spacing in enumerate(self.spacing):
            result[i] = _change(x[i], i, 1) / -spacing
        for entry, (i, j) in zip(result[len(x) :], self.pairs):
            entry[...] = _change(x[i], j, -1) / (math.sqrt(2) * self.spacing[j])
            entry += _change(x[j], i, -1) / (math.sqrt(2) * self.spacing[i])
        return self._trimmed(result)

    def apply_adjoint(self, y: Array) -> Array:
        y, result = self._trimmed(y.copy()), np.empty(self.dims, y.dtype)
        for i, spacing in enumerate(self.spacing):
            result[i] = _change(y[i], i, -1) / -spacing
        for entry, (i, j) in zip(y[len(result) :], self.pairs):
            result[i] += _change(entry, j, 1) / (math.sqrt(2) * self.spacing[j])
            result[j] += _change(entry, i, 1) / (math.sqrt(2) * self.spacing[i])
        return result

    def _trimmed(self, entries: Array) -> Array:
        """Zero, in place, the differences that reach across an edge."""
        if self.periodic:
            return entries
        ndim = len(self.spacing)
        for axis in range(0 if self.mirrored else ndim):
            entries[axis].swapaxes(0, axis)[[0, -1]] = 0
        for entry, pair in zip(entries[ndim:], self.pairs):
            for axis in pair:
                entry.swapaxes(0, axis)[-1] = 0
        return entries


def _change(array: Array, axis: int, shift: int) -> Array:
    """Return the change to the next entry for a shift of −1, and to the one before for 1."""
    moved = np.roll(array, shift, axis)
    moved -= array
    return moved


class Hessian(ShapedOperator):
    """All second differences. Its Gram matrix is the square of the gradient's."""

    def __init__(self, gradient: Differences) -> None:
        self.gradient, self.strain = gradient, Strain(gradient, mirrored=True)
        super().__init__(gradient.dims, self.strain.dimsd, gradient.dtype)

    @property
    def structure(self) -> Structure:
        first = self.gradient.structure
        return Structure(first.basis, gram=np.asarray(first.gram) ** 2)

    def apply(self, x: Array) -> Array:
        return self.strain.apply(self.gradient.apply(x))

    def apply_adjoint(self, y: Array) -> Array:
        return self.gradient.apply_adjoint(self.strain.apply_adjoint(y))
