"""Adapt the steps while the iteration runs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.steps import LARGEST_DRIFT
from splitpsf.engine.vectors import Scale, norm, ratio, times, varies
from splitpsf.engine.x_steps import XStep

# Tuned on the test catalogue and the benchmarks: the ratio aimed at, the power that damps each
# change, its bound, and the share of the others' travel with which each term counts as moving.
_AIM, _DAMPING, _LARGEST_FACTOR, _COUPLING = 0.7, 0.8, 10.0, 1e-3
# The same for single entries, tuned on the scaled problems. Their travel is noisier, so a change
# under the dead band is not made, which also spares factorisations.
_ENTRY_DAMPING, _ENTRY_COUPLING, _DEAD_BAND = 0.5, 1e-2, 2.0
# Easy problems are done in these many iterations, and entries get their own steps only then.
_PATIENCE = 30
# Updates are so many iterations apart, or one in so many of those so far: of terms, and of entries.
_TERM_SPACING, _ENTRY_SPACING = (2, 4), (5, 10)
# Travel under this many times the unit roundoff is rounding.
_ROUNDINGS = 10
# A problem that is not convex may cycle unless its steps are short enough (Wang, Yin and Zeng
# 2019). After so many iterations, each update that finds it stuck shrinks them by this factor.
_NOT_CONVEX_PATIENCE, _SHRINKAGE = 200, 0.5


class StepTuner:
    """Move each step towards the ratio of how far its split and its dual have lately travelled.

    That ratio makes the two parts of the iteration's contracting distance equal (Applegate et
    al. 2021; Lozenski, McCann and Wohlberg 2024). A run that lasts does so for each entry on its
    own, which finds a quadratic's curvature, holds an active constraint and frees an idle one.
    Updates thin out, so the steps settle.
    """

    def __init__(
        self, problem: Problem, state: State, x_step: XStep, joined: Sequence[bool]
    ) -> None:
        self.joined = np.array(joined)
        self.problem, self.parts = problem, problem.parts
        self.freedom = x_step.freedom if problem.convex else 1.0
        self.even = tuple(p.metric if x_step.takes_metrics else 1.0 for p in self.parts)
        scaled = x_step.takes_metrics or problem.coupling is not None
        self.gains = np.array([part.gain if scaled else part.norm for part in self.parts])
        kept = state.metrics if self.freedom > 1 and state.metrics else self.even
        metrics = tuple(
            part.rounded(part.tie(metric)) if varies(metric) and part.groups is not None else even
            for part, metric, even in zip(self.parts, kept, self.even)
        )
        self.anchor = replace(state, metrics=metrics)
        self.shortest, self.longest = np.outer([1 / LARGEST_DRIFT, LARGEST_DRIFT], state.steps)
        self.iteration, self.due, self.misfit = 0, _TERM_SPACING[0], math.inf
        self.patience = _PATIENCE if all(map(np.array_equal, kept, self.even)) else 0

    def __call__(self, state: State) -> State:
        return self.update(state) if self.tick() else state

    def tick(self) -> bool:
        """Count an iteration, and say whether an update is due."""
        self.iteration += 1
        return self.iteration >= self.due

    def update(self, state: State) -> State:
        """Return the state with better steps."""
        by_entry = self.freedom > 1 and self.iteration >= self.patience
        least, share = _ENTRY_SPACING if by_entry else _TERM_SPACING
        self.due += max(least, self.iteration // share)
        if by_entry:
            self.anchor = self._by_entry(state)
            return self.anchor
        if not self.problem.convex and self._cycles(state):
            self.longest = _SHRINKAGE * np.array(state.steps)
        self.anchor = self._rescaled(state, self._term_factors(state))
        return self.anchor

    def _cycles(self, state: State) -> bool:
        """Say whether x and the splits have long failed to draw together."""
        before, self.misfit = (
            self.misfit,
            max(
                ratio(
                    part.size_of(part.forward(state.x) - z),
                    part.gain * self.problem.size_of(state.x),
                )
                for part, z in zip(self.parts, state.splits)
            ),
        )
        stuck = self.misfit > max(_SHRINKAGE * before, self.problem.tol)
        return stuck and self.iteration > _NOT_CONVEX_PATIENCE

    def _rescaled(self, state: State, wanted: Array) -> State:
        steps = np.array(state.steps)
        allowed = np.maximum(np.minimum(wanted, self.longest / steps), self.shortest / steps)
        allowed[self.joined] = 1
        factors = [1.0 if part.term.step else float(f) for part, f in zip(self.parts, allowed)]
        return replace(
            state,
            steps=tuple(step * factor for step, factor in zip(state.steps, factors)),
            bregman=tuple(map(times, state.bregman, factors)),
        )

    def _term_factors(self, state: State) -> Array:
        def sizes(vectors: Sequence[Array], power: float, less: Sequence[Array] = ()) -> Array:
            moves = map(np.subtract, vectors, less) if less else vectors
            found = [norm(times(v, m**power)) for v, m in zip(moves, state.metrics)]
            return np.where(self.joined, 0, found)

        steps, gains = np.array(state.steps), self.gains
        primal = sizes(state.splits, -0.5, self.anchor.splits)
        dual = sizes(state.bregman, 0.5, self.anchor.bregman)
        # A split or a dual that stands still would push its step without end, so each counts as
        # moving a little with the other terms, and with rounding.
        noise = sizes(state.splits, -0.5) + sizes(state.bregman, 0.5)
        noise = _ROUNDINGS * np.finfo(state.x.dtype).eps * noise + np.finfo(float).tiny
        primal += noise + _COUPLING * gains * np.max(primal / gains)
        dual += noise + _COUPLING * steps / gains * np.max(dual * gains / steps)
        return np.clip((_AIM * primal / dual) ** _DAMPING, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)

    def _by_entry(self, state: State) -> State:
        """Change each step by the mean of its entries' factors, and its metric by the rest."""
        factors = self._entry_factors(state)
        means = np.array([math.exp(np.mean(np.log(factor))) for factor in factors])
        metrics = tuple(
            part.rounded(np.clip(metric * factor / mean, even / self.freedom, even * self.freedom))
            if np.ptp(factor)
            else metric
            for part, metric, even, factor, mean in zip(
                self.parts, state.metrics, self.even, factors, means
            )
        )
        state = self._rescaled(state, means)
        return replace(state, metrics=metrics) if any(map(np.ptp, factors)) else state

    def _entry_factors(self, state: State) -> list[Array]:
        """Compare the travels in the norm in which the iteration contracts, which has no unit."""
        rounding = _ROUNDINGS * float(np.finfo(state.x.dtype).eps)
        now = zip(state.splits, state.entry_bregman, self.anchor.splits, self.anchor.entry_bregman)
        travels, total = [], 0.0
        for part, step, arrays in zip(self.parts, state.entry_steps, now):
            z, b, old_z, old_b = (array.astype(float, copy=False) for array in arrays)
            primal, dual = (z - old_z) ** 2 / step, (b - old_b) ** 2 / step
            total += float(primal.sum() + dual.sum())
            noise = rounding**2 * (z**2 + b**2) / step
            travels.append((_tied(part, primal + noise), _tied(part, dual + noise)))
        floor = _ENTRY_COUPLING**2 * total / sum(p.size for p in self.parts) + np.finfo(float).tiny
        ratios = (np.sqrt(p + floor) / np.sqrt(d + floor) for p, d in travels)
        factors = (np.clip(r**_ENTRY_DAMPING, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR) for r in ratios)
        return [np.where(np.maximum(f, 1 / f) < _DEAD_BAND, 1, f) for f in factors]


def _tied(part: Part, squares: Array) -> Scale:
    """Average over the entries whose steps move together.

    At the tip of a cone, such as a group's norm, the dual turns freely, and a short step of its
    own would keep it from settling. So there the whole term moves together.
    """
    grouped = part.groups is not None and part.groups.max() + 1 < part.size
    return float(squares.mean()) if grouped and not part.functional.hasgrad else part.tie(squares)
