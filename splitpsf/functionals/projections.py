"""PyProximal's projections by bisection, done by sorting so that they are exact at any scale."""

import numpy as np
import pyproximal

from splitpsf._checks import Array

# ``pyproximal.Simplex`` is a function, and this is the class of what it returns.
TheirSimplex: type = type(pyproximal.Simplex(1, 1.0))


def _onto_simplex(x: Array, radius: float) -> Array:
    """Project along the last axis on ``x ≥ 0, Σ x = radius`` (Held, Wolfe and Crowder 1974)."""
    # Measured from the largest entry, a radius far smaller than x is not lost to rounding.
    x = x - x.max(axis=-1, keepdims=True)
    sums = np.cumsum(-np.sort(-x), axis=-1, dtype=np.float64)
    level = np.max((sums - radius) / np.arange(1, x.shape[-1] + 1), axis=-1, keepdims=True)
    return np.maximum(x - level, 0).astype(x.dtype, copy=False)


def _onto_ball(x: Array, radius: float) -> Array:
    sizes = np.abs(x)
    return x if sizes.sum() <= radius else np.sign(x) * _onto_simplex(sizes, radius)


class Simplex(TheirSimplex):
    """Entries that are not negative and sum to ``radius``, in all or along ``axis`` of ``dims``."""

    def prox(self, x: Array, tau: float) -> Array:
        if self.dims is None:
            return _onto_simplex(x.ravel(), self.radius)
        rows = x.reshape(self.dims).swapaxes(self.axis, -1)
        return _onto_simplex(rows, self.radius).swapaxes(self.axis, -1).ravel()


class L1Ball(pyproximal.L1Ball):
    """``‖x‖₁ ≤ radius``."""

    def prox(self, x: Array, tau: float) -> Array:
        return _onto_ball(x.ravel(), self.radius)


class NuclearBall(pyproximal.NuclearBall):
    """Singular values that sum to at most ``radius``."""

    def prox(self, x: Array, tau: float) -> Array:
        left, values, right = np.linalg.svd(x.reshape(self.dims), full_matrices=False)
        return (left * _onto_ball(values, self.radius) @ right).ravel()
