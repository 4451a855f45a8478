import pickle
import subprocess
import sys

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from pyproximal.optimization.primaldual import PrimalDual

from splitpsf import Poisson, Prox, Term, solve
from splitpsf.errors import ConvergenceWarning, InputError, SolverError, SplitPSFWarning
from splitpsf.operators import Differences, GaussianBlur

DATA = np.random.default_rng(0).normal(size=(8, 9))
COUNTS = np.random.default_rng(0).poisson(3 + 40 * (DATA > 1))
fit = Term(pp.L2(b=DATA))


def poisson_tv(counts=COUNTS, dtype=np.float64):
    return [
        Term(Poisson(counts, background=3), GaussianBlur(counts.shape, 1.0, dtype=dtype)),
        Term(pp.L21(2, 0.05), Differences(counts.shape, dtype=dtype)),
        Term(pp.Box(lower=0)),
    ]


@given(st.floats(0, 2), st.floats(-1, 0.5), st.floats(0, 2))
def test_separable_problem_has_its_closed_form(weight, lower, width):
    result = solve([fit, Term(pp.L1(weight)), Term(pp.Box(lower, lower + width))], tol=1e-8)
    expected = np.clip(np.sign(DATA) * np.maximum(np.abs(DATA) - weight, 0), lower, lower + width)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert lower <= result.x.min() <= result.x.max() <= lower + width
    assert result.objective == pytest.approx(
        np.sum((expected - DATA) ** 2 / 2 + weight * np.abs(expected)), abs=1e-6
    )


@pytest.mark.parametrize(
    "constraint",
    [
        pp.Box(0),
        2.0 * pp.Box(0),
        pp.Box(0).precomposition(3.0, 0.0),
        pp.VStack([pp.Box(0)] * 2, nn=[30, 42]),
    ],
)
def test_indicators_count_as_zero(constraint):
    result = solve([Term(pp.L2(b=DATA.ravel())), Term(constraint)], tol=1e-8)
    assert result.objective == pytest.approx(np.sum(np.minimum(DATA, 0) ** 2) / 2)


def test_constraints_that_cannot_be_met_count_as_infinity():
    terms = [fit, Term(pp.Box(upper=0)), Term(pp.Box(lower=1), GaussianBlur(DATA.shape, 1))]
    with pytest.warns(ConvergenceWarning, match="constraints"):
        result = solve(terms, max_iterations=200)
    assert (result.objective, result.converged) == (np.inf, False)


def test_a_prox_that_overwrites_its_input_does_no_harm():
    result = solve([Term(pp.L2(q=DATA.ravel())), Term(pp.Box(lower=0))], tol=1e-8)
    np.testing.assert_allclose(result.x, np.maximum(-DATA.ravel(), 0), atol=1e-6)


def test_inputs_stay_as_they_were():
    counts, start = COUNTS.astype(float), np.ones(COUNTS.shape)
    counts.flags.writeable = start.flags.writeable = False
    assert solve(poisson_tv(counts), start=start).converged


def test_restart_from_a_pickled_state():
    whole = solve(poisson_tv(), tol=1e-7)
    part = solve(poisson_tv(), callback=lambda now: now.iteration == 7)
    assert (part.status, part.iterations, part.converged) == ("stopped", 7, False)
    resumed = solve(poisson_tv(), tol=1e-7, start=pickle.loads(pickle.dumps(part.state)))
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)
    assert solve(poisson_tv(), start=whole.state).iterations == 1
    with pytest.raises(InputError, match="another problem"):
        solve([fit], start=whole.state)


def test_history_ends_under_the_tolerance():
    result = solve(poisson_tv())
    assert result.history.iterations[-1] == result.iterations
    assert (
        max(result.history.primal[-1], result.history.dual[-1]) <= 1e-4 < result.history.primal[0]
    )


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize("operator_type", [np.float32, np.float64])
def test_float32_stays_float32(operator_type, tol):
    result = solve(poisson_tv(COUNTS.astype(np.float32), operator_type), tol=tol)
    assert result.x.dtype == np.float32
    assert result.state.splits[0].dtype == (np.float32 if tol > 1e-5 else np.float64)
    assert result.objective == pytest.approx(solve(poisson_tv(), tol=1e-7).objective, rel=1e-3)


def test_iteration_limit_warns_with_a_remedy():
    with pytest.warns(ConvergenceWarning, match=r"start=result\.state"):
        assert solve(poisson_tv(), max_iterations=3).status == "iteration limit"


def test_a_plain_function_is_a_prox():
    soft = Prox(
        lambda x, tau: x - np.clip(x, -tau / 2, tau / 2), value=lambda x: np.abs(x).sum() / 2
    )
    assert solve([fit, Term(soft)], tol=1e-8).objective == pytest.approx(
        solve([fit, Term(pp.L1(0.5))], tol=1e-8).objective
    )


