"""A penalty on roughness relative to brightness."""

import numpy as np
from numpy.typing import ArrayLike
from pyproximal import ProxOperator

from splitpsf._checks import Array, non_negative, positive_number, working_type
from splitpsf._threads import blockwise

# Halley's steps halve a far guess, and cube a near one's error. Three are the rule.
_MOST_ROUNDS = 40


def _level(aim: Array, bend: Array, t: Array) -> Array:
    """Solve ``(x − aim) (x + t)² = t bend² / 2`` for x ≥ 0, by Halley's steps from upper bounds."""
    low, size = np.maximum(aim, 0), np.abs(bend)
    with np.errstate(all="ignore"):
        x = low + np.minimum(t * (size / (low + t)) ** 2 / 2, np.sqrt(size * np.sqrt(size * t)))
        x = np.where(aim < 0, np.clip(size * np.sqrt(t / (-2 * aim)) - t, 0, x), x)
        for _ in range(_MOST_ROUNDS):
            rise, inverse = x - aim, 1 / (x + t)
            share, misfit = rise * inverse, rise - t * (bend * inverse) ** 2 / 2
            slant = 1 + 2 * share
            move = misfit * slant / (slant**2 - misfit * inverse * (2 + share))
            move = np.where(x > 0, np.minimum(move, x - low), 0)
            x -= move
            if np.all(np.abs(move) * inverse <= np.finfo(x.dtype).eps ** (1 / 3)):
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
        slopes = non_negative("slope", slope, working_type(slope))
        self._slope = slopes.ravel() if slopes.ndim else slopes

    @property
    def slope(self) -> Array:
        """No public attribute: the engine would take its length for the argument's."""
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
