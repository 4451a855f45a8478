"""Race schemes on one problem."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from splitpsf._checks import Array, positive, positive_number, whole_number
from splitpsf.engine.driver import Iterate, Scheme, solve
from splitpsf.engine.problem import Problem
from splitpsf.engine.selection import choose_scheme
from splitpsf.engine.state import State
from splitpsf.engine.term import Term, checked_terms
from splitpsf.errors import ConvergenceWarning, InputError, SplitPSFWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A run goes on to this share of the finest accuracy, so that the best objective can judge that.
_MARGIN = 0.1
# The objective is measured at every step at first, and then at one in so many of those so far.
_THINNING = 50
# An optimum that is under this share of the first objectives counts as zero.
_ZERO = 1e-9
# These x-steps apply each operator in a basis or within a factor, where no call shows it.
_IMPLICIT = "dct", "fft", "cholesky", "woodbury", "custom"


@dataclass(frozen=True, eq=False)
class Run:
    """One scheme's course. The arrays have an entry for each time that its objective was measured.

    Attributes
    ----------
    seconds, products
        What the set-up and the steps had taken. The driver's checks do not count. Each application
        of an operator or its adjoint is a product, also within an exact x-step.
    status
        That of its ``Result``, or ``"time limit"``, or ``"failed: "`` and the reason.
    """

    iterations: Array = field(repr=False)
    seconds: Array = field(repr=False)
    products: Array = field(repr=False)
    objectives: Array = field(repr=False)
    status: str


@dataclass(frozen=True, eq=False)
class Race:
    """What ``compare`` found. Print it for a table.

    Attributes
    ----------
    runs
        Each scheme's ``Run``, by name.
    best
        The lowest objective found, or NaN if no scheme found any.
    """

    runs: dict[str, Run]
    accuracies: tuple[float, ...]
    best: float

    def errors(self, name: str) -> Array:
        """Return a run's distances from the best objective, relative to it."""
        firsts = (run.objectives[np.isfinite(run.objectives)][:1] for run in self.runs.values())
        zero = _ZERO * min(np.abs(np.concatenate(list(firsts))), default=0.0)
        return (self.runs[name].objectives - self.best) / (max(abs(self.best), zero) or 1.0)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """What each scheme took to first reach each accuracy, or None where it did not."""
        rows = []
        for name, run in self.runs.items():
            for accuracy in self.accuracies:
                near = np.flatnonzero(self.errors(name) <= accuracy)
                costs = {
                    key: getattr(run, key)[near[0]].item() if near.size else None
                    for key in ("iterations", "seconds", "products")
                }
                rows.append({"scheme": name, "accuracy": accuracy, **costs})
        return rows

    def __str__(self) -> str:
        lines = [["scheme", "accuracy", "iterations", "seconds", "products"]]
        for row in self.rows:
            name, accuracy, iterations, seconds, products = row.values()
            costs = ["-"] * 3 if seconds is None else [iterations, f"{seconds:.3f}", products]
            lines.append([name, f"{accuracy:g}", *map(str, costs)])
        first, *widths = (max(map(len, column)) for column in zip(*lines))
        table = [
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in lines
        ]
        notes = [f"{n}: {run.status}" for n, run in self.runs.items() if run.status != "converged"]
        if all(run.status != "converged" for run in self.runs.values()):
            notes.append("No run converged, so the best objective may be far from the optimum.")
        return "\n".join([*table, f"best objective {self.best:.9g}", *notes])

    def plot(self) -> "Figure":
        """Draw the error against seconds and against operator products, and return the figure."""
        from splitpsf.engine.plots import race_figure

        return race_figure(self)


