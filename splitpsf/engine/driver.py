"""The one loop that runs any scheme, and owns stopping, history and progress."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite, positive_number, whole_number
from splitpsf._progress import progress_bar
from splitpsf._threads import serial_blas
from splitpsf.engine.completion import completed
from splitpsf.engine.fused.held import Point, holding, in_full
from splitpsf.engine.matrices import matrices_within
from splitpsf.engine.monitor import Monitor, divergence
from splitpsf.engine.problem import Problem
from splitpsf.engine.schemes.asb import ASB
from splitpsf.engine.selection import choose_scheme
from splitpsf.engine.state import Result, State
from splitpsf.engine.steps import initial_scales
from splitpsf.engine.term import Term, checked_terms
from splitpsf.errors import ConvergenceWarning, InputError

_DEFAULT_TOL = 1e-4


class Scheme(Protocol):
    """A splitting scheme. Two attributes are optional.

    Attributes
    ----------
    fully_split
        True to get a part for every term.
    check_every
        The steps between the driver's checks: a number, or a method that takes the problem.
    """

    def start(self, problem: Problem, state: State) -> State:
        """Return the initial state, given the driver's proposal."""

    def step(self, problem: Problem, state: State) -> State:
        """Return the next state, and leave this one as it is."""


@dataclass(init=False, eq=False)
class Iterate:
    """What a callback sees. ``state``, ``x`` and ``objective`` are computed if it asks for them."""

    iteration: int
    problem: Problem

    def __init__(self, iteration: int, state: State, problem: Problem) -> None:
        self.iteration, self._state, self.problem = iteration, state, problem

    @cached_property
    def state(self) -> State:
        """The state, from which a run can restart."""
        return in_full(self._lean)

    @cached_property
    def _lean(self) -> State:
        """The same, but its arrays may be made only when they are read."""
        try:
            return completed(self.problem, self._state)
        except OverflowError:
            raise divergence(self.problem, self._state, self.iteration) from None

    @cached_property
    def _solution(self) -> Array:
        return self.problem.solution(self._lean)

    @cached_property
    def x(self) -> Any:
        """The unknown, or a dict of them, as a result would hold it."""
        return self.problem.unknowns.unpack(self._solution.astype(self.problem.result_dtype))

    @cached_property
    def objective(self) -> float:
        """The sum of the terms at x."""
        return sum(self.problem.values(self._solution, self._lean))


