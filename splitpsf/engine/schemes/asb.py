"""Alternating split Bregman, with one split and one step for each term."""

from dataclasses import dataclass, replace

from splitpsf._checks import Array
from splitpsf._threads import blockwise
from splitpsf.engine.anderson import Anderson
from splitpsf.engine.choice import choose_x_step
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.steps import StepTuner
from splitpsf.engine.x_steps import Custom, Linearised, NormalSolver, XStep
from splitpsf.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ASB:
    """The default scheme (Goldstein and Osher 2009; Setzer, Steidl and Teuber 2010).

    ::

        x  ← argmin Σ ‖Aᵢ x − zᵢ + bᵢ‖² / γᵢ
        vᵢ ← α Aᵢ x + (1 − α) zᵢ + bᵢ
        zᵢ ← prox(vᵢ, γᵢ)
        bᵢ ← vᵢ − zᵢ

    Attributes
    ----------
    relaxation
        α, between 0 and 2. At 1 this is plain ADMM.
    anderson
        Extrapolate from past iterates, once a run is long enough for that to pay.
    x_step
        Your own ``x_step(right, weights)``, which solves ``Σ weights[i] AᵢᵀAᵢ x = right`` for a
        flat x, with one weight for each term. By default the operators' structure decides.
    """

    relaxation: float = 1.8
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
        accelerate = Anderson(problem, enabled=self.anderson and x_step.name != "linearised")
        memory = x_step, accelerate, StepTuner(problem, state)
        return replace(state, x_step=x_step.name, memory=memory)

    def step(self, problem: Problem, state: State) -> State:
        x_step, accelerate, tune = state.memory
        alpha, steps = self.relaxation, state.steps

        def relaxed(image: Array, split: Array, bregman: Array) -> Array:
            return alpha * (image - split) + split + bregman

        targets = [z - b for z, b in zip(state.splits, state.bregman)]
        x, images = x_step(targets, tuple(1 / step for step in steps), state.x)
        points = [blockwise(relaxed, *each) for each in zip(images, state.splits, state.bregman)]
        points = accelerate(state, points)
        splits = tuple(part.prox(v, step) for part, v, step in zip(problem.parts, points, steps))
        bregman = tuple(v - z for v, z in zip(points, splits))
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
