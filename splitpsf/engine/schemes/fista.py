"""Accelerated proximal gradient steps, with backtracking and restarts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf.engine.direct import Direct
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.scaling import Squares
from splitpsf.engine.state import State
from splitpsf.engine.vectors import Scale, norm, times, varies
from splitpsf.errors import InputError

# Each step first tries to be a little longer, so that it follows the curvature both ways. About
# one in seven then fails, and is halved.
_GROWTH, _SHRINKAGE = 1.1, 0.5
# A move under this many times the unit roundoff of x says nothing about the curvature.
_ROUNDINGS = 100
# A move beside which any data are small.
_FAR = 1e30


@dataclass(frozen=True, eq=False)
class _Point:
    """An x and its images under the smooth terms' operators, which are linear in it."""

    x: Array
    images: Sequence[Array]

    def beyond(self, last: "_Point", share: float) -> "_Point":
        pairs = zip((self.x, *self.images), (last.x, *last.images))
        x, *images = (now + share * (now - before) for now, before in pairs)
        return _Point(x, images)


@dataclass(frozen=True)
class FISTA:
    """For smooth terms f and one other term g on each unknown (Beck and Teboulle 2009).

    ::

        y ← x + (θ − 1)/θ⁺ · (x − x⁻),   θ⁺ = (1 + √(1 + 4θ²))/2
        x ← prox of τ g at  y − τ Σ Aᵢᵀ ∇fᵢ(Aᵢ y)

    τ is halved until the curvature along the step is at most 1/τ. θ returns to 1 when the step
    opposes the momentum (O'Donoghue and Candès 2015).
    """

    def obstacle(self, problem: Problem) -> str | None:
        """Return why this scheme cannot take a problem, or None if it can."""
        g = _direct(problem)
        for part in problem.parts:
            if part.term.step is not None:
                return f"{part.name} has a fixed step, but FISTA must find its own. Use ASB()."
            if not (part.smooth or part in g.parts):
                why = "acts through an operator" if part.span is None else "is the second such term"
                return (
                    f"{part.name} is not smooth and {why}. FISTA takes smooth terms, and one other "
                    "on each unknown itself. Use ASB() or PrimalDual(), or a smooth term such as "
                    "huber_variation. A Poisson term is smooth if its background is positive."
                )
        if len(g.parts) == len(problem.parts):
            names = " or ".join(part.name for part in g.parts)
            return f"FISTA needs a smooth term, and {names} is none. Use ASB()."
        return None

    def outside(self, problem: Problem, state: State) -> str | None:
        """Return why this scheme cannot start from a state, or None if it can."""
        for part in problem.parts:
            if part.smooth and math.isnan(part.gradient(part.forward(state.x))[0]):
                return (
                    f"{part.name} has no gradient at the first x. Pass a start inside its domain, "
                    "or use ASB()."
                )
        return None

    def start(self, problem: Problem, state: State) -> State:
        """Return the first state, with what the steps need in its memory."""
        if obstacle := self.obstacle(problem) or self.outside(problem, state):
            raise InputError(obstacle)
        smooth = {part: step for part, step in zip(problem.parts, state.steps) if part.smooth}
        here = _Point(state.x, [part.forward(state.x) for part in smooth])
        columns, tau = _scales(problem, smooth)
        g = _direct(problem, columns)
        return state.at(state.x, memory=(list(smooth), g, here, here, 1.0, tau))

    def step(self, problem: Problem, state: State) -> State:
        """Return the state after one iteration."""
        smooth, g, here, last, theta, tau = state.memory

        def slopes_at(point: _Point) -> list[Array]:
            return [part.gradient(image) for part, image in zip(smooth, point.images)]

        next_theta = (1 + math.sqrt(1 + 4 * theta**2)) / 2
        y = here.beyond(last, (theta - 1) / next_theta)
        slopes = slopes_at(y)
        if not all(math.isfinite(slope[0]) for slope in slopes):
            y, slopes, next_theta = here, slopes_at(here), 1.0
        pulls = (part.adjoint(slope) for part, slope in zip(smooth, slopes))
        downhill = times(reduce(np.add, pulls), -g.metric)
        rounding = _ROUNDINGS * float(np.finfo(y.x.dtype).eps) * norm(times(y.x, g.metric**-0.5))
        trial = tau * _GROWTH
        while True:
            x = g.prox(y.x + trial * downhill, trial)
            new, move = _Point(x, [part.forward(x) for part in smooth]), x - y.x
            changes = zip(slopes_at(new), slopes, new.images, y.images)
            bend = sum(float((a - b) @ (u - v)) for a, b, u, v in changes)
            length = norm(times(move, g.metric**-0.5))
            if length > rounding and trial * bend <= length**2:
                tau = trial
                break
            if length <= rounding:
                new = new if math.isfinite(bend) else here
                break
            trial *= _SHRINKAGE
        if times(move, 1 / g.metric) @ (new.x - here.x) < 0:
            next_theta = 1.0
        # A prox that is not convex has other fixed points for other steps, so the driver needs τ.
        steps = (
            step if part.convex or part.smooth else tau * float(np.mean(g.shares[part]))
            for part, step in zip(problem.parts, state.steps)
        )
        moved = state.at(new.x, memory=(smooth, g, new, here, next_theta, tau))
        return replace(moved, steps=tuple(steps))


def _scales(problem: Problem, steps: dict[Part, float]) -> tuple[Scale, float]:
    """Return a scale for the columns, and a first τ. Uneven ones get the Hessian's diagonal."""
    if not any(varies(scale) for scale in (problem.columns, *(part.rows for part in steps))):
        return 1.0, 1 / sum(part.gain**2 / step for part, step in steps.items())
    diagonal = np.zeros(problem.size)
    for part, step in steps.items():
        curvature = np.full(part.size, 1 / (step * part.metric))
        if isinstance(part.functional, pyproximal.L2):
            # The gradient is linear, so its change over a long move shows each entry's weight.
            far = np.full(part.size, _FAR)
            curvature = (part.gradient(far) - part.gradient(-far)) / (2 * _FAR)
        diagonal += Squares(part).of_columns(curvature)
    typical = float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1.0
    return np.sqrt(typical / np.where(diagonal > 0, diagonal, typical)), 1 / typical


def _direct(problem: Problem, columns: Scale = 1.0) -> Direct:
    rough = [part for part in problem.parts if not part.smooth]
    g = Direct(problem, rough, columns)
    if len(rough) == 1:
        g.take_orthogonal(rough[0])
    return g
