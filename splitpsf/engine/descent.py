"""Try to refute a candidate: search for the fall in the objective that its residuals hide.

Small residuals prove little on an ill-conditioned problem, where a faint slope may run on for a
long way. But for any duals yᵢ and steps γᵢ, the optimum is at least the minimum over x of

    L(x) = Σ min over u of  fᵢ(u) + ⟨yᵢ, Aᵢ x − u⟩ + ‖Aᵢ x − u‖² / 2γᵢ,

and at an optimum the two are equal (Rockafellar 1976). L is convex and smooth, constraints
included, and one prox gives its slope. So how far L can fall bounds how far the objective can.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.choice import choose_x_step
from splitpsf.engine.envelope import Envelope
from splitpsf.engine.factors import Cholesky, Woodbury
from splitpsf.engine.krylov import ConjugateGradients
from splitpsf.engine.matrices import MOST_TO_PROBE
from splitpsf.engine.problem import Problem
from splitpsf.engine.spectral import Spectral
from splitpsf.engine.vectors import norm, times
from splitpsf.engine.x_steps import XStep

# Newton's steps are damped by these shares of the inverse steps in turn. Each reaches a thousand
# times farther along flat directions, after the ones before have dealt with the steeper.
_DAMPINGS = 1e-6, 1e-6, 1e-12, 1e-12, 1e-18, 1e-24
# Where a step is costly, or cannot resolve more, one must do.
_LONE_DAMPING = (1e-12,)
# Under this power of the unit roundoff, a damped direction is all rounding.
_LEAST_DAMPING_POWER = 1.5
# Conjugate gradients go on to this share of the slope, to get at the faint directions.
_DEEP_REDUCTION = 1e-10
# A line search moves by this factor, over at most 1e±24, and a thorough one then bisects so often.
_STRIDE, _MOST_STRIDES, _BISECTIONS = 4.0, 40, 6
# A slope counts as rounding under this many times the unit roundoff of what was summed for it.
_ROUNDINGS = 16
# Active constraints are restored with this many times the weight of the other terms.
_STIFF = 1e14
# An x that cancels this much leans on singular values near the least that a dense QR, or else
# the normal equations, can resolve. The next ones may matter, and would go unseen.
_DENSE_REACH, _REACH = 1e10, 1e7


class Search:
    """Minimise L from a candidate, by line searches along Newton's directions.

    Attributes
    ----------
    thorough
        Whether the problem is small enough for these to resolve every direction.
    reach
        The cancellation in ``A x`` up to which the search can be believed.
    """

    def __init__(self, problem: Problem, pairs: Sequence[Envelope], products: int) -> None:
        self.problem, self.x_step = problem, _deep_x_step(problem, products)
        self.thorough = self.x_step.is_direct and problem.size <= MOST_TO_PROBE
        dense = isinstance(getattr(self.x_step, "inner", None) or self.x_step, Cholesky)
        self.reach = _DENSE_REACH if dense else _REACH
        self.pairs = [each.in_double() for each in pairs] if self.x_step.is_direct else pairs
        self.zero = np.zeros(problem.size, float if self.x_step.is_direct else problem.dtype)
        self.roundoff = float(np.finfo(self.zero.dtype).eps)
        self.bound = sum(e.part.gain * math.sqrt(e.against(None)(_squared_dual)) for e in pairs)
        self._go_back()

    def _go_back(self) -> None:
        self.shifts: list[Array | float] = [0.0] * len(self.pairs)
        # None stands for the dual itself.
        self.slopes: list[Any] = [None] * len(self.pairs)

    def fall(self, travel: Array, enough: float) -> float:
        """Return how far L was found to fall, and stop looking once that is more than enough."""
        ahead = self._along(travel.astype(self.zero.dtype, copy=False), enough)
        self._go_back()
        total = 0.0
        for damping in _DAMPINGS if self.thorough else _LONE_DAMPING:
            if max(total, ahead) <= enough:
                least = self.roundoff**_LEAST_DAMPING_POWER
                total += self._along(self._newton(max(damping, least)), enough)
        return max(total, ahead)

    def _newton(self, damping: float) -> Array:
        if isinstance(self.x_step, Spectral) and self.x_step.row is None:
            # With one weight a term, the sum of the pulls is all that the x-step needs.
            stiffness = (e.against(None)(_summed_stiffness) / e.part.size for e in self.pairs)
            self.x_step.weigh(
                tuple(float((s + damping) / e.step) for s, e in zip(stiffness, self.pairs))
            )
            return self.x_step.solve({}, [-reduce(np.add, (each.pull() for each in self.pairs))])[0]
        slopes = [e.dual if slope is None else slope for e, slope in zip(self.pairs, self.slopes)]
        weights = tuple(
            (each.stiffness(shift, slope) + damping) / each.step
            for each, shift, slope in zip(self.pairs, self.shifts, slopes)
        )
        targets = [times(slope, -1 / weight) for slope, weight in zip(slopes, weights)]
        return self.x_step(targets, weights, self.zero)[0]

    def _along(self, direction: Array, enough: float) -> float:
        """Return the fall to the lowest point on a line. A thorough search goes on from there."""
        totals = [each.along(direction) for each in self.pairs]
        rounding = _ROUNDINGS * self.roundoff * self.bound * self.problem.size_of(direction)

        def slope(length: float) -> float:
            measures = (partial(_slope_at, shift, length) for shift in self.shifts)
            return rounding + sum(total(measure) for total, measure in zip(totals, measures))

        first = rounding + sum(t(partial(_slope_here, s)) for t, s in zip(totals, self.slopes))
        if not first < 0:
            return 0.0
        fall, length = _line_search(slope, first, enough, exact=self.thorough)
        if self.thorough:
            images = (total(lambda _, image: image) for total in totals)
            shifts = [shift + length * image for shift, image in zip(self.shifts, images)]
            slopes = [each.slope(shift) for each, shift in zip(self.pairs, shifts)]
            if len(inside := [each for each in slopes if each is not None]) == len(slopes):
                self.shifts, self.slopes = list(shifts), inside
        return fall

    def rise(self, x: Array) -> float:
        """Return the change in the objective when x is moved to meet the active constraints.

        Where constraints nearly contradict each other, a faint breach can be worth a great deal.
        """
        if not (self.thorough and any(each.part.constrained for each in self.pairs)):
            return 0.0
        walls = (e.part.constrained * (e.stiffness(0.0, e.dual) > 0.5) for e in self.pairs)
        weights = tuple((1 + _STIFF * wall) / each.step for each, wall in zip(self.pairs, walls))
        moved = self.x_step([each.split for each in self.pairs], weights, x.astype(float))[1]
        rises = (e.part.value(u) - e.part.value(e.split) for e, u in zip(self.pairs, moved))
        return abs(sum(filter(math.isfinite, rises)))


def _squared_dual(each: Envelope, _image: None) -> float:
    return norm(times(each.dual, 1 / each.part.rows)) ** 2


def _summed_stiffness(each: Envelope, _image: None) -> float:
    return float(each.stiffness(0.0, each.dual)) * each.part.size


def _slope_here(slope: Array | None, each: Envelope, image: Array) -> float:
    return float((each.dual if slope is None else slope) @ image)


def _slope_at(shift: Array | float, length: float, each: Envelope, image: Array) -> float:
    found = each.slope(shift + length * image)
    return math.inf if found is None else float(found @ image)


def _line_search(
    slope: Callable[[float], float], first: float, enough: float, *, exact: bool
) -> tuple[float, float]:
    """Integrate a rising slope up to its root. Return the fall, and a length just past the root.

    Past it, a kink that ended the fall shows in the next step's curvature.
    """
    low, at_low, high, fall = 0.0, first, 1.0, 0.0
    for _ in range(_MOST_STRIDES):
        if (at_high := slope(high)) >= 0:
            break
        fall -= (at_low + at_high) / 2 * (high - low)
        if -at_high * high > enough:
            return fall, high
        low, at_low, high = high, at_high, high * _STRIDE
    for _ in range(0 if low else _MOST_STRIDES):
        if (not exact and -first * high <= enough / _STRIDE) or slope(high / _STRIDE) < 0:
            break
        high /= _STRIDE
    for _ in range(_BISECTIONS if exact else 0):
        middle = (low + high) / 2
        if (at_middle := slope(middle)) < 0:
            fall -= (at_low + at_middle) / 2 * (middle - low)
            low, at_low = middle, at_middle
        else:
            high = middle
    return fall - at_low * (high - low) / 2, high


def _deep_x_step(problem: Problem, products: int) -> XStep:
    """Return an x-step of our own, whatever the scheme's is, that solves as exactly as it can."""
    x_step = choose_x_step(problem)
    # Woodbury's identity divides by the diagonal, which here may all but vanish.
    if isinstance(x_step, Woodbury) and problem.size <= MOST_TO_PROBE:
        for part in problem.parts:
            if part.matrix is None:
                part.find_matrix()
        return Cholesky(problem)
    if isinstance(x_step, ConjugateGradients):
        x_step.reduction = _DEEP_REDUCTION
        x_step.limit = x_step.limit if x_step.inner else max(x_step.limit, products)
    return x_step
