import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.solvers.cma_search import cma_minimum
from splitpsf.solvers.dense_fits import DenseFits, Limits
from splitpsf.solvers.fisher_scoring import fisher_scoring


@given(st.integers(0, 10_000))
def test_a_batch_of_poisson_regressions_reaches_scipys_bounded_optima(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(0, 0.5, (40, 3))
    counts = rng.poisson(20 * np.exp(rng.normal(size=(4, 3)) @ design.T))

    def linearise(points, rows):
        mean, seen = 20 * np.exp(points @ design.T), counts[rows]
        fisher = np.einsum("wv,vi,vj->wij", mean, design, design)
        return np.sum(mean - seen * np.log(mean), axis=1), (seen - mean) @ design, fisher

    ones = np.ones(3)
    limits = Limits(-0.5 * ones, 2 * ones, ones > 0, ones, ones < 0)
    found = DenseFits(linearise, np.zeros((4, 3)), limits).run(60)
    assert found.settled.all()
    for row, point in enumerate(found.points):

        def misfit(x, row=row):
            return linearise(x[None], [row])[0][0]

        best = scipy.optimize.minimize(misfit, 0 * ones, bounds=[(-0.5, 2)] * 3, tol=1e-13)
        assert misfit(point) < best.fun + 0.01


def test_a_fit_that_never_gains_ends_unsettled():
    assert not fisher_scoring(lambda rows, damping: (0.0, 1.0), steps=100).any()


@pytest.mark.parametrize("size", [1, 4])
def test_cma_finds_the_bottom_of_a_bowl(size):
    best, settled = cma_minimum(lambda x: np.sum((x - 2) ** 2), size, spread=1.0, seed=0)
    assert settled
    np.testing.assert_allclose(best, 2, atol=0.05)
