"""The schemes that solve no linear system, what they are given, and when ``solve`` picks them."""

import pickle
import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse
from scipy.special import expit

from benchmarks.scaled_problems import attempt, optimum
from splitpsf import Poisson, Prox, Smooth, Term, regularisers, solve
from splitpsf.engine import ASB, FISTA, PrimalDual, StochasticPrimalDual
from splitpsf.errors import ConvergenceWarning, InputError, SolverError
from splitpsf.functionals import Huber, corrected
from splitpsf.operators import Convolution, Differences
from tests.engine.catalogue import CATALOGUE
from tests.engine.test_catalogue import build, reference
from tests.engine.test_honesty import DATA, DENOISING, MATRIX, STEPS, assert_optimal, quietly, rng

SCHEMES = [FISTA(), PrimalDual(), StochasticPrimalDual()]
schemes = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda each: type(each).__name__)
FIT = Term(pp.L2(b=DATA), MATRIX)
SIGNS = np.sign(DATA)
LOGISTIC = Smooth(lambda u: np.logaddexp(0, -SIGNS * u).sum(), lambda u: -SIGNS * expit(-SIGNS * u))
# These take thousands of iterations more to prove an optimum than to come near it.
SLOW = "lasso_with_a_faint_penalty", "robust_regression", "trend_filtering"
FOR_FISTA = [name for name in CATALOGUE if "lasso" in name] + [
    "poisson_l1",
    "two_kernel_sizes",
    "box_constraint",
    "singular_least_squares",
    "huber_smoothing",
]


@schemes
@pytest.mark.parametrize("name", CATALOGUE)
def test_each_reaches_the_optimum_untuned_at_three_scales(name, scheme):
    if scheme == FISTA() and name not in FOR_FISTA:
        with pytest.raises(InputError, match=r"terms\[\d\].*ASB"):
            solve(build(name)[0], scheme=scheme)
        return
    for scale in (1e-3, 1.0, 1e3):
        terms, power, _ = build(name, scale)
        best = scale**power * reference(name)

        def arrived(at, best=best):
            return name in SLOW and at.iteration % 100 == 0 and at.objective <= 1.001 * best

        assert solve(terms, scheme=scheme, callback=arrived).objective == pytest.approx(
            best, rel=1e-3
        )


@schemes
@pytest.mark.parametrize("form", ["dense", "matrix-free"])
@pytest.mark.parametrize("name", ["lasso", "group lasso", "logistic regression"])
def test_rows_and_columns_in_other_units(name, form, scheme):
    result, error = attempt(name, form, 5, scheme=scheme)
    assert result.converged
    assert error < 2e-4


@schemes
def test_complex_data_and_several_unknowns(scheme):
    data = DATA + 1j * DATA[::-1]
    terms = [
        Term(pp.L2(b=data), {"slopes": MATRIX, "outliers": 1}),
        Term(pp.L1(2.0), "slopes"),
        Term(pp.L1(1.0), "outliers"),
    ]
    x, outliers = cp.Variable(10, complex=True), cp.Variable(30, complex=True)
    fit = cp.sum_squares(MATRIX @ x + outliers - data) / 2
    assert_optimal(solve(terms, scheme=scheme), optimum(fit + 2 * cp.norm1(x) + cp.norm1(outliers)))


@schemes
def test_single_precision_and_a_restart_by_any_scheme(scheme):
    terms = [Term(pp.L2(b=DATA.astype("f4")), MATRIX.astype("f4")), Term(pp.L1())]
    result = solve(terms, scheme=scheme, tol=1e-3)
    assert result.state.x.dtype == result.state.splits[0].dtype == np.float32
    assert result.scheme == type(scheme).__name__
    state, best = pickle.loads(pickle.dumps(result.state)), solve(terms, tol=1e-8)
    assert_optimal(solve(terms, start=state), best.objective)
    assert solve(terms, start=best.state, scheme=scheme).iterations == 1


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_a_smooth_term_is_kept_in_its_domain_with_no_lipschitz_constant(scheme):
    weights = np.geomspace(0.1, 10, 6)
    barrier = Smooth(lambda x: -weights @ np.log(x), lambda x: -weights / x)
    result = solve(
        [Term(barrier), Term(pp.L1(2.0))], start=np.full(6, 9.0), scheme=scheme, tol=1e-7
    )
    np.testing.assert_allclose(result.x, weights / 2, rtol=1e-4)


