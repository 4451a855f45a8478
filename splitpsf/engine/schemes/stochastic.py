"""The stochastic primal-dual method of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018)."""

from dataclasses import dataclass

import numpy as np

from splitpsf._checks import whole_number
from splitpsf.engine.balance import Balance, direct_terms, dual_obstacle
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.vectors import times
from splitpsf.errors import InputError

# The bound on τ is strict.
_SAFETY = 0.99
# A check costs two passes over all terms, so it comes after this many.
_PASSES_A_CHECK = 20


@dataclass(frozen=True, kw_only=True)
class StochasticPrimalDual:
    """For many convex terms, such as the views of a tomogram. Each step applies one operator.

    ::

        x  ← prox of τ g at  x − τ r̄
        yᵢ ← prox of σᵢ hᵢ* at  yᵢ + σᵢ Aᵢ x,      for one i, drawn with probability pᵢ
        r̄  ← Σ Aⱼᵀ yⱼ + Aᵢᵀ Δyᵢ / pᵢ,              τ = min pᵢ / (σᵢ ‖Aᵢ‖²)

    g is one term on each unknown itself, and the hᵢ are the rest. The steps σᵢ balance themselves,
    and pᵢ grows with ``σᵢ ‖Aᵢ‖²``.

    Attributes
    ----------
    seed
        Runs with the same seed draw the same terms.
    """

    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, minimum=0)

    def check_every(self, problem: Problem) -> int:
        """Return the steps between the driver's checks: some passes over all terms."""
        return _PASSES_A_CHECK * len(problem.parts)

    def start(self, problem: Problem, state: State) -> State:
        """Return the first state, with what the steps need in its memory."""
        if obstacle := dual_obstacle(problem, "StochasticPrimalDual"):
            raise InputError(obstacle)
        g = direct_terms(problem)
        places = [i for i, part in enumerate(problem.parts) if part not in g.parts]
        balance = Balance(problem, state, g, places, pace=len(places))
        duals = [y if i in places else None for i, y in enumerate(state.duals)]
        force = sum(problem.parts[i].adjoint(state.duals[i]) for i in places)
        memory = g, balance, np.random.default_rng(self.seed), force, force
        return state.at(state.x, duals=duals, memory=memory)

    def step(self, problem: Problem, state: State) -> State:
        """Return the state after a step on one random term."""
        g, balance, random, force, ahead = state.memory
        # Half by load, which allows the longest τ, and half evenly, so that no term starves.
        chances = (balance.loads / balance.loads.sum() + 1 / len(balance.loads)) / 2
        tau = _SAFETY * float(np.min(chances / balance.loads))
        x = g.prox(state.x - times(ahead, tau * g.metric), tau)
        k = int(np.searchsorted(np.cumsum(chances)[:-1], random.random()))
        i, part, sigma = balance.places[k], balance.parts[k], balance.sigmas[k]
        duals = list(state.duals)
        duals[i] = part.conjugate_prox(duals[i] + times(part.forward(x), sigma), sigma)
        change = part.adjoint(duals[i] - state.duals[i])
        force = force + change
        balance.update(x, [duals[j] for j in balance.places])
        memory = g, balance, random, force, force + change / float(chances[k])
        return state.at(x, duals=duals, memory=memory)
