"""Measure how far a state is from optimal, in a way that no scheme and no step can fool."""

import math
from collections.abc import Callable

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import norm
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import History, State
from splitpsf.errors import SolverError

# Sizes that vanish at the optimum are measured against this share of a size that does not.
_FLOOR = 1e-3
_RUNAWAY = 1e12


def _ratio(error: float, scale: float) -> float:
    return error / scale if error else 0.0


class Monitor:
    """Each dual yᵢ is a subgradient at zᵢ: x is optimal if ``Aᵢ x = zᵢ`` and ``Σ Aᵢᵀ yᵢ = 0``."""

    def __init__(
        self, problem: Problem, data_size: float, certificate: Callable[[Array], float] | None
    ) -> None:
        self.problem, self.certificate = problem, certificate
        self.x_size, self.dual_size = data_size, 0.0
        self.rows: list[tuple[int, float, float]] = []
        self.laggard = problem.parts[0].name
        self._first_size = 0.0

    def is_due(self, iteration: int) -> bool:
        """A check costs about an iteration, so checks are spaced out."""
        return not self.rows or iteration - self.rows[-1][0] >= min(10 + iteration // 50, 50)

    def check(self, iteration: int, state: State) -> float:
        """Return the relative error that the tolerance bounds."""
        try:
            error = self._residual(iteration, state)
        except OverflowError:
            raise divergence(self.problem, state, iteration) from None
        if self.certificate is not None:
            return float(self.certificate(self.problem.solution(state).reshape(self.problem.shape)))
        return error if error > self.problem.tol else max(error, self._objective_error(state))

    def _residual(self, iteration: int, state: State) -> float:
        """Record both relative residuals, and return the larger."""
        parts, duals = self.problem.parts, state.duals
        size = norm(state.x)
        self._first_size = self._first_size or max(self.x_size, size)
        if not size <= _RUNAWAY * self._first_size:
            raise OverflowError
        primal = []
        for part, split in zip(parts, state.splits):
            image = part.forward(state.x)
            scale = max(norm(image), norm(split), _FLOOR * part.norm * max(self.x_size, size))
            primal.append(_ratio(norm(image - split), scale))
        forces = [part.adjoint(dual) for part, dual in zip(parts, duals)]
        bound = max(part.norm * norm(dual) for part, dual in zip(parts, duals))
        self.dual_size = self.dual_size or bound
        scale = max(*map(norm, forces), _FLOOR * bound, _FLOOR**2 * self.dual_size)
        dual = _ratio(norm(sum(forces[1:], forces[0])), scale)
        self.laggard = parts[int(np.argmax(primal))].name
        self.rows.append((iteration, max(primal), dual))
        return max(*primal, dual)

    def _objective_error(self, state: State) -> float:
        """Return the share of the objective that comes from x not quite matching the splits."""
        x = self.problem.solution(state)
        values = self.problem.values(x, state)
        if math.isinf(total := sum(map(abs, (v for v in values if not math.isnan(v))))):
            return math.inf
        error = 0.0
        for part, value, split, dual in zip(self.problem.parts, values, state.splits, state.duals):
            if not math.isnan(value):
                error += abs(value - part.value(split) - float(dual @ (part.forward(x) - split)))
        return _ratio(error, max(total, _FLOOR**2 * self.x_size * self.dual_size))

    @property
    def history(self) -> History:
        iterations, primal, dual = np.reshape(self.rows, (-1, 3)).T
        return History(iterations.astype(int), primal, dual)


def divergence(problem: Problem, state: State, iteration: int) -> SolverError:
    """Explain a runaway: a true prox never moves two points apart."""
    for part, step in zip(problem.parts, state.steps):
        if part.expands(step):
            return SolverError(
                f"{part.name} made the iteration diverge (iteration {iteration}): its prox moves "
                "points apart, which no prox of a convex function does. Check it against a "
                "brute-force minimisation."
            )
    sizes: Array = np.nan_to_num([norm(dual) for dual in state.duals], nan=np.inf)
    return SolverError(
        f"the iteration diverged (iteration {iteration}), pulled hardest by "
        f"{problem.parts[int(np.argmax(sizes))].name}. Either the objective has no lower bound, "
        "or the scheme's own steps are too long."
    )
