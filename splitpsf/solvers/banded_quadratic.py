"""Minimise a quadratic with a sparse, banded Hessian over the positive orthant."""

import numpy as np
import scipy.linalg
import scipy.sparse

from splitpsf._checks import Array

# So many gradient steps cost about one factorisation. The rounds only guard against cycles.
_GRADIENT_STEPS, _BOLD_ROUNDS, _SAFE_ROUNDS = 60, 8, 40


class BandedQuadratic:
    """The model ``g·(x − w) + ½ (x − w)ᵀ H (x − w)``, with H given on the pairs i ≤ j."""

    def __init__(self, pairs: Array, entries: Array, gradient: Array, weights: Array) -> None:
        self.pairs, self.entries, self.weights = pairs, entries, weights
        i, j = pairs
        halved = np.where(i == j, entries / 2, entries)
        both = np.tile(halved, 2), (np.concatenate([i, j]), np.concatenate([j, i]))
        self.hessian = scipy.sparse.coo_array(both, shape=(len(weights),) * 2).tocsr()
        self.gradient = gradient
        self.right = self.hessian @ weights - gradient

    def value(self, x: Array) -> float:
        step = x - self.weights
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def minimise(self, *, exact: bool) -> Array:
        """Return a point x ≥ 0 that is no worse than w, and is often the minimiser.

        Raises ``LinAlgError`` if H is not positive definite on the weights that stay positive.
        """
        start = self._by_gradient_steps()
        if not exact:
            return start
        # Dropping every weight that turns negative nearly always works, in two or three rounds.
        free = start > 0
        for _ in range(_BOLD_ROUNDS):
            x = self._on_face(free)
            if x.min() >= 0:
                if self.value(x) <= self.value(start):
                    return x
                break
            free = x > 0
        return self._by_projected_searches(start)

    def _by_gradient_steps(self) -> Array:
        """Run accelerated projected gradient steps, which find most of the zeros cheaply."""
        root = np.sqrt(self.hessian.diagonal())
        # No entry of H is negative, so these scaled row sums make a diagonal that dominates it.
        steps = 1 / (self.hessian @ (1 / root) * root)
        x = ahead = self.weights
        for count in range(_GRADIENT_STEPS):
            previous, x = x, np.maximum(ahead - steps * (self.hessian @ ahead - self.right), 0)
            ahead = x + count / (count + 3) * (x - previous)
        return x if self.value(x) <= 0 else self.weights

    def _by_projected_searches(self, x: Array) -> Array:
        """Walk towards each face's minimiser as far as pays; the value never rises."""
        for _ in range(_SAFE_ROUNDS):
            target = self._on_face(x > 0)
            if target.min() >= 0:
                return target
            blocked = np.flatnonzero(target < 0)
            reach = x[blocked] / (x - target)[blocked]
            lengths = np.geomspace(max(reach.min(), 1e-12), 1, 6)
            trials = [np.maximum(x + length * (target - x), 0) for length in lengths]
            trials[0][blocked[reach.argmin()]] = 0
            x = min(trials, key=self.value)
        return x

    def _on_face(self, free: Array) -> Array:
        x = np.zeros(len(free))
        if free.any():
            kept = free[self.pairs[0]] & free[self.pairs[1]]
            first, second = (np.cumsum(free) - 1)[self.pairs[:, kept]]
            band = np.zeros(((second - first).max() + 1, np.count_nonzero(free)), order="F")
            band[second - first, first] = self.entries[kept]
            factor = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)
            x[free] = scipy.linalg.cho_solve_banded((factor, True), self.right[free], False, False)
        return x
