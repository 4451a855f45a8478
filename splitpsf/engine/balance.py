"""What the primal-dual schemes share: the role of each term, and the balance of their steps."""

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf.engine.direct import Direct, coarse_metric
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.state import State
from splitpsf.engine.steps import LARGEST_DRIFT
from splitpsf.engine.vectors import Scale, norm, times, varies

# Tuned on small imaging problems: the ratio aimed at, the power that damps each change, its bound,
# and the share of the others' travel with which each dual counts as moving.
_AIM, _DAMPING, _LARGEST_FACTOR, _COUPLING = 1.2, 0.6, 10.0, 1e-2
# After so many passes the travels mostly echo the steps, which any aim but 1 would drive away.
_EARLY = 300
# Updates are so many passes over the terms apart, or one in so many of those so far.
_SHORTEST_GAP, _THINNING = 4, 8
# Travel under this many times the unit roundoff is rounding.
_ROUNDINGS = 10


def dual_obstacle(problem: Problem, scheme: str) -> str | None:
    """Return why a scheme that works with conjugates cannot take a problem, or None if it can."""
    for part in problem.parts:
        if part.term.step is not None:
            return f"{part.name} has a fixed step, but {scheme} must find its own. Use ASB()."
        if not part.convex:
            return f"{part.name} is not convex, so {scheme} cannot use its conjugate. Use ASB()."
    return None


def direct_terms(problem: Problem) -> Direct:
    """Return g: a constraint on each unknown for choice, or else a kink. One term is left over."""
    cheap = [part for part in problem.parts if not isinstance(part.proximal, SmoothProximal)]
    cheap.sort(key=lambda part: (not part.constrained, part.smooth))
    g = Direct(problem, cheap)
    return g if len(g.parts) < len(problem.parts) else Direct(problem, g.parts[:-1])


class Balance:
    """Move each dual step σᵢ towards ``‖Δyᵢ‖ / (‖Aᵢ‖ ‖Δx‖)``, for the travel Δ of late.

    Those steps minimise the distance ``‖Δx‖²/τ + Σ ‖Δyᵢ‖²/σᵢ`` that bounds the error, among all
    with ``τ Σ σᵢ ‖Aᵢ‖² = 1``. For one term this is the primal weight of Applegate et al. (2021).
    Updates thin out, so the steps settle.

    Attributes
    ----------
    places
        Where the terms that have a dual are among the parts.
    sigmas, loads
        For each of them, σᵢ with a value for each entry if its rows need that, and ``σᵢ ‖Aᵢ‖²``.
    """

    def __init__(
        self, problem: Problem, state: State, g: Direct, places: list[int], *, pace: int = 1
    ) -> None:
        self.g, self.places, self.pace = g, places, pace
        self.parts = [problem.parts[i] for i in places]
        self.metrics = list(map(_row_metric, self.parts))
        self.gains = np.array(list(map(g.gain, self.parts, self.metrics)))
        self.first = self.gains / np.array([state.steps[i] for i in places])
        self._set(self.first)
        self.anchor = state.x, [state.duals[i] for i in places]
        self.count, self.due = 0, _SHORTEST_GAP * pace

    def _set(self, loads: Array) -> None:
        self.loads = np.clip(loads, self.first / LARGEST_DRIFT, self.first * LARGEST_DRIFT)
        levels = (self.loads / self.gains).tolist()
        self.sigmas: list[Scale] = [s / metric for s, metric in zip(levels, self.metrics)]

    def update(self, x: Array, duals: list[Array]) -> None:
        """Count a step, and revise the steps if that is due."""
        self.count += 1
        if self.count < self.due or not self.parts:
            return
        self.due += max(_SHORTEST_GAP * self.pace, self.count // _THINNING)
        (old_x, old_duals), self.anchor = self.anchor, (x, duals)
        primal = _travel(x, old_x, self.g.metric**-0.5)
        scales = (metric**0.5 for metric in self.metrics)
        dual = np.sqrt(self.gains) * list(map(_travel, duals, old_duals, scales))
        aim = _AIM if self.count < _EARLY * self.pace else 1.0
        if primal or dual.any():
            with np.errstate(divide="ignore"):
                wanted = aim * (dual + _COUPLING * dual.max()) / (primal * self.loads)
            factors = np.clip(wanted**_DAMPING, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
            self._set(self.loads * np.nan_to_num(factors, nan=_LARGEST_FACTOR))


def _row_metric(part: Part) -> Scale:
    """In a plain sum of squares a faint row counts for little, and needs no longer dual step."""
    plain = isinstance(part.functional, pyproximal.L2) and np.ndim(part.functional.sigma) == 0
    if plain and part.smooth and varies(part.metric):
        return coarse_metric(np.sqrt(np.maximum(part.metric, 1)))
    return part.metric


def _travel(now: Array, before: Array, scale: Scale) -> float:
    rounding = _ROUNDINGS * float(np.finfo(now.dtype).eps) * norm(times(now, scale))
    return norm(times(now - before, scale)) + rounding
