"""The one loop that runs any scheme, and owns stopping, history and progress."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite, positive_number, whole_number, working_type
from splitpsf._progress import progress_bar
from splitpsf._threads import serial_blas
from splitpsf.engine.monitor import Monitor, divergence
from splitpsf.engine.problem import Problem
from splitpsf.engine.schemes.asb import ASB
from splitpsf.engine.state import Result, State
from splitpsf.engine.steps import initial_steps
from splitpsf.engine.term import Term, checked_terms
from splitpsf.errors import ConvergenceWarning, InputError


class Scheme(Protocol):
    """A splitting scheme. Set ``fully_split = True`` on one to get a part for every term."""

    def start(self, problem: Problem, state: State) -> State:
        """Return the initial state, given the driver's proposal."""

    def step(self, problem: Problem, state: State) -> State:
        """Return the next state, and leave this one as it is."""


@dataclass(frozen=True)
class Iterate:
    """What a callback sees. ``x`` and ``objective`` are computed only if it asks for them."""

    iteration: int
    state: State
    problem: Problem

    @cached_property
    def x(self) -> Array:
        problem = self.problem
        return problem.solution(self.state).reshape(problem.shape).astype(problem.result_dtype)

    @cached_property
    def objective(self) -> float:
        return sum(self.problem.values(self.problem.solution(self.state), self.state))


def solve(
    terms: Iterable[Term],
    *,
    tol: float = 1e-4,
    max_iterations: int = 10_000,
    start: State | Result | ArrayLike | None = None,
    callback: Callable[[Iterate], bool | None] | None = None,
    scheme: Scheme | None = None,
    certificate: Callable[[Array], float] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the sum of the terms.

    Parameters
    ----------
    terms
        Each is ``Term(functional, operator)``.
    tol
        The bound on the relative primal and dual residuals, and on the share of the objective
        that they account for.
    max_iterations
        A run that gets this far warns, and returns what it has.
    start
        A first x, or the ``state`` of an earlier result on terms of the same shapes.
    callback
        Called after every iteration. Return True to stop.
    scheme
        The splitting scheme, by default ``ASB()``.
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
    tol, scheme = positive_number("tol", tol), ASB() if scheme is None else scheme
    whole_number("max_iterations", max_iterations)
    start = start.state if isinstance(start, Result) else start
    guess = (
        None
        if start is None or isinstance(start, State)
        else finite("start", start, working_type(start))
    )
    stated = checked_terms(terms)
    # Products with a dense matrix are the one job that BLAS's own threads do best.
    dense = any(term.operator is not None and term.operator.explicit for term in stated)
    with nullcontext() if dense else serial_blas(), progress_bar(progress) as show:
        split = getattr(scheme, "fully_split", False)
        problem = Problem(stated, tol=tol, guess=guess, fully_split=split)
        steps, data_size = initial_steps(problem)
        state = (
            _restart(problem, start) if isinstance(start, State) else _cold(problem, guess, steps)
        )
        monitor = Monitor(problem, data_size, certificate)
        for current in _iterates(problem, scheme, state):
            stopped = callback is not None and bool(callback(current))
            last = stopped or current.iteration == max_iterations
            if last or monitor.is_due(current.iteration):
                error = monitor.check(current.iteration, current.state)
                done = math.log(np.clip(error, tol, 1)) / math.log(min(tol, 0.5))
                show(f"iteration {current.iteration}, error {error:.1e}", done)
                if last or error <= tol:
                    break
        result = Result(
            x=current.x,
            objective=current.objective,
            converged=error <= tol,
            status="converged" if error <= tol else "stopped" if stopped else "iteration limit",
            iterations=current.iteration,
            x_step=current.state.x_step,
            history=monitor.history,
            state=replace(current.state, memory=None),
        )
    if result.status == "iteration limit":
        warnings.warn(
            f"not converged after {result.iterations} iterations: the error is {error:.1e} against "
            f"tol={tol:g}, and {monitor.laggard} lags most. Go on with start=result.state, raise "
            "max_iterations or loosen tol. If the error does not fall, check that the constraints "
            "can all be met and that the terms are convex.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _iterates(problem: Problem, scheme: Scheme, state: State) -> Iterator[Iterate]:
    state = scheme.start(problem, state)
    for iteration in itertools.count(1):
        try:
            state = scheme.step(problem, state)
        except OverflowError:
            raise divergence(problem, state, iteration) from None
        yield Iterate(iteration, state, problem)


def _cold(problem: Problem, guess: Array | None, steps: tuple[float, ...]) -> State:
    x = (
        np.zeros(problem.size, problem.dtype)
        if guess is None
        else guess.astype(problem.dtype).ravel()
    )
    splits = tuple(part.forward(x) for part in problem.parts)
    return State(x, splits, tuple(np.zeros_like(split) for split in splits), steps)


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
    return State(x, tuple(arrays[: len(steps)]), tuple(bregman), steps)
