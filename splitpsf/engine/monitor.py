"""Measure how far a state is from optimal, in a way that no scheme, step or unit can fool."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.descent import Envelope, Search
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.state import History, State
from splitpsf.engine.steps import Scales
from splitpsf.engine.vectors import EPS, norm, ratio, times, varies
from splitpsf.errors import SolverError

T = lambda k, d: float(os.environ.get(k, d))
DEBUG = T("DBG", 0)
# Sizes that vanish at the optimum are measured against this share of a size that does not.
_FLOOR = 1e-3
_PF, _DF = T("PF", 1e-3), T("DF", 1e-3)
_GUARD = T("GUARD", 1e-2)
_TRAVEL = T("TRAVEL", 1)
# An x this many times its first size has run away.
_RUNAWAY = 1e30
_ROUNDINGS = 100


class Monitor:
    """Each dual yᵢ is a subgradient at zᵢ: x is optimal if ``Aᵢ x = zᵢ`` and ``Σ Aᵢᵀ yᵢ = 0``."""

    def __init__(
        self, problem: Problem, scales: Scales, certificate: Callable[[Any], float] | None
    ) -> None:
        self.problem, self.scales, self.certificate = problem, scales, certificate
        self.x_size, self.dual_size = scales.x_size, 0.0
        self.rows: list[tuple[int, float, float]] = []
        self.laggard = problem.parts[0].name
        self._first_size = 0.0
        self.trail: list[tuple[int, Array]] = []
        self.best, self.best_at = math.inf, 0
        self.rounding = 0.0
        self.refuted = 0, 0.0
        self.needs_double = self.unsettled = False

    def is_due(self, iteration: int) -> bool:
        """A check costs about an iteration, so checks are spaced out."""
        return not self.rows or iteration - self.rows[-1][0] >= min(10 + iteration // 50, 50)

    def check(self, iteration: int, state: State) -> float:
        """Return the relative error that the tolerance bounds."""
        try:
            error = self._error(iteration, state)
        except OverflowError:
            raise divergence(self.problem, state, iteration) from None
        if error < self.best / 2:
            self.best, self.best_at = error, iteration
        stalled = iteration > 2 * self.best_at + 100
        single = self.problem.dtype == np.float32
        self.needs_double = single and (stalled or self.noise > max(error, self.problem.tol) / 10)
        self.unsettled = not single and stalled and self.rounding > self.problem.tol
        return error

    def _error(self, iteration: int, state: State) -> float:
        problem, tol = self.problem, self.problem.tol
        if not self.trail or iteration >= 1.5 * self.trail[-1][0]:
            self.trail = [*self.trail[-1:], (iteration, state.x)]
        claimed = [
            Envelope(*each)
            for each in zip(problem.parts, state.splits, state.duals, self._steps(state))
        ]
        residuals, force = self._residuals(state, claimed)
        self.rows.append((iteration, *residuals))
        if self.certificate is not None:
            return float(self.certificate(problem.unknowns.unpack(problem.solution(state))))
        self.rounding = 0.0
        if DEBUG: print(iteration, "res %.1e %.1e" % residuals, "gap %.1e" % self._gap(state, claimed, force)[0], self.gaps, "F", sum(problem.values(problem.solution(state), state)), ["%.1e" % s for s in state.steps])
        if max(residuals) > tol:
            if self._minimises_every_term(state, claimed):
                return 0.0
            if iteration > 2 * self.best_at + 100:
                self._gap(state, claimed, force)
            return max(residuals)
        verified = [_verified(each) for each in claimed]
        if any(new is not old for new, old in zip(verified, claimed)):
            residuals, force = self._residuals(state, verified)
            self.rows[-1] = iteration, *residuals
        gap, scale = self._gap(state, verified, force)
        error = max(*residuals, gap, self.rounding)
        if error > tol:
            return 0.0 if self._minimises_every_term(state, claimed) else error
        return max(error, gap + self._hidden(iteration, state, verified, scale))

    def _steps(self, state: State) -> list[Any]:
        """The scheme's steps, but none so short that a prox would hide what it is given."""
        steps = []
        given = zip(self.problem.parts, self.scales.steps, self.scales.metrics, state.steps, state.entry_steps)
        for part, own, metric, step, entry_step in given:
            if part.term.step or not part.convex:
                steps.append(part.term.step or max(step, 1e-6 * own))
            elif state.metrics:
                steps.append(entry_step * max(1.0, 1e-6 * own / step))
            else:
                steps.append(own * metric)
        return steps

    def _residuals(self, state: State, pairs: list[Envelope]) -> tuple[tuple[float, float], Array]:
        """Return both relative residuals, in equilibrated units, and ``Σ Aᵢᵀ yᵢ``."""
        problem = self.problem
        size = problem.size_of(state.x)
        self._first_size = self._first_size or max(self.x_size, size)
        if not size <= _RUNAWAY * self._first_size:
            raise OverflowError
        primal, forces, total, blur = [], [], 0.0, 0.0
        for each in pairs:
            part, image = each.part, each.part.forward(state.x)
            split = part.size_of(each.split)
            scale = max(part.size_of(image), split, _FLOOR * part.gain * self.x_size, _PF * part.gain * size)
            primal.append(ratio(part.size_of(image - each.split), scale))
            force = part.adjoint(each.dual)
            forces.append(norm(times(force, problem.columns)))
            total = total + force
            if problem.dtype == np.float32:
                blur += part.pull_of(times(each.split, 1 / each.step))
        bound = max(each.part.pull_of(each.dual) for each in pairs)
        self.dual_size = self.dual_size or bound
        scale = max(*forces, _DF * bound, _FLOOR**2 * self.dual_size)
        self.noise = ratio(float(np.finfo(np.float32).eps) * blur, scale)
        self.laggard = pairs[int(np.argmax(primal))].part.name
        return (max(primal), ratio(norm(times(total, problem.columns)), scale)), total

    def _gap(self, state: State, pairs: list[Envelope], force: Array) -> tuple[float, float]:
        problem = self.problem
        x = problem.solution(state)
        values, mismatch, work, cancelled = [], 0.0, 0.0, 0.0
        for number, each in enumerate(pairs):
            image = each.part.forward(x)
            value = problem.value(number, image, x, state)
            work += (own := float(np.abs(each.dual) @ np.abs(each.split)))
            cancelled += each.part.pull_of(each.dual) * problem.size_of(x) / math.sqrt(each.part.size)
            values.append(own if math.isnan(value) else value)
            if not math.isnan(value):
                mismatch += abs(value - each.part.value(each.split) - float(each.dual @ (image - each.split)))
        self.gaps = ""
        if not math.isfinite(total := sum(values)):
            return math.inf, math.inf
        scale = max(abs(total), 0.1 * sum(map(abs, values)), _ROUNDINGS * EPS * work / problem.tol)
        self.rounding = ratio(EPS * cancelled, scale)
        travel = float(np.abs(force) @ np.abs(state.x - self.trail[0][1]))
        guard = float(np.abs(force) @ np.abs(state.x)) if problem.diagonalisation or problem.size > 600 else 0.0
        self.gaps = "mis %.1e trav %.1e guard %.1e round %.0e" % (ratio(mismatch, scale), ratio(travel, scale), ratio(guard, scale), self.rounding)
        return ratio(mismatch + _TRAVEL * travel + _GUARD * guard, scale), scale

    def _hidden(self, iteration: int, state: State, pairs: list[Envelope], scale: float) -> float:
        problem = self.problem
        if not (problem.convex and problem.matched) or any(p.term.step and math.isnan(p.value(z)) for p, z in zip(problem.parts, state.splits)):
            return 0.0
        if iteration < 1.2 * self.refuted[0]:
            return self.refuted[1]
        x, travel = state.x, state.x - self.trail[0][1]
        if problem.size <= 100_000 and problem.diagonalisation is None:
            pairs = [Envelope(e.part, e.split.astype(float), e.dual.astype(float), e.step) for e in pairs]
            x, travel = x.astype(float), travel.astype(float)
        search = Search(problem, pairs, 5 * iteration)
        hidden = search.fall(travel, problem.tol * scale)
        rise = 0.0
        if (restored := search.restored(x)) is not None:
            rises = [e.part.value(e.part.forward(restored)) - e.part.value(e.split) for e in pairs]
            rise = abs(sum(rise for rise in rises if math.isfinite(rise)))
        if DEBUG: print("hidden", ratio(hidden, scale), "rise", ratio(rise, scale))
        hidden = ratio(max(hidden, rise), scale)
        if hidden > problem.tol:
            self.refuted = iteration, hidden
        return hidden

    def _minimises_every_term(self, state: State, pairs: list[Envelope]) -> bool:
        """Say whether x fits exactly. The objective and the duals then give no scale."""
        problem = self.problem
        within = max(problem.tol**2, 1e-13, 4 * float(np.finfo(problem.result_dtype).eps))
        x = problem.solution(state)
        size = problem.size_of(x)
        if self.rows[-1][1] > problem.tol:
            return False
        for each in pairs:
            part = each.part
            if isinstance(part.proximal, SmoothProximal) or part.term.step:
                return False
            image = part.forward(x)
            nearest = part.prox(image, each.step * 1e12)
            scale = part.size_of(nearest) or part.gain * max(size, self._first_size)
            if part.size_of(nearest - image) > within * scale:
                return False
        return True

    @property
    def history(self) -> History:
        iterations, primal, dual = np.reshape(self.rows, (-1, 3)).T
        return History(iterations.astype(int), primal, dual)


def _verified(claim: Envelope) -> Envelope:
    """Return the claim if its dual is a subgradient at its split, and else a pair that is so."""
    part = claim.part
    if isinstance(part.proximal, SmoothProximal) and (slope := claim.slope(0.0)) is not None:
        return Envelope(part, claim.split, slope.astype(claim.split.dtype), claim.step)
    point = claim.split + times(claim.dual, claim.step)
    split = part.prox(point, claim.step)
    rounding = 4 * np.finfo(point.dtype).eps * (np.abs(point) + np.abs(split))
    if np.all(holds := np.abs(split - claim.split) <= rounding):
        return claim
    dual = np.where(holds, claim.dual, times(point - split, 1 / claim.step))
    return Envelope(part, split, dual, claim.step)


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
