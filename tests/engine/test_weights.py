"""Paths over a weight, and its choice, against closed forms and simulated truths."""

import numpy as np
import pyproximal as pp
import pytest

from splitpsf import Poisson, Term, regularisers, solve
from splitpsf.engine import weight_by_discrepancy, weight_by_holdout, weight_path
from splitpsf.engine.data_terms import expected_misfit
from splitpsf.errors import InputError, SplitPSFWarning
from splitpsf.operators import GaussianBlur
from tests.engine.test_honesty import DATA, rng

TRUTH = np.kron(rng(3).uniform(0, 4, (4, 4)), np.ones((10, 10)))
NOISY = TRUTH + rng(1).normal(0, 0.5, TRUTH.shape)
BLUR = GaussianBlur(TRUTH.shape, 0.8)
WEIGHTS = np.geomspace(5, 0.02, 7)


def ridge(weight, data=DATA):
    return [Term(pp.L2(b=data)), Term(pp.L2(sigma=weight))]


def with_variation(*data):
    return lambda weight: [*data, *regularisers.total_variation(TRUTH.shape, weight)]


def test_a_path_keeps_the_order_and_saves_iterations():
    for weight, result in zip([1, 3, 0], weight_path(ridge, [1, 3, 0], tol=1e-8), strict=True):
        np.testing.assert_allclose(result.x, DATA / (1 + weight), atol=1e-6)
    terms, weights = with_variation(Term(pp.L2(b=NOISY), BLUR)), np.geomspace(0.3, 0.2, 5)
    warm, cold = weight_path(terms, weights), [solve(terms(weight)) for weight in weights]
    assert [r.objective for r in warm] == pytest.approx([r.objective for r in cold], rel=2e-4)
    assert sum(r.iterations for r in warm) < sum(r.iterations for r in cold)


@pytest.mark.parametrize("data", [DATA, DATA * 1j, 1e4 * DATA.astype("f4")])
def test_the_discrepancy_of_a_ridge_has_its_closed_form(data):
    noise = 0.25 * np.sqrt(np.mean(np.abs(data) ** 2))
    choice = weight_by_discrepancy(lambda w: ridge(w, data), [1e-3, 1e3], noise=noise)
    assert choice.weight == pytest.approx(1 / 3, rel=0.02)
    np.testing.assert_allclose(choice.result.x, data / (1 + choice.weight), rtol=1e-3)


@pytest.mark.parametrize("mean", [0.02, 1.0, 30.0, 1e4])
def test_the_expected_deviance_is_that_of_simulated_counts(mean):
    means = np.full(200_000, mean)
    fit = Poisson(rng(0).poisson(means))
    assert expected_misfit(fit, means, None) == pytest.approx(fit(means), rel=0.03)


GAPS = rng(2).random(TRUTH.shape) < 0.3
COUNTS = np.where(GAPS, np.nan, rng(4).poisson(BLUR @ (5 * TRUTH) + 1))
FITS = {
    "gaussian": ([Term(pp.L2(b=NOISY))], 1, {"noise": 0.5}),
    "gaps": ([Term(pp.L2(b=np.where(GAPS, 99, NOISY), sigma=1.0 * ~GAPS))], 1, {"noise": 0.5}),
    "poisson": ([Term(Poisson(COUNTS, 1, mask=GAPS), BLUR), Term(pp.Box(0))], 5, {}),
    "absolute": ([Term(pp.L1(g=NOISY.ravel()))], 1, {"noise": 0.5}),
}


@pytest.mark.parametrize("name", FITS)
def test_both_choices_come_near_the_best_weight(name):
    data, unit, noise = FITS[name]
    terms = with_variation(*data)

    def error(result):
        return np.linalg.norm(result.x - unit * TRUTH)

    best = min(map(error, weight_path(terms, WEIGHTS, tol=1e-3)))
    assert error(weight_by_holdout(terms, WEIGHTS, tol=1e-3).result) <= 1.15 * best
    # The discrepancy principle is known to smooth too much.
    assert error(weight_by_discrepancy(terms, WEIGHTS, tol=1e-3, **noise).result) <= 1.4 * best


def test_a_best_weight_at_the_end_is_warned_of():
    with pytest.warns(SplitPSFWarning, match="try larger"):
        choice = weight_by_holdout(with_variation(Term(pp.L2(b=NOISY))), [0.02, 0.05, 0.1])
    assert choice.weight == 0.1


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: weight_path(ridge(1.0), [1]), "function"),
        (lambda: weight_path(ridge, []), "weights"),
        (lambda: weight_by_discrepancy(ridge, [1, 2]), "noise must be given"),
        (lambda: weight_by_discrepancy(ridge, [1, 2], noise=[1, 2]), "noise has shape"),
        (lambda: weight_by_discrepancy(ridge, [1, 2], noise=0.01), "Try smaller"),
        (lambda: weight_by_discrepancy(ridge, [1, 2], noise=9), "Try larger"),
        (
            lambda: weight_by_discrepancy(with_variation(*FITS["poisson"][0]), [1, 2], noise=1),
            "left out",
        ),
        (lambda: weight_by_holdout(lambda w: ridge(w)[::-1], [1, 2, 3]), "first term"),
        (lambda: weight_by_holdout(ridge, [1, 2, 2]), "at least 3"),
        (lambda: weight_by_holdout(ridge, [1, 2, 3], share=1), "share"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(InputError, match=named):
        call()
