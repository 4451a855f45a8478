"""Faster equals of the two library parts that make up total variation."""

import numpy as np
import pylops
import pyproximal

from splitpsf._checks import Array
from splitpsf.operators import Differences


class _L21(pyproximal.L21):
    def _lengths(self, x: Array) -> Array:
        groups = x.reshape(self.ndim, -1)
        squares = np.einsum("ij,ij->j", groups, groups)
        return np.sqrt(squares, out=squares)

    def __call__(self, x: Array) -> float:
        return self.sigma * float(self._lengths(x).sum(dtype=np.float64))

    def prox(self, x: Array, tau: float) -> Array:
        threshold, kept = max(tau * self.sigma, np.finfo(x.dtype).tiny), self._lengths(x)
        np.maximum(kept, threshold, out=kept)
        np.divide(-threshold, kept, out=kept)
        kept += 1
        return (x.reshape(self.ndim, -1) * kept).ravel()


def faster_functional(functional: pyproximal.ProxOperator) -> pyproximal.ProxOperator:
    """Return the functional, or an equal one that makes fewer passes over memory."""
    if type(functional) is pyproximal.L21 and np.ndim(functional.sigma) == 0:
        return _L21(functional.ndim, float(functional.sigma))
    return functional


def faster_operator(operator: pylops.LinearOperator | None) -> pylops.LinearOperator | None:
    """Return the operator, or an equal one that makes fewer passes over memory."""
    if (
        isinstance(operator, pylops.Gradient)
        and type(operator) is pylops.Gradient
        and operator.kind == "forward"
        and len(operator.dims) <= 3
        and min(operator.sampling) > 0
        and operator.dtype in (np.float32, np.float64)
    ):
        return Differences(operator.dims, spacing=operator.sampling, dtype=operator.dtype)
    return operator