def solve(
    terms: Iterable[Term],
    *,
    tol: float = _DEFAULT_TOL,
    max_iterations: int = 10_000,
    start: State | Result | ArrayLike | Mapping[str, ArrayLike] | None = None,
    real: bool = False,
    callback: Callable[[Iterate], bool | None] | None = None,
    scheme: Scheme | None = None,
    certificate: Callable[[Any], float] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the sum of the terms.

    Parameters
    ----------
    terms
        Each is ``Term(functional, operator)``.
    tol
        The bound on the objective's relative distance from the optimum, and on the relative primal
        and dual residuals.
    max_iterations
        A run that gets this far warns, and returns what it has.
    start
        A first x, a dict of them by name, or the ``state`` of an earlier result on terms of the
        same shapes.
    real
        Keep the unknowns real, although some data or operators are complex.
    callback
        Called after every iteration. Return True to stop.
    scheme
        The splitting scheme. By default the problem's structure decides, mostly for ``ASB()``.
    certificate
        A function of x, such as a relative duality gap, to hold under ``tol`` in place of the
        residuals.
    progress
        Show a bar, if standard error is a terminal.

    Raises
    ------
    InputError
        If the terms do not fit each other, or an operator's adjoint is wrong.
    SolverError
        If the iteration diverges or meets NaN.
    """
    tol = positive_number("tol", tol)
    whole_number("max_iterations", max_iterations)
    start = start.state if isinstance(start, Result) else start
    guess, stated = None if isinstance(start, State) else start, checked_terms(terms)
    with nullcontext() if _is_dense(stated) else serial_blas(), progress_bar(progress) as show:
        split = getattr(scheme, "fully_split", False)
        problem = Problem(stated, tol=tol, guess=guess, fully_split=split, real=real)
        scheme = choose_scheme(problem, max_iterations) if scheme is None else scheme
        scales = initial_scales(problem)
        state = (
            _restart(problem, start) if isinstance(start, State) else _cold(problem, scales.steps)
        )
        monitor = Monitor(problem, scales, certificate, _check_gap(scheme, problem))
        iterates = _iterates(problem, scheme, state)
        del state  # Its arrays are as large as those of the whole iteration.
        for current in iterates:
            stopped = callback is not None and bool(callback(current))
            last = stopped or current.iteration == max_iterations
            if last or monitor.is_due(current.iteration):
                error = monitor.check(current.iteration, current._lean)
                done = math.log(np.clip(error, tol, 1)) / math.log(min(tol, 0.5))
                show(f"iteration {current.iteration}, error {error:.1e}", done)
                if monitor.needs_double and not last:
                    problem.use_double()
                elif last or error <= tol or monitor.unsettled:
                    break
        return _result(current, monitor, error, scheme, stopped=stopped)


def unchecked_iterates(
    terms: list[Term], x: Array, steps: Sequence[float], points: Mapping[int, Array]
) -> Iterator[State]:
    """Yield the states of ``ASB`` without end, for a caller that judges them by a rule of its own.

    It starts from x with these steps, one for each term. Each prox's first input is ``A x``, or
    the entry of ``points`` for its term. Call it within ``serial_blas``.
    """
    problem = Problem(terms, tol=_DEFAULT_TOL, guess=None, fully_split=True)
    flat = x.ravel().astype(problem.dtype, copy=False)
    held = [
        Point(part, step, points[i].ravel() if i in points else part.forward(flat))
        for i, (part, step) in enumerate(zip(problem.parts, steps))
    ]
    iterates = _iterates(problem, ASB(), holding(State(flat, (), (), ()), flat, held))
    return (each._lean for each in iterates)


def _check_gap(scheme: Scheme, problem: Problem) -> int | None:
    wish = getattr(scheme, "check_every", None)
    gap = wish(problem) if callable(wish) else wish
    return None if gap is None else whole_number("check_every", gap)


def _is_dense(terms: list[Term]) -> bool:
    """Products with a dense matrix are the one job that BLAS's own threads do best."""
    factors = (factor for term in terms for factor in term.factors().values())
    return any(isinstance(m, np.ndarray) for factor in factors for m in matrices_within(factor))


def _result(
    last: Iterate, monitor: Monitor, error: float, scheme: Scheme, *, stopped: bool
) -> Result:
    tol = last.problem.tol
    status = (
        "converged" if error <= tol
        else "stopped" if stopped
        else "precision limit" if monitor.unsettled
        else "iteration limit"
    )  # fmt: skip
    advice = {
        "iteration limit": f"{monitor.laggard} lags most. Go on with start=result.state, raise "
        "max_iterations or loosen tol. If the error does not fall, check that the constraints can "
        "all be met, that the objective has a lower bound and that the terms are convex."
        + ("" if isinstance(scheme, ASB) else " ASB() copes best with ill-conditioning."),
        "precision limit": "rounding leaves the optimum open, since x is so large that the "
        "operators' products cancel. Add a regulariser, or state the problem in a better basis.",
    }
    if status in advice:
        warnings.warn(
            f"not converged after {last.iteration} iterations: the error is {error:.1e} against "
            f"tol={tol:g}, and {advice[status]}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Result(
        x=last.x if monitor.exact_fit else _held_well(last),
        objective=last.objective,
        converged=status == "converged",
        status=status,
        iterations=last.iteration,
        x_step=last._lean.x_step,
        history=monitor.history,
        state=in_full(replace(last._lean, memory=None)),
        scheme=getattr(scheme, "name", type(scheme).__name__),
    )


def _held_well(last: Iterate) -> Any:
    """Return x in the data's precision, unless rounding it to that would spoil the objective."""
    problem = last.problem
    if problem.dtype == problem.result_dtype:
        return last.x
    x = last._solution
    rounded = x.astype(problem.result_dtype).astype(problem.dtype)
    exact, rough = (
        sum(part.value(part.forward(v)) for part in problem.parts) for v in (x, rounded)
    )
    spoilt = abs(rough - exact) > max(problem.tol, _DEFAULT_TOL) * abs(exact)
    return problem.unknowns.unpack(x.copy()) if spoilt else last.x


def _iterates(problem: Problem, scheme: Scheme, state: State) -> Iterator[Iterate]:
    state, dtype = scheme.start(problem, state), problem.dtype
    for iteration in itertools.count(1):
        if problem.dtype != dtype:
            state = _restart(problem, completed(problem, state))
            state, dtype = scheme.start(problem, state), problem.dtype
        try:
            state = scheme.step(problem, state)
        except OverflowError:
            raise divergence(problem, state, iteration) from None
        yield Iterate(iteration, state, problem)


def _cold(problem: Problem, steps: tuple[float, ...]) -> State:
    x = problem.unknowns.first(problem.dtype)
    zeros = [np.zeros(part.size, x.dtype) for part in problem.parts]
    if problem.compiled and not x.any():
        return State(x, tuple(zeros), tuple(zeros), steps)
    return State(x, tuple(part.forward(x) for part in problem.parts), tuple(zeros), steps)


def _restart(problem: Problem, state: State) -> State:
    wanted = [problem.size, *(part.size for part in problem.parts)]
    if (found := [state.x.size, *(split.size for split in state.splits)]) != wanted:
        raise InputError(
            f"start is the state of another problem or scheme: its x and splits have sizes "
            f"{found}, not {wanted}. Pass start=result.x instead."
        )
    x, *arrays = (
        finite("start", a, problem.dtype) for a in (state.x, *state.splits, *state.bregman)
    )
    steps = tuple(part.term.step or step for part, step in zip(problem.parts, state.steps))
    bregman = (b * (new / old) for b, new, old in zip(arrays[len(steps) :], steps, state.steps))
    return State(x, tuple(arrays[: len(steps)]), tuple(bregman), steps, metrics=state.metrics)
