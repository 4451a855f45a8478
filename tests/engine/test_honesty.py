"""A run that says it has converged is at the optimum, whatever the units, scheme or precision."""

import pickle
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize
from scipy.sparse.linalg import aslinearoperator

from benchmarks.scaled_problems import FAMILIES, FORMS, Draw, attempt
from splitpsf import Prox, Term, solve
from splitpsf.engine import ASB, LinearisedASB
from splitpsf.errors import ConvergenceWarning
from splitpsf.operators import Convolution, Differences, GaussianBlur
from tests.engine.catalogue import CATALOGUE
from tests.engine.test_catalogue import build, reference

rng = np.random.default_rng
MATRIX, DATA = rng(4).normal(size=(30, 10)), rng(8).normal(size=30)
UNITS = np.logspace(-3, 4, 10)
STEPS = np.repeat([0.0, 3, 1], 20) + rng(6).normal(0, 0.3, 60)
DENOISING = [Term(pp.L2(b=STEPS)), Term(pp.L1(1.0), Differences(60))]
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def assert_optimal(result, best):
    assert result.converged
    assert result.objective == pytest.approx(best, rel=2e-4)


def quietly(terms, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(terms, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_rows_and_columns_over_seven_decades(name, form, seed):
    result, error = attempt(name, form, seed, max_iterations=1000)
    assert error < 2e-4 if result.converged else name == "nearly opposite columns"


@forms
def test_units_hardly_change_the_iteration_count(form):
    def count(rows, columns):
        fit = Term(pp.L2(b=rows * DATA, sigma=rows**-2), form(rows[:, None] * MATRIX * columns))
        return solve([fit, Term(pp.L1(2 * columns))]).iterations

    assert count(np.logspace(4, -3, 30), UNITS) <= 2 * count(np.ones(30), np.ones(10))


@forms
@pytest.mark.parametrize("degree", [3, 8, 12])
def test_a_polynomial_in_nanometres_is_fitted_or_beyond_precision(form, degree):
    t = np.linspace(400, 700, 50)
    y = np.sin(t / 90) + 0.03 * rng(0).normal(size=50)
    best = np.sum((np.polynomial.Polynomial.fit(t, y, degree)(t) - y) ** 2) / 2
    result = quietly([Term(pp.L2(b=y), form(np.vander(t, degree + 1)))], max_iterations=500)
    if result.converged or degree < 12:
        assert_optimal(result, best)


@forms
@pytest.mark.parametrize("heavy", [MATRIX[:3], np.ones((1, 10))], ids=["random", "constant"])
def test_heavy_rows(form, heavy):
    matrix, data = np.vstack([1e6 * heavy, MATRIX[3:]]), np.r_[1e6 * heavy @ UNITS / 1e4, DATA[3:]]
    result = solve([Term(pp.L2(b=data), form(matrix)), Term(pp.Box(0))])
    assert_optimal(result, optimize.nnls(matrix, data)[1] ** 2 / 2)


@forms
def test_a_rank_deficient_matrix_in_other_units(form):
    matrix = MATRIX[:, :4] @ MATRIX[:4]
    best = np.sum((matrix @ np.linalg.lstsq(matrix, DATA)[0] - DATA) ** 2) / 2
    assert_optimal(solve([Term(pp.L2(b=DATA), form(matrix * UNITS))]), best)


def test_a_faint_ridge_on_a_hilbert_matrix():
    a, y = linalg.hilbert(12), DATA[:12]
    best = np.linalg.lstsq(np.vstack([a, 1e-7 * np.eye(12)]), np.r_[y, np.zeros(12)])[1][0] / 2
    assert_optimal(solve([Term(pp.L2(b=y), a), Term(pp.L2(sigma=1e-14))]), best)


def test_what_precision_cannot_settle_is_named():
    with pytest.warns(ConvergenceWarning, match="rounding"):
        result = solve([Term(pp.L2(b=DATA[:14]), linalg.hilbert(14))])
    assert (result.converged, result.status) == (False, "precision limit")


def test_modes_that_a_transform_loses_are_not_taken_for_a_null_space():
    terms = [Term(pp.L2(b=rng(0).normal(size=(24, 24))), GaussianBlur((24, 24), 2))]
    assert not quietly(terms, max_iterations=200).converged


def test_a_large_operator_with_no_matrix_is_equilibrated():
    random = rng(0)
    unit = scipy.sparse.random_array((1500, 700), density=0.02, rng=random).tocsr()
    unit.data -= 0.5
    data, rows, columns = (
        random.normal(size=1500),
        *(10 ** random.uniform(-3, 4, n) for n in unit.shape),
    )
    plain = solve([Term(pp.L2(b=data), unit), Term(pp.L1(0.5))])
    scaled = aslinearoperator(unit * rows[:, None] * columns)
    result = solve([Term(pp.L2(b=rows * data, sigma=rows**-2), scaled), Term(pp.L1(0.5 * columns))])
    assert_optimal(result, plain.objective)
    assert result.iterations <= 3 * plain.iterations


def test_one_faint_direction_of_a_large_operator_is_not_missed():
    gains = np.r_[1e-6, np.linspace(0.5, 1, 699)]
    turn = pylops.signalprocessing.DCT(700) @ pylops.Diagonal(np.sign(rng(0).normal(size=700)))
    operator = pylops.VStack([pylops.Diagonal(gains) @ turn, pylops.Zero(2, 700)])
    terms = [Term(pp.L2(b=np.ones(702)), operator), Term(pp.Box(-1e10))]
    result = quietly(terms, max_iterations=100)
    assert not result.converged or result.objective == pytest.approx(1, rel=1e-3)


def test_a_faint_breach_of_a_constraint_is_not_free():
    # The two rows nearly agree, so their difference, which alone demands x[2] = 1, is faint.
    rows = np.array([[1, 1, 1], [1, 1, 1 + 1e-7]])
    bound = rows @ [-1, 1.5, 1]
    result = quietly([Term(pp.Box(bound, bound), rows), Term(pp.L1())], max_iterations=500)
    assert not result.converged or result.objective == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize(
    "fit", [lambda y: pp.L2(b=y), lambda y: pp.L1(g=y), lambda y: pp.Box(y, y)]
)
def test_an_exact_fit_converges(fit):
    result = solve([Term(fit(MATRIX @ DATA[:10]), MATRIX)])
    np.testing.assert_allclose(result.x, DATA[:10], atol=1e-7)


@pytest.mark.parametrize(
    "terms",
    [
        [Term(pp.Box(DATA, DATA), MATRIX)],
        [Term(pp.Box(*[MATRIX.sum(axis=1) + 1e-4 * DATA] * 2), MATRIX), Term(pp.L1())],
        [Term(pp.Quadratic(b=np.r_[-1e-7, np.ones(9)])), Term(pp.Box(np.ones(10)))],
    ],
    ids=["infeasible", "just infeasible", "just unbounded"],
)
def test_a_problem_with_no_optimum_does_not_converge(terms):
    assert not quietly(terms, max_iterations=400).converged


@dataclass(frozen=True)
class Idle:
    length: float

    def start(self, problem, state):
        return replace(state, steps=(self.length,) * len(problem.parts))

    def step(self, problem, state):
        return state


@pytest.mark.parametrize("length", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("start", [None, STEPS])
def test_a_scheme_that_stands_still_does_not_converge(length, start):
    assert not quietly(DENOISING, scheme=Idle(length), start=start, max_iterations=50).converged


@dataclass(frozen=True)
class InTurn:
    """Plain ADMM that updates one term in a step, and leaves the others' claims stale."""

    served: tuple[int, ...]

    def start(self, problem, state):
        return replace(state, steps=(1.0, 1.0), memory=0)

    def step(self, problem, state):
        matrix = DENOISING[1].operator.todense()
        splits, bregman = list(state.splits), list(state.bregman)
        right = sum(p.adjoint(z - b) for p, z, b in zip(problem.parts, splits, bregman))
        x = np.linalg.solve(np.eye(60) + matrix.T @ matrix, right)
        i = self.served[state.memory % len(self.served)]
        point = problem.parts[i].forward(x) + bregman[i]
        splits[i] = problem.parts[i].prox(point, 1.0)
        bregman[i] = point - splits[i]
        return replace(state, x=x, splits=(*splits,), bregman=(*bregman,), memory=state.memory + 1)


def test_a_scheme_converges_only_if_it_serves_every_term():
    assert not quietly(DENOISING, scheme=InTurn((1,)), max_iterations=100).converged
    assert_optimal(solve(DENOISING, scheme=InTurn((0, 1))), solve(DENOISING, tol=1e-8).objective)


def test_all_that_a_user_sees_is_in_the_users_units():
    matrix = MATRIX * UNITS
    terms = [Term(pp.L2(b=DATA), matrix), Term(pp.L1(UNITS))]
    result = solve(terms, tol=1e-9)
    state = pickle.loads(pickle.dumps(result.state))
    np.testing.assert_allclose(state.splits[0], matrix @ result.x, atol=1e-6)
    np.testing.assert_allclose(state.duals[0], matrix @ result.x - DATA, atol=1e-6)
    assert all(isinstance(step, float) for step in state.steps)
    assert solve(terms, start=state).iterations == 1
    # The state of one problem is no proof for another.
    heavier = [terms[0], Term(pp.L1(3 * UNITS))]
    assert_optimal(solve(heavier, start=state), solve(heavier, tol=1e-9).objective)
    assert_optimal(solve(terms, scheme=LinearisedASB()), result.objective)

    own = ASB(x_step=lambda r, w: np.linalg.solve(w[0] * matrix.T @ matrix + w[1] * np.eye(10), r))
    custom = quietly(terms, scheme=own, max_iterations=300)
    assert not custom.converged or custom.objective == pytest.approx(result.objective, rel=1e-3)
    seen = set()
    spy = Prox(lambda x, tau: seen.add(tau) or x / (1 + tau))
    quietly([terms[0], Term(spy, step=0.25)], max_iterations=60)
    assert seen == {0.25}


def test_a_prox_that_takes_one_step_still_gets_one_for_each_entry():
    d = Draw(rng(3), "dense")
    terms, best = FAMILIES["lasso"](d)
    weights = terms[1].functional.sigma
    own = Prox(
        lambda x, tau: x - np.clip(x, -float(tau) * weights, float(tau) * weights),
        value=lambda x: np.abs(x) @ weights,
    )
    assert_optimal(solve([terms[0], Term(own)], max_iterations=500), best)


def blocks(dtype, pedestal=0.0):
    image = np.kron(rng(7).random((4, 4)) > 0.6, np.ones((8, 8)))
    blur = Convolution(image.shape, np.ones((3, 3)) / 9, periodic=True, dtype=dtype)
    data = (blur @ image + 0.05 * rng(8).normal(size=image.shape) + pedestal).astype("f4")
    gradient = Differences(image.shape, periodic=True, dtype=dtype)
    return [Term(pp.L2(b=data.astype(dtype)), blur), Term(pp.L21(2, 0.005), gradient)]


@pytest.mark.parametrize("pedestal", [0, 1e3])
def test_float32_reaches_its_tightest_tolerance(pedestal):
    double, single = (solve(blocks(dtype, pedestal), tol=1e-5) for dtype in ("f8", "f4"))
    assert single.objective == pytest.approx(double.objective, rel=3e-5)
    assert single.iterations <= 2 * double.iterations
    assert single.state.x.dtype == (np.float64 if pedestal else np.float32)


def test_imaging_problems_stop_soon_after_the_optimum():
    lateness = []
    for name in CATALOGUE:
        terms = build(name)[0]
        if any(len(getattr(term.operator, "dims", ())) > 1 for term in terms):
            seen = []
            result = solve(terms, callback=lambda at, seen=seen: seen.append(at.objective))
            near = np.abs(np.array(seen) / reference(name) - 1) <= 1e-4
            assert near[-1]
            lateness.append(result.iterations / (1 + np.argmax(near)))
    assert len(lateness) > 10
    assert np.median(lateness) <= 2.5
