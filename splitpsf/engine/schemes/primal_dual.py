"""The primal-dual method of Condat (2013) and Vũ (2013), with steps that balance themselves."""

import math
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.balance import Balance, direct_terms, dual_obstacle
from splitpsf.engine.direct import Direct
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.state import State
from splitpsf.engine.vectors import norm, times
from splitpsf.errors import InputError

# The relaxation must stay under 2, and with gradient steps of at most 1/L under 1.5.
_RELAXATION, _RELAXATION_WITH_GRADIENTS = 1.8, 1.4
# L follows the curvature that the steps meet: up at once, and down by this factor a step.
_FORGETTING = 0.98
# A move under this many times the unit roundoff of x says nothing about the curvature.
_ROUNDINGS = 100


@dataclass(frozen=True)
class PrimalDual:
    """For any convex terms, with no linear system to solve.

    ::

        x̃  ← prox of τ g at  x − τ (∇f(x) + Σ Aᵢᵀ yᵢ)
        ỹᵢ ← prox of σᵢ hᵢ* at  yᵢ + σᵢ Aᵢ (2 x̃ − x)
        (x, y) ← (x, y) + ρ ((x̃, ỹ) − (x, y)),      1/τ = L + Σ σᵢ ‖Aᵢ‖²

    g is one term on each unknown itself. f holds the terms that are known by their gradient, whose
    Lipschitz constant L is found on the way. The hᵢ are the rest: where a smooth term has a prox of
    its own, that allows longer steps. Steps are scaled for each row and column.
    """

    def start(self, problem: Problem, state: State) -> State:
        """Return the first state, with what the steps need in its memory."""
        if obstacle := dual_obstacle(problem, "PrimalDual"):
            raise InputError(obstacle)
        g = direct_terms(problem)
        f = _Gradients(problem, state, g)
        places = [i for i, part in enumerate(problem.parts) if part not in g.parts + f.parts]
        balance = Balance(problem, state, g, places)
        return state.at(state.x, memory=(f, g, balance, state.x, [state.duals[i] for i in places]))

    def step(self, problem: Problem, state: State) -> State:
        """Return the state after one iteration."""
        f, g, balance, x, duals = state.memory
        x, force = f.at(x)
        for part, y in zip(balance.parts, duals):
            force = force + part.adjoint(y)
        tau = 1 / (f.lipschitz + float(balance.loads.sum()))
        new_x = g.prox(x - times(force, tau * g.metric), tau)
        move = new_x - x
        ahead = new_x + move
        new_duals = [
            part.conjugate_prox(y + times(part.forward(ahead), sigma), sigma)
            for part, y, sigma in zip(balance.parts, duals, balance.sigmas)
        ]
        balance.update(new_x, new_duals)
        rho = _RELAXATION_WITH_GRADIENTS if f.parts else _RELAXATION
        x, duals = x + rho * move, [y + rho * (new - y) for y, new in zip(duals, new_duals)]
        given = map(dict(zip(balance.places, new_duals)).get, range(len(problem.parts)))
        return state.at(new_x, duals=given, memory=(f, g, balance, x, duals))


class _Gradients:
    """The sum of the terms that take gradient steps, and the curvature that it has lately shown."""

    def __init__(self, problem: Problem, state: State, g: Direct) -> None:
        pairs = zip(problem.parts, state.steps)
        steps = {part: step for part, step in pairs if _by_gradient(part, state.x)}
        self.parts, self.scale = list(steps), g.metric**0.5
        self.lipschitz = sum(part.gain**2 / step for part, step in steps.items())
        self.last = state.x, self._gradient(state.x)

    def _gradient(self, x: Array) -> Array:
        slopes = [part.gradient(part.forward(x)) for part in self.parts]
        if any(math.isnan(slope[0]) for slope in slopes):
            return np.full_like(x, np.nan)
        return sum((p.adjoint(slope) for p, slope in zip(self.parts, slopes)), np.zeros_like(x))

    def at(self, x: Array) -> tuple[Array, Array | float]:
        """Return x and the gradient. If the step to x was too long, go back along it first."""
        if not self.parts:
            return x, 0.0
        old_x, old_slope = self.last
        rounding = _ROUNDINGS * float(np.finfo(x.dtype).eps) * norm(times(x, 1 / self.scale))
        while (length := norm(times(x - old_x, 1 / self.scale))) > rounding:
            slope = self._gradient(x)
            curvature = norm(times(slope - old_slope, self.scale)) / length
            if curvature <= 2 * self.lipschitz:
                self.lipschitz = max(curvature, _FORGETTING * self.lipschitz)
                self.last = x, slope
                return self.last
            x, self.lipschitz = (x + old_x) / 2, 2 * self.lipschitz
        return x, old_slope


def _by_gradient(part: Part, x: Array) -> bool:
    """A start outside a term's domain leaves only its prox."""
    inner_solve = isinstance(part.proximal, SmoothProximal)
    return inner_solve and math.isfinite(part.gradient(part.forward(x))[0])