def compare(
    terms: Iterable[Term],
    schemes: Mapping[str, Scheme | None],
    *,
    accuracies: Iterable[float] = (1e-2, 1e-3, 1e-4),
    max_iterations: int = 10_000,
    max_seconds: float = 30.0,
    start: Any = None,
    real: bool = False,
) -> Race:
    """Run each scheme on the same terms, and measure it against the best objective found.

    Parameters
    ----------
    schemes
        By name. None stands for the one that ``solve`` chooses. One that fails, or refuses the
        problem, has the reason in its status, and the race goes on.
    accuracies
        The relative distances from the best objective to report on.
    max_iterations, max_seconds
        Each scheme's budget.
    start, real
        As for ``solve``.
    """
    stated, goals = checked_terms(terms), positive("accuracies", list(accuracies))
    if not isinstance(schemes, Mapping) or not schemes:
        raise InputError('schemes must be a dict by name, such as {"ASB": ASB()}')
    if goals.ndim != 1 or not goals.size:
        raise InputError("accuracies must be a list of at least one number")
    limit = positive_number("max_seconds", max_seconds)
    options = {"tol": _MARGIN * goals.min(), "start": start, "real": real}
    options["max_iterations"] = whole_number("max_iterations", max_iterations)
    _rehearse(stated, options)
    runs = {str(name): _run(stated, scheme, limit, options) for name, scheme in schemes.items()}
    found = np.concatenate([run.objectives for run in runs.values()])
    return Race(runs, tuple(goals.tolist()), float(min(found[np.isfinite(found)], default=np.nan)))


def _rehearse(terms: list[Term], options: dict[str, Any]) -> None:
    """Let the problem's own faults show, and spare the first scheme the cost of cold caches."""
    if math.isnan(solve(terms, callback=lambda _: True, **options).objective):
        raise InputError("a term has no value, so there is no objective to compare schemes by")


def _run(terms: list[Term], scheme: Scheme | None, limit: float, options: dict[str, Any]) -> Run:
    rows: list[tuple[int, float, int, float]] = []

    def measure(at: Iterate) -> bool:
        if not rows or at.iteration > rows[-1][0] + at.iteration // _THINNING:
            rows.append((at.iteration, timed.seconds, timed.products, at.objective))
        return timed.seconds > limit

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            # The rehearsal has given the warnings about the terms.
            warnings.simplefilter("ignore", SplitPSFWarning)
            timed = _Timed(scheme)
            result = solve(terms, scheme=timed, callback=measure, **options)
        status = "time limit" if result.status == "stopped" else result.status
        if rows[-1][0] < result.iterations:
            rows.append((result.iterations, timed.seconds, timed.products, result.objective))
    except Exception as error:
        status = f"failed: {type(error).__name__}: {error}"
    iterations, seconds, products, objectives = np.reshape(rows, (-1, 4)).T
    return Run(iterations.astype(int), seconds, products.astype(int), objectives, status)


class _Timed:
    """A scheme whose clock runs from now until it has started, and then only during its steps."""

    def __init__(self, scheme: Scheme | None) -> None:
        self.scheme: Any = scheme
        self.fully_split = getattr(scheme, "fully_split", False)
        self.check_every = getattr(scheme, "check_every", None)
        self.seconds, self.products, self.begun = 0.0, 0, time.perf_counter()

    def start(self, problem: Problem, state: State) -> State:
        # A run that moves to float64 starts again.
        again = self.seconds > 0
        begun, before = (time.perf_counter(), _products(problem)) if again else (self.begun, 0)
        self.scheme = choose_scheme(problem) if self.scheme is None else self.scheme
        state = self.scheme.start(problem, state)
        self.seconds += time.perf_counter() - begun
        self.products += _products(problem) - before
        return state

    def step(self, problem: Problem, state: State) -> State:
        before, begun = _products(problem), time.perf_counter()
        state = self.scheme.step(problem, state)
        self.seconds += time.perf_counter() - begun
        least = 2 * sum(part.span is None for part in problem.parts) * (state.x_step in _IMPLICIT)
        self.products += max(_products(problem) - before, least)
        return state


def _products(problem: Problem) -> int:
    return sum(part.products for part in problem.parts)