def test_primal_dual_takes_gradient_steps_on_a_smooth_term():
    calls = []
    loss = Smooth(LOGISTIC, lambda u: calls.append(1) or LOGISTIC.grad(u))
    terms, x = [Term(loss, MATRIX), Term(pp.L1(), Differences(10))], cp.Variable(10)
    counts = []
    result = solve(terms, scheme=PrimalDual(), callback=lambda _: counts.append(len(calls)))
    best = cp.sum(cp.logistic(-cp.multiply(SIGNS, MATRIX @ x))) + cp.norm1(cp.diff(x))
    assert_optimal(result, optimum(best))
    assert np.median(np.diff(counts)) == 1


def test_fista_takes_an_orthogonal_operator_and_a_prox_that_is_not_convex():
    blur = Convolution(32, [0.25, 0.5, 0.25], periodic=True)
    terms = [
        Term(pp.L2(b=STEPS[4:36]), blur),
        *regularisers.wavelet_sparsity(32, 0.1, periodic=True),
    ]
    assert_optimal(solve(terms, scheme=FISTA()), solve(terms, tol=1e-7).objective)
    truth = np.r_[3.0, -2, np.zeros(8)]
    found = solve(
        [Term(pp.L2(b=MATRIX @ truth + 0.01 * DATA), MATRIX), Term(corrected.L10Ball(1, 2))],
        scheme=FISTA(),
    )
    np.testing.assert_allclose(found.x, truth, atol=0.01)
    assert np.count_nonzero(found.x) == 2


def test_the_stochastic_scheme_is_seeded_and_applies_one_operator_a_step():
    terms = [Term(pp.L2(b=DATA[k::6]), MATRIX[k::6]) for k in range(6)] + [Term(pp.L1())]
    products = []

    def count(at):
        products.append(sum(part.products for part in at.problem.parts))

    first, again, other = (
        solve(terms, scheme=StochasticPrimalDual(seed=seed), callback=count) for seed in (1, 1, 2)
    )
    assert np.array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x)
    assert np.median(np.diff(products)) == 2
    assert_optimal(other, solve([FIT, terms[-1]]).objective)


@pytest.mark.parametrize(
    ("scheme", "terms", "named"),
    [
        (FISTA(), DENOISING, r"terms\[1\] \(L1 of Differences\) is not smooth.*PrimalDual"),
        (FISTA(), [FIT, Term(pp.L1()), Term(pp.Euclidean())], r"terms\[2\].*second"),
        (FISTA(), [Term(pp.L1(g=DATA))], "needs a smooth term"),
        (FISTA(), [FIT, Term(Smooth(lambda x: -np.log(x).sum(), lambda x: -1 / x))], "a start"),
        *(
            (each, [FIT, Term(Prox(lambda x, _: x / 2), step=1.0)], "fixed step")
            for each in SCHEMES
        ),
        *(
            (each, [FIT, Term(corrected.L0())], r"terms\[1\].*not convex.*ASB")
            for each in SCHEMES[1:]
        ),
    ],
)
def test_a_refusal_names_the_term_and_the_remedy(scheme, terms, named):
    with pytest.raises(InputError, match=named):
        solve(terms, scheme=scheme)


def part_of(functional):
    seen = []
    solve([Term(functional, MATRIX)], callback=lambda at: seen.append(at.problem.parts[0]) or True)
    return seen[0]


