"""Alternating split Bregman, with one split and one step for each term."""

from dataclasses import dataclass, replace

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import blockwise
from splitpsf.engine.anderson import Anderson
from splitpsf.engine.choice import choose_x_step
from splitpsf.engine.fused.held import Joined, Pair, held_in, holding, in_full
from splitpsf.engine.fused.iteration import FusedIteration
from splitpsf.engine.problem import Problem
from splitpsf.engine.spectral import Spectral
from splitpsf.engine.state import State
from splitpsf.engine.tuner import StepTuner
from splitpsf.engine.vectors import times
from splitpsf.engine.x_steps import Custom, Linearised, NormalSolver, XStep
from splitpsf.errors import InputError


class _IfConvex(float):
    """A relaxation that the user did not choose, and that gives way to 1 if a term isn't convex."""


# Nearly halves the iterations on convex terms, but makes others overshoot and cycle.
_OVER_RELAXATION = _IfConvex(1.8)


def _relaxed(image: Array, split: Array, bregman: Array, alpha: float) -> Array:
    return alpha * (image - split) + split + bregman


def _join(problem: Problem, state: State, joined: list[bool]) -> State:
    """Give these quadratic terms the step 1/σ, and the split ``A x``."""
    if not any(joined):
        return state
    parts = problem.parts
    held = held_in(state) or list(map(Pair, parts, state.steps, state.splits, state.bregman))
    held = [
        Joined(part, 1 / part.curvature, state.x) if joins and part.curvature else each
        for part, each, joins in zip(parts, held, joined)
    ]
    return holding(state, state.x, held)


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

    For a term ``σ/2 ‖A x − c‖²``, γ = 1/σ and α = 2 make ``z − b = c`` and ``z = A x``: it joins
    the x-step, and needs no split. That is done where a transform gives the x-step. Large problems
    of that kind run the same equations through compiled passes, in ``engine/fused``.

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
        """Whether each term keeps a part of its own, as a user's x-step expects."""
        return self.x_step is not None

    def start(self, problem: Problem, state: State) -> State:
        """Return the first state, with what the steps need in its memory."""
        x_step = self._choose(problem)
        gives_way = isinstance(self.relaxation, _IfConvex) and not problem.convex
        alpha = 1.0 if gives_way else float(self.relaxation)
        spectral = isinstance(x_step, Spectral) and problem.convex
        joined = [spectral and part.curvature is not None for part in problem.parts]
        state = replace(_join(problem, state, joined), x_step=x_step.name)
        if isinstance(x_step, Spectral) and x_step.row is None and spectral and problem.compiled:
            state = replace(state, metrics=(1.0,) * len(joined))
            return replace(state, memory=FusedIteration(problem, state, x_step, alpha))
        # Extrapolation would settle even on a fixed point that repels.
        extrapolate = self.anderson and problem.convex and x_step.name != "linearised"
        tune = StepTuner(problem, in_full(state), x_step, joined)
        alphas = [2.0 if each else alpha for each in joined]
        memory = x_step, alphas, Anderson(problem, enabled=extrapolate), tune
        return replace(tune.anchor, memory=memory)

    def step(self, problem: Problem, state: State) -> State:
        """Return the state after one iteration."""
        if isinstance(state.memory, FusedIteration):
            return state.memory(state)
        x_step, alphas, accelerate, tune = state.memory
        steps, bregman = state.entry_steps, state.entry_bregman
        weights = tuple(1 / step for step in steps)
        x, images = x_step([z - b for z, b in zip(state.splits, bregman)], weights, state.x)
        points = [blockwise(_relaxed, *each) for each in zip(images, state.splits, bregman, alphas)]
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
