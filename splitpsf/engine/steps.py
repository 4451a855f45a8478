"""A step for each term, found without the user and whatever the data's scale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import Part, norm
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State

_SEARCH_FACTOR, _SEARCH_LENGTH = 32.0, 10
# Tuned on the test catalogue and the benchmarks.
_AIM, _DAMPING, _LARGEST_FACTOR, _COUPLING = 0.7, 0.8, 10.0, 1e-3
_LARGEST_DRIFT = 1e6


def _half_way(part: Part, point: Array) -> tuple[float | None, Array]:
    """Return the step at which the prox goes half-way to a minimiser, and that minimiser.

    The step is None if it makes no difference, as for a constraint or at a minimiser.
    """
    step = part.term.step or 1.0
    far = part.prox(point, step)
    moves = {step: norm(far - point)}
    if part.term.step is not None or moves[step] == 0:
        return part.term.step, far
    for _ in range(_SEARCH_LENGTH):
        far = part.prox(point, step * _SEARCH_FACTOR)
        step *= _SEARCH_FACTOR
        moves[step] = norm(far - point)
        if moves[step] < 1.2 * moves[step / _SEARCH_FACTOR]:
            break
    else:
        return None, point
    half, step = moves[step] / 2, min(moves)
    for _ in range(_SEARCH_LENGTH):
        if moves[step] < half:
            steps = sorted(moves)
            logs = np.log([max(moves[each], 1e-9 * half) for each in steps])
            return math.exp(np.interp(math.log(half), logs, np.log(steps))), far
        step /= _SEARCH_FACTOR
        moves[step] = norm(part.prox(point, step) - point)
    return None, far


def initial_steps(problem: Problem) -> tuple[tuple[float, ...], float]:
    """Return a first step for each term, and the size of an x that would explain the data."""
    steps, guess = [], np.zeros(problem.size, problem.dtype)
    for part in problem.parts:
        step, data = _half_way(part, np.zeros(part.size, problem.dtype))
        steps.append(step)
        if size := norm(direction := part.adjoint(data)):
            direction = direction / size
            guess = guess + direction * (size / norm(part.forward(direction)) ** 2)
    for index, part in enumerate(problem.parts):
        if steps[index] is None:
            steps[index] = _half_way(part, part.forward(guess))[0]
    # A constraint has no scale of its own, so it gets the others' share of the x-step.
    shares = [step / part.norm**2 for part, step in zip(problem.parts, steps) if step]
    share = math.exp(np.mean(np.log(shares))) if shares else 1.0
    return tuple(step or share * p.norm**2 for p, step in zip(problem.parts, steps)), norm(guess)


@dataclass
class StepTuner:
    """Move each step towards the ratio of how far its split and its dual have lately travelled.

    That ratio makes the two parts of the iteration's contracting distance equal (Applegate et
    al. 2021; Lozenski, McCann and Wohlberg 2024). Updates thin out, so the steps settle.
    """

    problem: Problem
    anchor: State
    iteration: int = 0
    due: int = 2

    def __post_init__(self) -> None:
        self.first = self.anchor.steps

    def __call__(self, state: State) -> State:
        self.iteration += 1
        if self.iteration < self.due:
            return state
        self.due += max(2, self.iteration // 4)
        factors = self._factors(state)
        self.anchor = state = replace(
            state,
            steps=tuple(step * factor for step, factor in zip(state.steps, factors)),
            bregman=tuple(b * factor for b, factor in zip(state.bregman, factors)),
        )
        return state

    def _factors(self, state: State) -> list[float]:
        parts, steps = self.problem.parts, np.array(state.steps)
        norms = np.array([part.norm for part in parts])
        primal = np.array([norm(new - old) for new, old in zip(state.splits, self.anchor.splits)])
        dual = np.array([norm(new - old) for new, old in zip(state.bregman, self.anchor.bregman)])
        sizes = np.array([norm(z) + norm(b) for z, b in zip(state.splits, state.bregman)])
        # A split or a dual that stands still would push its step without end, so each counts as
        # moving a little with the other terms, and with rounding.
        noise = 10 * np.finfo(state.x.dtype).eps * sizes + np.finfo(float).tiny
        primal += noise + _COUPLING * norms * np.max(primal / norms)
        dual += noise + _COUPLING * steps / norms * np.max(dual * norms / steps)
        factors = np.clip((_AIM * primal / dual) ** _DAMPING, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        drift = steps / self.first
        factors = np.clip(factors, 1 / (_LARGEST_DRIFT * drift), _LARGEST_DRIFT / drift)
        return [1.0 if part.term.step else float(f) for part, f in zip(parts, factors)]
