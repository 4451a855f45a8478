"""A quadratic in a matrix, with one curvature for its rows and one for its columns."""

import numpy as np
from pyproximal import ProxOperator

from splitpsf._checks import Array


class KroneckerQuadratic(ProxOperator):
    """``½ ⟨X, rows X columns⟩ − ⟨pull, X⟩ + constant``, for positive semi-definite matrices.

    The constant makes its least value 0, so ``pull`` must lie in the quadratic's range.
    """

    def __init__(self, rows: Array, columns: Array, pull: Array) -> None:
        super().__init__(None, False)
        (down, self._left), (across, self._right) = np.linalg.eigh(rows), np.linalg.eigh(columns)
        self._curvature = np.outer(np.maximum(down, 0), np.maximum(across, 0))
        seen = self._curvature > np.finfo(float).eps * self._curvature.max()
        self._best = np.where(seen, self._turned(pull) / np.where(seen, self._curvature, 1), 0)

    def __call__(self, x: Array) -> float:
        return float(np.sum(self._curvature * (self._turned(x) - self._best) ** 2) / 2)

    def prox(self, x: Array, tau: float) -> Array:
        moved = self._best + (self._turned(x) - self._best) / (1 + tau * self._curvature)
        return (self._left @ moved @ self._right.T).ravel()

    def _turned(self, x: Array) -> Array:
        return self._left.T @ x.reshape(self._curvature.shape) @ self._right
