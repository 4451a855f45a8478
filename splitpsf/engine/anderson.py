"""Safeguarded Anderson acceleration of ASB (after Zhang, O'Donoghue and Boyd 2020)."""

import math

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import norm
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State

_DEPTH = 10
_LARGEST_SIZE = 2_000_000


class Anderson:
    """Extrapolate from the last few iterates, and take that back if the residual then grows."""

    def __init__(self, problem: Problem, *, enabled: bool) -> None:
        self.parts = problem.parts
        self.ends = np.cumsum([part.size for part in problem.parts])
        size = int(self.ends[-1])
        # It saves little early on, and its passes over memory cost most on large problems.
        self.wait = max(20, size // 2000) if enabled and size <= _LARGEST_SIZE else math.inf
        self.steps: tuple[float, ...] = ()
        self.count, self.size = -1, math.inf
        self.image = self.residual = np.empty(0)

    def __call__(self, state: State, points: list[Array]) -> list[Array]:
        """Return the prox inputs to go on from, given that ``state`` leads to ``points``."""
        self.wait -= 1
        if self.wait == -1 and any(p.expands(step) for p, step in zip(self.parts, state.steps)):
            # Extrapolation would settle even on a fixed point that repels, and hide the fault.
            self.wait = math.inf
        if self.wait >= 0:
            return points
        image = np.concatenate(points)
        # ASB contracts in the norm that weighs each term by its inverse step.
        pieces = zip(points, state.splits, state.bregman, state.steps)
        residual = np.concatenate([(v - z - b) / math.sqrt(step) for v, z, b, step in pieces])
        size = norm(residual)
        if not self.steps:
            self.moves, self.changes = np.empty((2, _DEPTH, image.size), image.dtype)
            self.gram = np.zeros((_DEPTH, _DEPTH))
        if state.steps != self.steps:
            # Other steps make another iteration, about which the past says nothing.
            self.steps, self.count = state.steps, -1
        elif self.count > 0 and size > self.size:
            self.count = -1
            return np.split(self.image, self.ends[:-1])
        mixed = self._extrapolate(image, residual, size) if self.count >= 0 and size else image
        self.image, self.residual, self.size, self.count = image, residual, size, self.count + 1
        return np.split(mixed, self.ends[:-1])

    def _extrapolate(self, image: Array, residual: Array, size: float) -> Array:
        slot, used = self.count % _DEPTH, min(self.count + 1, _DEPTH)
        np.subtract(image, self.image, out=self.moves[slot])
        np.subtract(residual, self.residual, out=self.changes[slot])
        self.gram[slot, :used] = self.gram[:used, slot] = self.changes[:used] @ self.changes[slot]
        gram = self.gram[:used, :used]
        ridge = max(1e-10, 10 * np.finfo(image.dtype).eps) * np.trace(gram) + 1e-8 * size**2
        mixture = np.linalg.solve(gram + ridge * np.eye(used), self.changes[:used] @ residual)
        return image - mixture.astype(image.dtype) @ self.moves[:used]
