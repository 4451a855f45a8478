"""Forward differences along every axis."""

import math
from collections.abc import Iterable
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, grid_shape, per_axis, positive
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.bases import FourierBasis, Structure


class Differences(ShapedOperator):
    """The discrete gradient, of shape ``(len(shape), *shape)``; total variation is its L21 norm.

    It equals PyLops' ``Gradient(kind="forward")`` with fewer temporaries, and can be periodic.

    Parameters
    ----------
    shape
        The image's shape, of 1 to 3 axes.
    spacing
        The distance between voxels: one number, or one for each axis.
    periodic
        Let the last difference of an axis wrap around, as an FFT x-step needs. Otherwise it is 0.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        *,
        spacing: ArrayLike = 1.0,
        periodic: bool = False,
        dtype: DTypeLike = np.float64,
    ) -> None:
        dims = grid_shape(shape)
        super().__init__(dims, (len(dims), *dims), dtype)
        self.spacing = per_axis("spacing", positive("spacing", spacing), len(dims)).tolist()
        self.periodic = periodic

    @property
    def structure(self) -> Structure:
        """The eigenvalues of ``AᵀA``, in the Fourier basis if periodic and else in the DCT's."""
        counts = FourierBasis(self.dims).spectrum_shape if self.periodic else self.dims
        turn = np.pi if self.periodic else np.pi / 2
        parts = [
            (2 * np.sin(turn * np.arange(count) / length) / spacing) ** 2
            for count, length, spacing in zip(counts, self.dims, self.spacing)
        ]
        return Structure("fft" if self.periodic else "dct", gram=reduce(np.add.outer, parts))

    # Along any axis a neighbour is a fixed stride away in the flat array. One long pass over that
    # beats many short rows, and only the first and last planes then need putting right.

    def apply(self, x: Array) -> Array:
        result, flat = np.empty(self.dimsd, x.dtype), x.ravel()
        for axis, spacing in enumerate(self.spacing):
            stride = math.prod(self.dims[axis + 1 :])
            np.subtract(flat[stride:], flat[:-stride], out=result[axis].ravel()[:-stride])
            source, target = x.swapaxes(0, axis), result[axis].swapaxes(0, axis)
            target[-1] = source[0] - source[-1] if self.periodic else 0
            if spacing != 1:
                target /= spacing
        return result

    def apply_adjoint(self, y: Array) -> Array:
        result = np.zeros(self.dims, y.dtype)
        for axis, spacing in enumerate(self.spacing):
            if self.dims[axis] == 1:
                continue
            stride = math.prod(self.dims[axis + 1 :])
            slopes = y[axis] if spacing == 1 else y[axis] / spacing
            source, target = slopes.swapaxes(0, axis), result.swapaxes(0, axis)
            wrapped = source[-1] if self.periodic else 0
            ends = target[0] + wrapped - source[0], target[-1] + source[-2] - wrapped
            inner, flat = result.ravel()[stride:], slopes.ravel()
            inner += flat[:-stride]
            inner -= flat[stride:]
            target[0], target[-1] = ends
        return result
