"""Try to refute a candidate: search for the fall in the objective that its residuals hide.

Small residuals prove little on an ill-conditioned problem, where a faint slope may run on for a
long way. But for any duals yᵢ and steps γᵢ, the optimum is at least the minimum over x of

    L(x) = Σ min over u of  fᵢ(u) + ⟨yᵢ, Aᵢ x − u⟩ + ‖Aᵢ x − u‖² / 2γᵢ,

and at an optimum the two are equal (Rockafellar 1976). L is convex and smooth, constraints
included, and one prox gives its slope. So how far L can fall bounds how far the objective can.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.choice import choose_x_step
from splitpsf.engine.factors import Cholesky, Woodbury
from splitpsf.engine.krylov import ConjugateGradients
from splitpsf.engine.matrices import MOST_TO_PROBE
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.vectors import Scale, noise, times
from splitpsf.engine.x_steps import XStep

# Newton's steps are damped by these shares of the inverse steps in turn. Each reaches a thousand
# times farther along flat directions, after the one before has dealt with the steeper ones.
_DAMPINGS = 1e-6, 1e-6, 1e-12, 1e-12, 1e-18, 1e-24
# Where a step is costly, or cannot resolve more, one must do.
_LONE_DAMPING = (1e-12,)
# Conjugate gradients go on to this share of the slope, to get at the faint directions.
_DEEP_REDUCTION = 1e-10
# A line search moves by this factor, over at most 1e±24, and then bisects so often.
_STRIDE, _MOST_STRIDES, _BISECTIONS = 4.0, 40, 8
# A slope counts as rounding under this many times the unit roundoff of what was summed for it.
_ROUNDINGS = 16
# Active constraints are restored with this many times the weight of the other terms.
_STIFF = 1e14


@dataclass
class Envelope:
    """One term of L, about a split and a subgradient there."""

    part: Part
    split: Array
    dual: Array
    step: Scale

    def slope(self, shift: Array | float) -> Array | None:
        """Return the gradient after the argument has shifted, or None outside the domain."""
        if isinstance(self.part.proximal, SmoothProximal):
            return self.part.proximal.gradient(self.split + shift)
        point = times(self.dual, self.step) + self.split
        point += shift
        return times(point - self.part.prox(point, self.step), 1 / self.step)

    def stiffness(self, shift: Array | float) -> Scale:
        """Return the curvature times the step: 0 where f is flat, and 1 at a kink or a wall."""
        part, precision = self.part, float(np.finfo(self.split.dtype).eps)
        sizes = np.abs(self.split) + np.abs(times(self.dual, self.step))
        typical = float(np.mean(times(sizes, part.rows))) or 1.0
        nudge = precision**0.4 * (part.tie(sizes) + precision**0.25 * typical / part.rows)
        nudge = times(np.sign(noise(part.size, seed=10)).astype(sizes.dtype), nudge)
        here, there = self.slope(shift), self.slope(shift + nudge)
        if here is None or there is None:
            return 1.0
        found = part.tie(times(there - here, self.step) / nudge)
        return np.where(found > _ROUNDINGS * precision**0.6, found, 0)[()]


class Search:
    """Minimise L from a candidate, by line searches along Newton's directions."""

    def __init__(self, problem: Problem, envelopes: Sequence[Envelope], products: int) -> None:
        self.problem, self.envelopes = problem, envelopes
        self.shifts: list[Array | float] = [0.0] * len(envelopes)
        self.zero = np.zeros(problem.size, envelopes[0].split.dtype)
        self.x_step = _deep_x_step(problem, products)
        self.thorough = self.x_step.is_direct and problem.size <= MOST_TO_PROBE

    def fall(self, travel: Array, enough: float) -> float:
        """Return how far L was found to fall, and stop looking once that is more than enough."""
        total = 0.0
        for damping in _DAMPINGS if self.thorough else _LONE_DAMPING:
            total += self._along(self._newton(damping), enough)
            if total > enough:
                return total
        self.shifts = [0.0] * len(self.envelopes)
        return max(total, self._along(travel, enough))

    def _newton(self, damping: float) -> Array:
        damping = max(damping, float(np.finfo(self.zero.dtype).eps) ** 1.5)
        weights, targets = [], []
        for each, shift in zip(self.envelopes, self.shifts):
            weights.append(_plain((each.stiffness(shift) + damping) / each.step))
            slope = each.slope(shift) if np.ndim(shift) else each.dual
            targets.append(times(each.dual if slope is None else slope, -1 / weights[-1]))
        return self.x_step(targets, tuple(weights), self.zero)[0]

    def _along(self, direction: Array, enough: float) -> float:
        """Move to the lowest point on a line, and return a bound on the fall."""
        images = [each.part.forward(direction) for each in self.envelopes]
        rounding = sum(each.part.pull_of(each.dual) for each in self.envelopes)
        rounding *= _ROUNDINGS * float(np.finfo(direction.dtype).eps) * self.problem.size_of(direction)

        def slope(length: float) -> float:
            total = rounding
            for each, shift, image in zip(self.envelopes, self.shifts, images):
                moved = length or np.ndim(shift)
                dual = each.slope(shift + length * image) if moved else each.dual
                total += math.inf if dual is None else float(dual @ image)
            return total

        if not (first := slope(0.0)) < 0:
            return 0.0
        # A convex function's slope only rises, so up to each length the slope before it bounds it.
        low, at_low, high, fall = 0.0, first, 1.0, 0.0
        for _ in range(_MOST_STRIDES):
            if (at_high := slope(high)) >= 0:
                break
            fall -= (at_low + at_high) / 2 * (high - low)
            if -at_high * high > enough:
                return fall
            low, at_low, high = high, at_high, high * _STRIDE
        for _ in range(_MOST_STRIDES if low == 0 else 0):
            if (-first * high <= enough / _STRIDE and not self.thorough) or slope(high / _STRIDE) < 0:
                break
            high /= _STRIDE
        for _ in range(_BISECTIONS if self.thorough else 0):
            middle = (low + high) / 2
            if (at_middle := slope(middle)) < 0:
                fall -= (at_low + at_middle) / 2 * (middle - low)
                low, at_low = middle, at_middle
            else:
                high = middle
        # Ending just past a kink shows it to the next step.
        self.shifts = [shift + high * image for shift, image in zip(self.shifts, images)]
        return fall - at_low * (high - low) / 2

    def restored(self, x: Array) -> Array | None:
        """Return x moved so that it meets the active constraints exactly, if that can be done.

        Where constraints nearly contradict each other, a faint breach can be worth a great deal.
        """
        if not (self.thorough and any(each.part.constrained for each in self.envelopes)):
            return None
        weights = tuple(
            _plain((1 + _STIFF * each.part.constrained * (each.stiffness(0.0) > 0.5)) / each.step)
            for each in self.envelopes
        )
        return self.x_step([each.split for each in self.envelopes], weights, x)[0]


def _plain(weight: Scale) -> Scale:
    return weight if np.ndim(weight) else float(weight)


def _deep_x_step(problem: Problem, products: int) -> XStep:
    """Return an x-step of our own, whatever the scheme's is, that solves as exactly as it can."""
    x_step = choose_x_step(problem)
    if isinstance(x_step, Woodbury) and problem.size <= MOST_TO_PROBE:
        if all(part.matrix is not None for part in problem.parts):
            return Cholesky(problem)
    if isinstance(x_step, ConjugateGradients):
        x_step.reduction, x_step.limit = _DEEP_REDUCTION, max(x_step.limit, products)
    return x_step
