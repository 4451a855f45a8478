"""Operators that combine each voxel with a few of its neighbours."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import DTypeLike

from splitpsf._checks import Array, Shape
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.bases import FourierBasis, Structure

# The component of the image, the neighbour's offset, and its factor.
Tap = tuple[int, Shape, float]


class Stencil(ShapedOperator):
    """``image[component][i] = Σ factor · x[i + offset]`` over the taps, wrapping at the edges."""

    periodic = True

    def __init__(self, shape: Shape, taps: Iterable[Tap], dtype: DTypeLike = np.float64) -> None:
        self.taps = list(taps)
        super().__init__(shape, (1 + max(tap[0] for tap in self.taps), *shape), dtype)
        self._axes = tuple(range(len(shape)))

    def apply(self, x: Array) -> Array:
        result = np.zeros(self.dimsd, x.dtype)
        for component, offset, factor in self.taps:
            result[component] += factor * np.roll(x, np.negative(offset), self._axes)
        return result

    def apply_adjoint(self, y: Array) -> Array:
        result = np.zeros(self.dims, y.dtype)
        for component, offset, factor in self.taps:
            result += factor * np.roll(y[component], offset, self._axes)
        return result


class Laplacian(Stencil):
    """The sum of the second differences, times a ``factor``.

    With ``stacked`` the image has two components: x itself, and that sum.
    """

    def __init__(
        self,
        shape: Shape,
        spacing: Sequence[float],
        *,
        factor: float = 1.0,
        stacked: bool = False,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self.shares = [(n > 1) * factor / each**2 for n, each in zip(shape, spacing)]
        self.stacked, units, here = stacked, np.eye(len(shape), dtype=int), (0,) * len(shape)
        taps = [(0, here, 1.0)] * stacked + [(int(stacked), here, -2 * sum(self.shares))]
        for unit, share in zip(units, self.shares):
            taps += [(int(stacked), tuple(way * unit), share) for way in (-1, 1) if share]
        super().__init__(shape, taps, dtype)

    def eigenvalues(self, dtype: DTypeLike = np.float64) -> Array:
        """Return those of minus the sum, laid out as ``rfftn`` does."""
        counts = FourierBasis(self.dims).spectrum_shape
        parts = (
            (4 * share * np.sin(np.pi * np.arange(count) / length) ** 2).astype(dtype)
            for count, length, share in zip(counts, self.dims, self.shares)
        )
        return reduce(np.add.outer, parts)

    @property
    def structure(self) -> Structure:
        gram = self.eigenvalues(self.dtype)
        gram *= gram
        gram += self.stacked
        return Structure("fft", gram=gram)
