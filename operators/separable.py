"""Sums of separable kernels on a grid."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.operators.axis_products import AxisProduct, multiply_axis, support

# A Gaussian is cut at this many widths, where it is under 1e-12 of its peak. Smaller values
# would only end as denormal numbers, which slow BLAS down.
REACH = 7.5
_CHUNK_KERNELS = 96
_CHUNK_VALUES = 1 << 21


def gaussian_factors(coordinates: Array, centers: Array, sigmas: Array | float) -> Array:
    """Sample one normalised 1-D Gaussian density a row."""
    widths = np.reshape(sigmas, (-1, 1))
    squares = np.square((coordinates - centers[:, None]) / widths)
    values = np.exp(-0.5 * squares, where=squares < REACH**2, out=np.zeros_like(squares))
    values /= math.sqrt(2 * math.pi) * widths
    return values


class SeparableSum:
    """Weighted sums of kernels that are each a product of one factor an axis.

    Kernel ``m`` has the factor ``rows[axis][index[axis][m]]``. Kernels that share rows, as those
    on a lattice do, are scattered into a small array and expanded by one product an axis.
    Others are summed in chunks, each on the box that it reaches, so memory stays bounded.
    """

    def __init__(self, rows: Sequence[Array], index: Sequence[Array]) -> None:
        self.rows, self.index = list(rows), list(index)
        self.shape: Shape = tuple(row.shape[1] for row in rows)
        self._core = tuple(len(row) for row in rows)
        voxels, cells = math.prod(self.shape), math.prod(self._core)
        products = sum(
            math.prod(self.shape[: axis + 1]) * math.prod(self._core[axis:])
            for axis in range(len(rows))
        )
        self._on_lattice = len(rows) == 1 or (
            products <= len(index[0]) * voxels and cells <= max(8 * voxels, _CHUNK_VALUES)
        )

    def expand(self, weights: Array) -> Array:
        """Return the weighted sum of the kernels."""
        if self._on_lattice:
            core = np.zeros(self._core, weights.dtype)
            np.add.at(core, tuple(self.index), weights)
            return AxisProduct([row.T for row in self.rows])(core)
        total = np.zeros(self.shape, weights.dtype)
        for chosen, box, (first, *others) in self._chunks(weights.dtype):
            planes = others[0] * weights[chosen, None]
            if len(others) == 2:
                planes = (planes[:, :, None] * others[1][:, None, :]).reshape(len(chosen), -1)
            part = total[box]
            part += (first.T @ planes).reshape(part.shape)
        return total

    def project(self, image: Array) -> Array:
        """Return the inner product of ``image`` with each kernel."""
        if self._on_lattice:
            core = AxisProduct(self.rows)(image)
            return core[tuple(self.index)]
        products = np.zeros(len(self.index[0]), image.dtype)
        for chosen, box, (first, *others) in self._chunks(image.dtype):
            planes = multiply_axis(first, image[box], 0)
            if len(others) == 2:
                planes = (planes @ others[1][:, :, None])[..., 0]
            products[chosen] = np.einsum("mi,mi->m", planes, others[0])
        return products

    def _chunks(self, dtype: np.dtype) -> Iterator[tuple[Array, tuple[slice, ...], list[Array]]]:
        """Yield kernels of like reach and position, their box, and their factors on it."""
        reach = np.count_nonzero(self.rows[-1], axis=1)[self.index[-1]]
        position = self.rows[0].argmax(axis=1)[self.index[0]]
        order = np.lexsort((position, np.log2(reach + 1).astype(int)))
        size = min(_CHUNK_KERNELS, max(1, _CHUNK_VALUES // math.prod(self.shape[1:])))
        for start in range(0, len(order), size):
            chosen = order[start : start + size]
            factors = [row[index[chosen]] for row, index in zip(self.rows, self.index)]
            box = tuple(support(factor) for factor in factors)
            if all(span.stop for span in box):
                yield chosen, box, [f[:, span].astype(dtype) for f, span in zip(factors, box)]


def gaussian_sum(axes: Sequence[Array], centers: Array, sigmas: Array) -> SeparableSum:
    """Return the sum of Gaussian densities on the tensor grid of the coordinates ``axes``."""
    rows, index = [], []
    for axis, coordinates in enumerate(axes):
        # Complex numbers sort as pairs, and far faster than the rows of a matrix.
        shared, inverse = np.unique(centers[:, axis] + 1j * sigmas[:, axis], return_inverse=True)
        rows.append(gaussian_factors(coordinates, shared.real, shared.imag))
        index.append(inverse)
    return SeparableSum(rows, index)
