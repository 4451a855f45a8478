"""PyProximal's functionals whose prox misses the minimiser, each with a prox that finds it."""

import numpy as np
import pyproximal

from splitpsf._checks import Array, positive


def _best(candidates: list[Array], costs: list[Array], x: Array) -> Array:
    """Choose, entry by entry, the magnitude of lowest cost, and give it the sign of ``x``."""
    return (np.sign(x) * np.choose(np.argmin(costs, axis=0), candidates)).astype(x.dtype)


class Huber(pyproximal.Huber):
    """``x²/(2 alpha)`` up to ``|x| = alpha`` and ``|x| − alpha/2`` beyond, summed."""

    def prox(self, x: Array, tau: float) -> Array:
        positive("tau", tau)
        return x - tau * np.clip(x / (self.alpha + tau), -1, 1)


class Log1(pyproximal.Log1):
    """``sigma · log(|x| + delta)``, summed. It is not convex."""

    def elementwise(self, x: Array) -> Array:
        return self.sigma * np.log(np.abs(x) + self.delta)

    def prox(self, x: Array, tau: float) -> Array:
        positive("tau", tau)
        size = np.abs(x)
        root = np.sqrt(np.maximum((size + self.delta) ** 2 - 4 * self.sigma * tau, 0))
        candidates = [np.zeros_like(size), np.maximum((size - self.delta + root) / 2, 0)]
        costs = [tau * self.elementwise(c) + (c - size) ** 2 / 2 for c in candidates]
        return _best(candidates, costs, x)


class SCAD(pyproximal.SCAD):
    """The smoothly clipped absolute deviation of Fan and Li (2001). It is not convex."""

    def prox(self, x: Array, tau: float) -> Array:
        positive("tau", tau)
        size, knee, end = np.abs(x), self.sigma, self.a * self.sigma
        candidates = [np.clip(size - tau * knee, 0, knee), np.maximum(size, end)]
        # For longer steps the middle piece is concave, so its minimum is at one of its ends.
        if tau < self.a - 1:
            middle = ((self.a - 1) * size - tau * end) / (self.a - 1 - tau)
            candidates.append(np.clip(middle, knee, end))
        costs = [tau * self.elementwise(c) + (c - size) ** 2 / 2 for c in candidates]
        return _best(candidates, costs, x)
