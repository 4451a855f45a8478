"""Adapt the steps while the iteration runs."""

import math
import os
from dataclasses import replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.vectors import Scale, norm, times, varies
from splitpsf.engine.x_steps import XStep

T = lambda k, d: float(os.environ.get(k, d))
# Tuned on the test catalogue and the benchmarks: the ratio aimed at, the power that damps each
# change, its bound, and the share of the others' travel with which each term counts as moving.
_AIM, _DAMPING, _LARGEST_FACTOR, _COUPLING = 0.7, 0.8, 10.0, 1e-3
# A step stays within this factor of its first value, so that a problem with no optimum ends in
# a warning and not in an overflow.
_LARGEST_DRIFT = 1e6
_PATIENCE = T("PAT", 30)
_ENTRY_DAMPING, _ENTRY_COUPLING, _DEAD_BAND = T("DAMP", 0.5), T("COUP", 1e-2), T("BAND", 2)
_THIN = T("THIN", 10)
_BIG = T("BIG", 10)


class StepTuner:
    """Move each step towards the ratio of how far its split and its dual have lately travelled.

    That ratio makes the two parts of the iteration's contracting distance equal (Applegate et
    al. 2021; Lozenski, McCann and Wohlberg 2024). A run that lasts does so for each entry on its
    own, which finds a quadratic's curvature, holds an active constraint and frees an idle one.
    Updates thin out, so the steps settle.
    """

    def __init__(self, problem: Problem, state: State, x_step: XStep) -> None:
        self.problem, self.freedom = problem, x_step.freedom if problem.convex else 1.0
        self.even = tuple(p.rounded(p.rows**-2) if x_step.takes_metrics else 1.0 for p in problem.parts)
        kept = state.metrics if self.freedom > 1 and state.metrics else self.even
        metrics = tuple(
            part.rounded(part.tie(metric)) if varies(metric) and part.groups is not None else even
            for part, metric, even in zip(problem.parts, kept, self.even)
        )
        self.anchor = replace(state, metrics=metrics)
        self.first, self.iteration, self.due = state.steps, 0, 2

    def __call__(self, state: State) -> State:
        self.iteration += 1
        if self.iteration < self.due:
            return state
        if self.freedom > 1 and (self.iteration >= _PATIENCE or self._adapted(state)):
            self.due += max(5, int(self.iteration // _THIN))
            self.anchor = self._tune_entries(state)
        else:
            self.due += max(2, self.iteration // 4)
            self.anchor = self._rescaled(state, self._factors(state))
        return self.anchor

    def _adapted(self, state: State) -> bool:
        return not all(map(np.array_equal, state.metrics, self.even))

    def _rescaled(self, state: State, factors: list[float]) -> State:
        factors = [1.0 if part.term.step else f for part, f in zip(self.problem.parts, factors)]
        return replace(
            state,
            steps=tuple(step * factor for step, factor in zip(state.steps, factors)),
            bregman=tuple(map(times, state.bregman, factors)),
        )

    def _factors(self, state: State) -> list[float]:
        parts, steps = self.problem.parts, np.array(state.steps)
        gains = np.array([p.gain if varies(m) or not varies(p.rows) else p.norm for p, m in zip(parts, state.metrics)])
        roots = [metric**0.5 for metric in state.metrics]

        def sizes(new: tuple[Array, ...], old: tuple[Array, ...], power: int) -> Array:
            return np.array([norm(times(a - b if old else a, r**power)) for a, b, r in zip(new, old or new, roots)])

        primal = sizes(state.splits, self.anchor.splits, -1)
        dual = sizes(state.bregman, self.anchor.bregman, 1)
        # A split or a dual that stands still would push its step without end, so each counts as
        # moving a little with the other terms, and with rounding.
        noise = sizes(state.splits, (), -1) + sizes(state.bregman, (), 1)
        noise = 10 * np.finfo(state.x.dtype).eps * noise + np.finfo(float).tiny
        primal += noise + _COUPLING * gains * np.max(primal / gains)
        dual += noise + _COUPLING * steps / gains * np.max(dual * gains / steps)
        factors = np.clip((_AIM * primal / dual) ** _DAMPING, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        drift = steps / self.first
        return np.clip(factors, 1 / (_LARGEST_DRIFT * drift), _LARGEST_DRIFT / drift).tolist()

    def _tune_entries(self, state: State) -> State:
        parts, old = self.problem.parts, self.anchor
        eps = 10 * float(np.finfo(state.x.dtype).eps)
        travels = []
        for part, step, *arrays in zip(parts, state.entry_steps, state.splits, old.splits, state.entry_bregman, old.entry_bregman):
            z, old_z, b, old_b = (array.astype(float, copy=False) for array in arrays)
            squares = (z - old_z) ** 2, (b - old_b) ** 2, eps**2 * (z**2 + b**2)
            travels.append([part.tie(each / step) for each in squares])
        total = sum(np.mean(p + d) * part.size for part, (p, d, _) in zip(parts, travels))
        floor = _ENTRY_COUPLING**2 * total / sum(part.size for part in parts) + np.finfo(float).tiny
        factors, metrics = [], []
        for number, (part, (primal, dual, noise)) in enumerate(zip(parts, travels)):
            factor = ((primal + noise + floor) / (dual + noise + floor)) ** (_ENTRY_DAMPING / 2)
            factor = np.where((factor < _DEAD_BAND) & (factor > 1 / _DEAD_BAND), 1, np.clip(factor, 1 / _BIG, _BIG))
            common = math.exp(np.mean(np.log(factor)))
            drift = state.steps[number] / self.first[number]
            common = float(np.clip(common, 1 / (_LARGEST_DRIFT * drift), _LARGEST_DRIFT / drift))
            metric, even = state.metrics[number], self.even[number]
            if np.ptp(factor) > 0:
                metric = part.rounded(np.clip(metric * factor / common, even / self.freedom, even * self.freedom))
            factors.append(common)
            metrics.append(metric)
        state = self._rescaled(state, factors)
        same = all(new is old for new, old in zip(metrics, state.metrics))
        return state if same else replace(state, metrics=tuple(metrics))