def test_a_linear_denoiser_reaches_its_fixed_point():
    denoise = Prox(lambda x, _: scipy.ndimage.gaussian_filter(x, 1.0))
    result = solve([fit, Term(denoise, step=1.0)], tol=1e-8)
    # At the fixed point x = D(x + step × (data − x)).
    np.testing.assert_allclose(result.x, scipy.ndimage.gaussian_filter(DATA, 1.0), atol=1e-6)
    assert np.isnan(result.objective)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: 1.0 * f, lambda f: pp.VStack([f], nn=[72])]
)
def test_a_wrong_prox_of_pyproximal_is_replaced(wrap):
    with pytest.warns(SplitPSFWarning, match=r"splitpsf\.functionals\.Huber"):
        result = solve([Term(pp.L2(b=DATA.ravel())), Term(wrap(pp.Huber(0.5)))], tol=1e-8)
    data = DATA.ravel()
    np.testing.assert_allclose(
        result.x, np.where(np.abs(data) < 1.5, data / 3, data - np.sign(data)), atol=1e-6
    )


@pytest.mark.parametrize(
    "functional", [pp.TV((8, 9)), pp.L2(Op=GaussianBlur((8, 9), 1), b=DATA.ravel())]
)
def test_hidden_inner_loops_are_named(functional):
    with pytest.warns(SplitPSFWarning, match="inexact inner"):
        solve([fit, Term(functional)], callback=lambda _: True)


def late_nan():
    calls = iter(range(10**6))
    return lambda x, *_: x * np.nan if next(calls) > 8 else x / 2


@pytest.mark.parametrize(
    ("term", "error", "cause"),
    [
        (Term(pp.L1(), pylops.FunctionOperator(np.cumsum, np.cumsum, 72)), InputError, "adjoint"),
        (
            Term(pp.L1(), pylops.FunctionOperator(lambda x: x, lambda y: 1.01 * y, 72)),
            InputError,
            "adjoint",
        ),
        (Term(pp.L1(), pylops.Diagonal(np.full(72, np.nan))), SolverError, "operator returned NaN"),
        (
            Term(pp.L1(), pylops.FunctionOperator(*[late_nan()] * 2, 72)),
            SolverError,
            "operator.* returned NaN",
        ),
        (Term(pp.L2(b=np.full(72, np.nan))), SolverError, "prox returned NaN"),
        (Term(Prox(late_nan())), SolverError, "prox returned NaN"),
        (Term(Prox(lambda x, _: 3 * x), step=3.0), SolverError, "diverge"),
        (Term(pp.L2(b=np.ones(5))), InputError, "shape"),
        (Term(Poisson(np.ones((9, 8)))), InputError, "shape"),
        (Term(pp.L1(sigma=lambda _: 1.0)), InputError, "function"),
        (Term(pp.L1(sigma=-1.0)), InputError, "sigma"),
        (Term(pp.Box(2, 1)), InputError, "bounds"),
    ],
)
def test_the_term_at_fault_is_blamed(term, error, cause):
    with pytest.raises(error, match=r"terms\[1\].*" + cause):
        solve([Term(pp.L2(b=DATA), pylops.Identity(DATA.shape)), term], tol=1e-15)


def test_an_unbounded_problem_does_not_converge():
    slope = Prox(lambda x, tau: x - tau, value=np.sum)
    with pytest.warns(ConvergenceWarning):
        assert not solve(
            [Term(slope), Term(pp.Box(upper=np.ones(3)))], max_iterations=300
        ).converged


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: solve([]), "terms"),
        (lambda: solve([pp.L1()]), "terms"),
        (lambda: solve([Term(pp.L1())]), "start"),
        (lambda: solve([fit], tol=0), "tol"),
        (lambda: solve([fit], max_iterations=0), "max_iterations"),
        (lambda: solve([fit], start=np.full(DATA.shape, np.nan)), "start"),
        (
            lambda: solve([Term(pp.L1(), GaussianBlur(4, 1)), Term(pp.L1(), GaussianBlur(5, 1))]),
            r"terms\[1\]",
        ),
        (lambda: Term(GaussianBlur(4, 1), pp.L1()), "functional"),
        (lambda: Term(pp.L1(), [[1.0]]), "NumPy array"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(InputError, match=named):
        call()


def test_our_parts_work_in_pyproximals_own_solver():
    data, _, box = poisson_tv()
    x = PrimalDual(
        pp.Box(0, 30), data.functional, data.operator, np.zeros(72), tau=8.0, mu=0.12, niter=4000
    )
    assert data.functional(data.operator @ x) == pytest.approx(
        solve([data, box, Term(pp.Box(upper=30))]).objective, rel=1e-4
    )


def test_import_is_light():
    script = (
        "import sys, splitpsf.cli, splitpsf.io; assert 'pylops' not in sys.modules\n"
        "for name in [n for n in sys.modules if n.startswith(('splitpsf', 'typer', 'rich'))]:\n"
        "    del sys.modules[name]\n"
        "from splitpsf import solve, problems\n"
        "print(*sorted({'matplotlib', 'tifffile', 'typer', 'rich', 'jinja2'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""
