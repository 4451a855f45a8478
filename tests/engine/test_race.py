"""``compare``: what it counts, what it leaves off the clock, and what it survives."""

import time

import matplotlib
import numpy as np
import pylops
import pyproximal as pp
import pytest

from splitpsf import Prox, Term, solve
from splitpsf.engine import ASB, FISTA, PrimalDual, compare
from splitpsf.errors import InputError
from tests.engine.test_catalogue import build, reference
from tests.engine.test_honesty import DATA, DENOISING, MATRIX, STEPS, Idle

matplotlib.use("agg")


class Broken(Idle):
    def step(self, problem, state):
        raise KeyError("oops")


def test_a_race_goes_on_past_failures_and_reports_in_three_ways():
    schemes = {"broken": Broken(1.0), "idle": Idle(1.0), "FISTA": FISTA()}
    schemes |= {"default": None, "primal-dual": PrimalDual()}
    terms = build("poisson_tv")[0]
    race = compare(terms, schemes, max_iterations=400)
    assert race.best == pytest.approx(reference("poisson_tv"), rel=2e-5)
    assert [run.status.split(":")[0] for run in race.runs.values()] == [
        "failed", "iteration limit", "failed", "converged", "converged",
    ]  # fmt: skip
    rows = {(row["scheme"], row["accuracy"]): row for row in race.rows}
    assert rows["idle", 1e-2]["seconds"] is None
    seen = []
    solve(terms, tol=1e-5, callback=lambda at: seen.append(at.objective))
    first = 1 + np.argmax(np.array(seen) <= race.best * (1 + 1e-3))
    assert rows["default", 1e-3]["iterations"] == first
    assert "broken: failed: KeyError: 'oops'" in str(race)
    assert "is not smooth" in str(race)
    assert [len(plot.get_lines()) for plot in race.plot().axes] == [5, 5]
    # A blur and a gradient, each way, whether in a basis or not.
    for name in ("default", "primal-dual"):
        assert set(np.diff(race.runs[name].products[:20])) == {4}


def test_measuring_is_not_on_the_clock(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def tick(seconds, answer):
        clock[0] += seconds
        return answer

    slow = Prox(
        lambda x, tau: tick(1, x - np.clip(x, -tau, tau)), value=lambda x: tick(1e3, abs(x).sum())
    )
    matrix = pylops.MatrixMult(MATRIX)
    race = compare([Term(pp.L2(b=DATA), matrix), Term(slow)], {"": PrimalDual()}, max_seconds=1e9)
    assert set(np.diff(race.runs[""].seconds[:20])) == {1}
    limit = race.runs[""].seconds[0] + 2.5
    cut = compare([Term(pp.L2(b=DATA), matrix), Term(slow)], {"": PrimalDual()}, max_seconds=limit)
    assert (cut.runs[""].status, cut.runs[""].iterations[-1]) == ("time limit", 4)
    assert "No run converged" in str(cut)


def test_a_race_that_nobody_runs_still_prints_and_plots():
    race = compare(DENOISING, {"broken": Broken(1.0)})
    assert np.isnan(race.best)
    assert "oops" in str(race)
    assert len(race.plot().axes) == 2


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"schemes": [ASB()]}, "dict"),
        ({"accuracies": []}, "accuracies"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"terms": [*DENOISING, Term(pp.L1(), MATRIX)]}, "shape"),
        ({"terms": [Term(pp.L2(b=STEPS)), Term(Prox(lambda x, _: x / 2), step=1.0)]}, "no value"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(InputError, match=named):
        compare(**{"terms": DENOISING, "schemes": {"ASB": ASB()}} | arguments)


def test_a_result_plots_its_residuals():
    result = solve(DENOISING)
    primal, dual = result.plot().axes[0].get_lines()
    assert np.array_equal(primal.get_ydata(), result.history.primal)
    assert np.array_equal(dual.get_xdata(), result.history.iterations)
