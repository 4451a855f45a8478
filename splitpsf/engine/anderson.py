"""Safeguarded Anderson acceleration of ASB (after Zhang, O'Donoghue and Boyd 2020)."""

import math

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.vectors import norm

# The depth that SCS uses. It keeps twice that many vectors, which bounds the size worth serving.
_DEPTH, _LARGEST_SIZE = 10, 2_000_000
# It saves little early on, and its passes over memory cost most on large problems. So it waits
# for these many iterations, or for one for each so many entries.
_SHORTEST_WAIT, _ENTRIES_A_WAIT = 20, 2000
# Ridges, as shares of the Gram matrix and of the squared residual. The first keeps the system
# solvable, and the second bounds the leap where the residual no longer changes.
_RIDGE, _LEAP_RIDGE = 1e-10, 1e-8
# In float32 the first must also cover this many times the unit roundoff.
_ROUNDINGS = 10


class Anderson:
    """Extrapolate from the last few iterates, and take that back if the residual then grows."""

    def __init__(self, problem: Problem, *, enabled: bool) -> None:
        self.ends = np.cumsum([part.size for part in problem.parts])
        size = int(self.ends[-1])
        wait = max(_SHORTEST_WAIT, size // _ENTRIES_A_WAIT)
        self.wait = wait if enabled and size <= _LARGEST_SIZE else math.inf
        self.steps: tuple[object, ...] = ()
        self.count, self.size = -1, math.inf
        self.image = self.residual = np.empty(0)

    def __call__(self, state: State, points: list[Array]) -> list[Array]:
        """Return the prox inputs to go on from, given that ``state`` leads to ``points``.

        The caller may overwrite them.
        """
        self.wait -= 1
        if self.wait >= 0:
            return points
        image = np.concatenate(points)
        # ASB contracts in the norm that weighs each term by its inverse step.
        pieces = zip(points, state.splits, state.entry_bregman, state.entry_steps)
        residual = np.concatenate(
            [(v - z - b) * step**-0.5 for v, z, b, step in pieces], dtype=image.dtype
        )
        size = norm(residual)
        if not self.steps:
            self.moves, self.changes = np.empty((2, _DEPTH, image.size), image.dtype)
            self.gram = np.zeros((_DEPTH, _DEPTH))
        if not self.steps or state.steps != self.steps[0] or state.metrics is not self.steps[1]:
            # Other steps make another iteration, about which the past says nothing.
            self.steps, self.count = (state.steps, state.metrics), -1
        elif self.count > 0 and size > self.size:
            self.count = -1
            return np.split(self.image, self.ends[:-1])
        mixed = (
            self._extrapolate(image, residual, size) if self.count >= 0 and size else image.copy()
        )
        self.image, self.residual, self.size, self.count = image, residual, size, self.count + 1
        return np.split(mixed, self.ends[:-1])

    def _extrapolate(self, image: Array, residual: Array, size: float) -> Array:
        slot, used = self.count % _DEPTH, min(self.count + 1, _DEPTH)
        np.subtract(image, self.image, out=self.moves[slot])
        np.subtract(residual, self.residual, out=self.changes[slot])
        self.gram[slot, :used] = self.gram[:used, slot] = self.changes[:used] @ self.changes[slot]
        gram = self.gram[:used, :used]
        share = max(_RIDGE, _ROUNDINGS * np.finfo(image.dtype).eps)
        ridge = share * np.trace(gram) + _LEAP_RIDGE * size**2
        mixture = np.linalg.solve(gram + ridge * np.eye(used), self.changes[:used] @ residual)
        return image - mixture.astype(image.dtype) @ self.moves[:used]
