"""Decide when a run has converged, in a way that no scheme, step or unit can fool."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine import optimality
from splitpsf.engine.descent import Search
from splitpsf.engine.envelope import Envelope
from splitpsf.engine.fused.blocks import envelopes
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import History, State
from splitpsf.engine.steps import LARGEST_DRIFT, Scales
from splitpsf.engine.vectors import EPS, Scale, norm, ratio
from splitpsf.errors import SolverError

# A check costs about an iteration, so checks come so far apart at first, and at most.
_SHORTEST_GAP, _LONGEST_GAP = 10, 50
# Beside compiled iterations it costs two. So while the error is so many tolerances, which no gap
# closes, checks are this much rarer.
_FAR, _RARER = 30.0, 2
# An x this many times its first size has run away.
_RUNAWAY = 1e30
# The way left to go is taken to be that travelled since the count of iterations was this many
# times smaller. A verdict that must last, or a refutation, stands for as long.
_LOOK_BACK = 1.5
# Where the search for a fall cannot resolve every direction, the way left to go is also taken to
# be at least this share of x's own variation.
_UNSEEN = 1e-2
# That search may take this many steps of conjugate gradients for each iteration so far.
_PRODUCTS = 5
# A run has stalled if its error has not halved since half its iterations, less these many.
_GRACE = 100
# Float32 gives way when its rounding is this share of the error, or so far above the tolerance
# that it must in the end. In a stalled run the second share is enough.
_NOISY, _SUSPECT = 0.1, 1e-3
_SINGLE_EPS = float(np.finfo(np.float32).eps)
# A fit this close is as exact as a sum of products in float64 can be.
_EXACT = 1e-13


class Monitor:
    """Applies the tests of ``optimality`` and ``descent``, each only once the cheaper ones pass.

    Attributes
    ----------
    needs_double, unsettled
        Whether rounding is what holds a run back, in float32 and in float64.
    exact_fit
        Whether the last check passed because x minimises every term.
    """

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        certificate: Callable[[Any], float] | None,
        gap: int | None,
    ) -> None:
        self.gap = gap
        self.problem, self.scales, self.certificate = problem, scales, certificate
        self.rows: list[tuple[int, float, float]] = []
        self.laggard = problem.parts[0].name
        self.needs_double = self.unsettled = self.exact_fit = False
        self._first_size = self._noise = self._rounding = 0.0
        self._trail: list[tuple[int, Array]] = []
        self._best, self._refuted, self._fits_since = (math.inf, 0), (0.0, 0), math.inf
        self._reach = self._last = math.inf
        # A certificate has no use for it.
        self._valued = None if certificate is None else False

    def is_due(self, iteration: int) -> bool:
        """Say whether to check after this iteration."""
        gap = self.gap or min(_SHORTEST_GAP + iteration // _LONGEST_GAP, _LONGEST_GAP)
        if self.problem.compiled and not self.gap and self._last > _FAR * self.problem.tol:
            gap *= _RARER
        return not self.rows or iteration - self.rows[-1][0] >= gap

    def check(self, iteration: int, state: State) -> float:
        """Return the relative error that the tolerance bounds."""
        size, tol = self.problem.size_of(state.x), self.problem.tol
        self._first_size = self._first_size or max(self.scales.x_size, size)
        stalled = iteration > 2 * self._best[1] + _GRACE
        try:
            if not size <= _RUNAWAY * self._first_size:
                raise OverflowError
            error = self._error(iteration, state, stalled=stalled)
        except OverflowError:
            raise divergence(self.problem, state, iteration) from None
        self._last = error
        if error < self._best[0] / 2:
            self._best = error, iteration
        if self.problem.dtype == np.float32:
            level = min(max(error, tol), tol / _NOISY**2)
            self.needs_double = self._noise > (_SUSPECT if stalled else _NOISY) * level
        else:
            self.needs_double, self.unsettled = False, stalled and self._rounding > tol
        return error

    def _error(self, iteration: int, state: State, *, stalled: bool) -> float:
        problem, tol = self.problem, self.problem.tol
        pairs = envelopes(problem, state, self._steps(state))
        found = self._residuals(iteration, state, pairs)
        if self.certificate is not None:
            return float(self.certificate(problem.unknowns.unpack(problem.solution(state))))
        if not self._trail or iteration >= _LOOK_BACK * self._trail[-1][0]:
            self._trail = [*self._trail[-1:], (iteration, state.x)]
        error = found.largest
        if error <= tol or stalled:
            error = max(error, self._doubt(iteration, state, pairs, found))
        self.exact_fit = error > tol >= max(found.primal) and self._fits(iteration, state, pairs)
        return tol if self.exact_fit else error

    def _steps(self, state: State) -> list[Scale]:
        """Return steps to probe with. Those of a scheme may be too short to show anything."""
        steps: list[Scale] = []
        for number, part in enumerate(self.problem.parts):
            own, given = self.scales.steps[number], state.steps[number]
            stretch = max(1.0, own / LARGEST_DRIFT / given)
            if part.term.step or not part.convex:
                # Such a prox has other fixed points for other steps.
                steps.append(part.term.step or stretch * given)
            elif state.metrics:
                steps.append(stretch * given * state.metrics[number])
            else:
                steps.append(own * part.metric)
        return steps

    def _residuals(
        self, iteration: int, state: State, pairs: list[Envelope]
    ) -> optimality.Residuals:
        """Return the residuals and record them, in place of any of the same iteration."""
        problem = self.problem
        if self._valued is None:
            valueless = (not e.part.passes and math.isnan(e.part.value(e.split)) for e in pairs)
            self._valued = problem.convex and problem.matched and not any(valueless)
        found = optimality.residuals(problem, self.scales, state.x, pairs, lenient=self._valued)
        if self.rows and self.rows[-1][0] == iteration:
            self.rows.pop()
        self.rows.append((iteration, max(found.primal), found.dual))
        self.laggard = problem.parts[int(np.argmax(found.primal))].name
        if problem.dtype == np.float32:
            self._noise = ratio(_SINGLE_EPS * found.blur, found.scale)
        return found

    def _doubt(
        self, iteration: int, state: State, claims: list[Envelope], found: optimality.Residuals
    ) -> float:
        """Verify the scheme's claims, and return the share of the objective that is in doubt."""
        problem, tol = self.problem, self.problem.tol
        pairs = [each.verified() for each in claims]
        if any(pair is not claim for pair, claim in zip(pairs, claims)):
            found = self._residuals(iteration, state, pairs)
        size = optimality.objective(problem, state, pairs)
        self._noise = max(self._noise, ratio(_SINGLE_EPS * size.work, size.scale))
        beyond = ratio(size.cancelled, self._reach * max(size.scale, size.work))
        self._rounding = max(ratio(EPS * size.cancelled, size.scale), tol * beyond * (beyond > 1))
        travel, force = state.x - self._trail[0][1], np.abs(found.force)
        ahead = float(force @ np.abs(travel))
        error = max(found.largest, self._rounding, ratio(size.mismatch + ahead, size.scale))
        denoised = not self._valued and any(part.term.step for part in problem.parts)
        if error > tol or denoised or not (problem.convex and problem.matched):
            return error
        if iteration < math.sqrt(_LOOK_BACK) * self._refuted[1]:
            return self._refuted[0]
        search = Search(problem, pairs, _PRODUCTS * iteration)
        if search.reach < self._reach:
            self._reach = search.reach
            if size.cancelled > search.reach * max(size.scale, size.work):
                return self._doubt(iteration, state, claims, found)
        if not search.thorough:
            variation = np.minimum(np.abs(state.x), np.abs(state.x - state.x.mean()))
            ahead = max(ahead, _UNSEEN * float(force @ variation))
            if (error := max(error, ratio(size.mismatch + ahead, size.scale))) > tol:
                return error
        hidden = max(search.fall(travel, tol * size.scale), search.rise(state.x))
        if (error := max(error, ratio(size.mismatch + hidden, size.scale))) > tol:
            self._refuted = error, iteration
        return error

    def _fits(self, iteration: int, state: State, pairs: list[Envelope]) -> bool:
        """Say whether x minimises every term: to rounding, or to tol² for a good while.

        The wait lets the other tests go first, if there is a small optimum left to find.
        """
        problem = self.problem
        within = max(problem.tol**2, _EXACT, 4 * float(np.finfo(problem.result_dtype).eps))
        x = problem.solution(state)
        misfit = optimality.misfit_to_minimisers(problem, x, pairs, self._first_size, within)
        self._fits_since = min(self._fits_since, iteration) if misfit <= within else math.inf
        return misfit <= _EXACT or iteration >= _LOOK_BACK * self._fits_since + 2 * _SHORTEST_GAP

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
    sizes: Array = np.nan_to_num([0 if y is None else norm(y) for y in state.duals], nan=np.inf)
    return SolverError(
        f"the iteration diverged (iteration {iteration}), pulled hardest by "
        f"{problem.parts[int(np.argmax(sizes))].name}. Either the objective has no lower bound, "
        "or the scheme's own steps are too long."
    )
