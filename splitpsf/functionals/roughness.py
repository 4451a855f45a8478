"""A penalty on roughness relative to brightness."""

import numpy as np
from numpy.typing import ArrayLike
from pyproximal import ProxOperator

from splitpsf._checks import Array, non_negative, positive_number, working_type
from splitpsf._threads import blockwise

_MOST_ROUNDS = 40


def _level(aim: Array, bend: Array, t: Array) -> Array:
    """Solve ``(x − aim) (x + t)² = t bend² / 2`` for x ≥ 0, by Newton's steps from above."""
    low, size = np.maximum(aim, 0), np.abs(bend)
    with np.errstate(over="ignore"):
        x = low + np.minimum(t * (size / (low + t)) ** 2 / 2, np.sqrt(size * np.sqrt(size * t)))
    for _ in range(_MOST_ROUNDS):
        total, rise = x + t, x - aim
        move = (rise - t * (bend / total) ** 2 / 2) * (total / (total + 2 * rise))
        move = np.minimum(move, x - low)
        x -= move
        if np.all(np.abs(move) <= np.sqrt(np.finfo(x.dtype).eps) * total):
            break
    return x


class Roughness(ProxOperator):
    """``Σ weight y² / 2x + slope x`` of levels x ≥ 0, followed by as many derivatives y.

    With the gradient for y this is the roughness of Good and Gaskins (1971). As the perspective of
    a square it is convex. Where x is 0, so must y be.
    """

    def __init__(self, weight: float, slope: ArrayLike = 0.0) -> None:
        super().__init__(None, False)
        self.weight = positive_number("weight", weight)
        self._slope = non_negative("slope", slope, working_type(slope)).squeeze()
        self._slope = self._slope.ravel() if self._slope.ndim else self._slope

    @property
    def slope(self) -> Array:
        return self._slope

    def __call__(self, x: Array) -> float:
        level, bend = np.reshape(x, (2, -1))
        if level.min() < 0 or bend[level == 0].any():
            return np.inf
        ratio = np.divide(bend, level, out=np.zeros_like(bend), where=level > 0)
        return float(np.sum(self.weight / 2 * ratio * bend + self.slope * level, dtype=float))

    def prox(self, x: Array, tau: float) -> Array:
        level, bend = np.reshape(x, (2, -1))
        t = x.dtype.type(tau * self.weight) + np.finfo(x.dtype).tiny
        found = blockwise(_level, (level - tau * self.slope).astype(x.dtype, copy=False), bend, t)
        return np.concatenate([found, bend * (found / (found + t))]).reshape(np.shape(x))
