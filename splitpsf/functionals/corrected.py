"""PyProximal's functionals whose prox misses the minimiser, each with a prox that finds it."""

import numpy as np
import pyproximal

from splitpsf._checks import Array, positive


def _best(candidates: list[Array], costs: list[Array], x: Array) -> Array:
    """Choose, entry by entry, the magnitude of lowest cost, and give it the sign of ``x``."""
    return (np.sign(x) * np.choose(np.argmin(costs, axis=0), candidates)).astype(x.dtype)


class Huber(pyproximal.Huber):
    """``x²/(2 alpha)`` up to ``|x| = alpha`` and ``|x| − alpha/2`` beyond, summed."""

    def __call__(self, x: Array) -> float:
        return super().__call__(np.abs(x))

    def grad(self, x: Array) -> Array:
        return x / np.maximum(np.abs(x), self.alpha)

    def prox(self, x: Array, tau: float) -> Array:
        """Return the minimiser of ``tau·f + ½‖· − x‖²``."""
        positive("tau", tau)
        return x - tau * (x / np.maximum(np.abs(x), self.alpha + tau))


class Log1(pyproximal.Log1):
    """``sigma · log(|x| + delta)``, summed. It is not convex."""

    def elementwise(self, x: Array) -> Array:
        """Return the penalty of each entry."""
        return self.sigma * np.log(np.abs(x) + self.delta)

    def prox(self, x: Array, tau: float) -> Array:
        """Return the minimiser of ``tau·f + ½‖· − x‖²``."""
        positive("tau", tau)
        size = np.abs(x)
        root = np.sqrt(np.maximum((size + self.delta) ** 2 - 4 * self.sigma * tau, 0))
        candidates = [np.zeros_like(size), np.maximum((size - self.delta + root) / 2, 0)]
        costs = [tau * self.elementwise(c) + (c - size) ** 2 / 2 for c in candidates]
        return _best(candidates, costs, x)


class SCAD(pyproximal.SCAD):
    """The smoothly clipped absolute deviation of Fan and Li (2001). It is not convex."""

    def prox(self, x: Array, tau: float) -> Array:
        """Return the minimiser of ``tau·f + ½‖· − x‖²``."""
        positive("tau", tau)
        size, knee, end = np.abs(x), self.sigma, self.a * self.sigma
        candidates = [np.clip(size - tau * knee, 0, knee), np.maximum(size, end)]
        # For longer steps the middle piece is concave, so its minimum is at one of its ends.
        if tau < self.a - 1:
            middle = ((self.a - 1) * size - tau * end) / (self.a - 1 - tau)
            candidates.append(np.clip(middle, knee, end))
        costs = [tau * self.elementwise(c) + (c - size) ** 2 / 2 for c in candidates]
        return _best(candidates, costs, x)


class L0(pyproximal.L0):
    """``sigma`` for each entry that is not zero. It is not convex."""

    def __call__(self, x: Array) -> float:
        return float(np.sum(self.sigma * (x != 0)))

    def prox(self, x: Array, tau: float) -> Array:
        return np.where(np.abs(x) ** 2 > 2 * tau * self.sigma, x, 0)


class L10Ball(pyproximal.L10Ball):
    """At most ``radius`` groups that are not zero. Projecting keeps the longest ones."""

    def prox(self, x: Array, tau: float) -> Array:
        groups = x.reshape(self.ndim, -1).copy()
        groups[:, np.argsort(-np.linalg.norm(groups, axis=0))[int(self.radius) :]] = 0
        return groups.ravel()


class QuadraticEnvelopeCard(pyproximal.QuadraticEnvelopeCard):
    """The quadratic envelope of ``mu`` times the count of entries. It is not convex."""

    def prox(self, x: Array, tau: float) -> Array:
        if tau < 1:
            return super().prox(x, tau)
        return np.where(np.abs(x) ** 2 > 2 * tau * self.mu, x, 0)


class RelaxedMumfordShah(pyproximal.RelaxedMumfordShah):
    """``min(sigma x², kappa)``, summed: the function to which PyProximal's prox belongs."""

    def __call__(self, x: Array) -> float:
        return float(np.minimum(self.sigma * np.abs(x) ** 2, self.kappa).sum())
