"""Alternating split Bregman, with one split and one step for each term."""

from dataclasses import dataclass, replace

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import blockwise
from splitpsf.engine.anderson import Anderson
from splitpsf.engine.choice import choose_x_step
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.tuner import StepTuner
from splitpsf.engine.vectors import times
from splitpsf.engine.x_steps import Custom, Linearised, NormalSolver, XStep
from splitpsf.errors import InputError


class _IfConvex(float):
    """A relaxation that the user did not choose, and that gives way to 1 if a term isn't convex."""


# Nearly halves the iterations on convex terms, but makes others overshoot and cycle.
_OVER_RELAXATION = _IfConvex(1.8)


def _less(point: Array, split: Array) -> Array:
    """Return ``point − split`` in the point's memory, unless the prox handed that back."""
    return np.subtract(point, split, out=None if np.may_share_memory(point, split) else point)


@dataclass(frozen=True, kw_only=True)
class ASB:
    """The default scheme (Goldstein and Osher 2009; Setzer, Steidl and Teuber 2010).

    ::

        x  ← argmin Σ ‖Aᵢ x − zᵢ + bᵢ‖² / γᵢ
        vᵢ ← α Aᵢ x + (1 − α) zᵢ + bᵢ
        zᵢ ← prox(vᵢ, γᵢ)
        bᵢ ← vᵢ − zᵢ

    Where the functional and the x-step allow it, a step γᵢ has a value for each entry.

    Attributes
    ----------
    relaxation
        α, between 0 and 2. At 1 this is plain ADMM. By default it is 1.8, or 1 if a term is not
        convex.
    anderson
        Extrapolate from past iterates, once a run is long enough for that to pay, if all terms are
        convex.
    x_step
        Your own ``x_step(right, weights)``, which solves ``Σ weights[i] AᵢᵀAᵢ x = right`` for a
        flat x, with one weight for each term. By default the operators' structure decides.
    """

    relaxation: float = _OVER_RELAXATION
    anderson: bool = True
    x_step: NormalSolver | None = None

    def __post_init__(self) -> None:
        if not 0 < self.relaxation < 2:
            raise InputError(f"relaxation must lie between 0 and 2, not {self.relaxation}")

    @property
    def fully_split(self) -> bool:
        return self.x_step is not None

    def start(self, problem: Problem, state: State) -> State:
        x_step = self._choose(problem)
        unsafe = isinstance(self.relaxation, _IfConvex) and not problem.convex
        alpha = 1.0 if unsafe else float(self.relaxation)
        # Extrapolation would settle even on a fixed point that repels.
        extrapolate = self.anderson and problem.convex and x_step.name != "linearised"
        tune = StepTuner(problem, state, x_step)
        memory = x_step, alpha, Anderson(problem, enabled=extrapolate), tune
        return replace(tune.anchor, x_step=x_step.name, memory=memory)

    def step(self, problem: Problem, state: State) -> State:
        x_step, alpha, accelerate, tune = state.memory
        steps, bregman = state.entry_steps, state.entry_bregman

        def relaxed(image: Array, split: Array, bregman: Array) -> Array:
            return alpha * (image - split) + split + bregman

        weights = tuple(1 / step for step in steps)
        x, images = x_step([z - b for z, b in zip(state.splits, bregman)], weights, state.x)
        points = [blockwise(relaxed, *each) for each in zip(images, state.splits, bregman)]
        del images  # The proxes can use their memory, which spares page faults.
        points = accelerate(state, points)
        splits = tuple(part.prox(v, step) for part, v, step in zip(problem.parts, points, steps))
        bregman = tuple(times(_less(v, z), 1 / m) for v, z, m in zip(points, splits, state.metrics))
        return tune(replace(state, x=x, splits=splits, bregman=bregman))

    def _choose(self, problem: Problem) -> XStep:
        return choose_x_step(problem) if self.x_step is None else Custom(problem, self.x_step)


@dataclass(frozen=True, kw_only=True)
class LinearisedASB(ASB):
    """ASB whose x-step is one gradient step, so it needs only products with the operators."""

    def _choose(self, problem: Problem) -> XStep:
        if self.x_step is not None:
            raise InputError("LinearisedASB takes no x_step: use ASB(x_step=...)")
        return Linearised(problem)
