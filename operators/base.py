"""The part that all our PyLops operators share."""

import numpy as np
from numpy.typing import DTypeLike
from pylops import LinearOperator

from splitpsf._checks import Array, Shape, float_type


class ShapedOperator(LinearOperator):
    """An operator whose ``apply`` and ``apply_adjoint`` see shaped, floating-point arrays.

    The result has the precision of the input; integers take the operator's ``dtype``.
    """

    def __init__(self, dims: Shape, dimsd: Shape, dtype: DTypeLike) -> None:
        super().__init__(dtype=float_type(dtype), dims=dims, dimsd=dimsd, name=type(self).__name__)

    def apply(self, x: Array) -> Array:
        """Return ``A x`` for an x of shape ``dims``. Unlike ``A @ x``, it checks nothing."""
        raise NotImplementedError

    def apply_adjoint(self, y: Array) -> Array:
        """Return ``Aᵀ y`` for a y of shape ``dimsd``. Unlike ``A.H @ y``, it checks nothing."""
        raise NotImplementedError

    def _matvec(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        return self.apply(self._floating(x).reshape(self.dims)).ravel()

    def _rmatvec(self, y: Array) -> Array:
        if np.iscomplexobj(y):
            return self._rmatvec(y.real) + 1j * self._rmatvec(y.imag)
        return self.apply_adjoint(self._floating(y).reshape(self.dimsd)).ravel()

    def _floating(self, array: Array) -> Array:
        return array if array.dtype in (np.float32, np.float64) else array.astype(self.dtype)