@pytest.mark.parametrize(
    ("functional", "lipschitz"),
    [
        (pp.L2(b=DATA, sigma=1 + SIGNS), 2),
        (3.0 * Huber(0.5).precomposition(2.0, DATA), 24),
        (Poisson(np.arange(30.0), 2.0), 29 / 4),
        (LOGISTIC, 0.25),
    ],
)
def test_parts_offer_a_gradient_and_its_lipschitz_constant(functional, lipschitz):
    part, point = part_of(functional), np.abs(DATA)
    slopes = [(part.value(point + h) - part.value(point - h)) / 2e-6 for h in 1e-6 * np.eye(30)]
    np.testing.assert_allclose(part.gradient(point), slopes, atol=1e-5)
    assert 0.999 * lipschitz <= part.lipschitz <= 1.1 * lipschitz


@pytest.mark.parametrize("functional", [pp.L1(0.5), pp.Euclidean(), Poisson(np.ones(30))])
def test_a_kink_or_a_wall_at_zero_has_no_gradient(functional):
    part = part_of(functional)
    assert (part.smooth, part.lipschitz) == (False, np.inf)
    with pytest.raises(InputError, match="no gradient"):
        part.gradient(DATA)


def test_the_conjugates_prox_of_a_norm_is_a_projection():
    np.testing.assert_allclose(part_of(pp.L1(0.5)).conjugate_prox(DATA, 7.0), DATA.clip(-0.5, 0.5))


class Descent:
    """Gradient descent on the smooth terms. It ignores the others."""

    check_every = 7

    def __init__(self, length=1.0):
        self.length = length

    def start(self, problem, state):
        return state

    def step(self, problem, state):
        smooth = [part for part in problem.parts if part.smooth]
        slope = sum(part.adjoint(part.gradient(part.forward(state.x))) for part in smooth)
        return state.at(
            state.x - self.length * slope / sum(p.lipschitz * p.norm**2 for p in smooth)
        )


def test_a_scheme_that_keeps_only_x_is_checked_when_it_says_and_not_believed():
    result = solve([FIT], scheme=Descent())
    assert_optimal(result, np.linalg.lstsq(MATRIX, DATA)[1][0] / 2)
    assert set(np.diff(result.history.iterations)) == {7}
    assert not quietly([FIT, Term(pp.L1())], scheme=Descent(), max_iterations=300).converged
    with pytest.raises(InputError, match=r"no dual for terms\[1\]"):
        solve([FIT, Term(pp.L1(), Differences(10))], scheme=Descent())
    with pytest.raises(SolverError, match="diverged"):
        solve([FIT], scheme=Descent(5.0))


@cache
def wide(faintest):
    left, _, right = np.linalg.svd(rng(0).normal(size=(60, 700)), full_matrices=False)
    return left * np.geomspace(1, faintest, 60) @ right


def test_solve_takes_cheap_steps_where_no_x_step_is_cheap():
    lasso = [Term(pp.L2(b=STEPS), wide(0.5)), Term(pp.L1(0.1))]
    image, seen = np.tri(28).ravel(), np.arange(0, 784, 3)
    gaps = [Term(pp.L2(b=image[seen]), pylops.Restriction(784, seen))]
    gaps += regularisers.total_variation((28, 28), 0.1)
    for terms, chosen in ((lasso, "FISTA"), (gaps, "PrimalDual")):
        result = solve(terms)
        assert result.scheme == chosen
        assert_optimal(result, solve(terms, scheme=ASB()).objective)
        assert solve(terms, max_iterations=100, callback=lambda _: True).scheme == "ASB"
    band = scipy.sparse.eye_array(700) + scipy.sparse.diags_array(np.arange(699) / 700, offsets=1)
    assert solve([Term(pp.L2(b=np.ones(700)), band), Term(pp.L1(0.1))]).x_step == "sparse"


def test_it_hands_over_to_asb_if_they_are_slow():
    matrix = wide(1e-5)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        result = solve([Term(pp.L2(b=STEPS), matrix), Term(pp.L2(sigma=1e-10))])
    best = STEPS @ np.linalg.solve(matrix @ matrix.T / 1e-10 + np.eye(60), STEPS) / 2
    assert_optimal(result, best)
    assert (result.scheme, result.iterations > 300) == ("ASB", True)
