import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from scipy.optimize import brentq

from splitpsf import Term, solve
from splitpsf.engine.fused.formulas import recipe_of
from splitpsf.engine.fused.passes import Passes
from splitpsf.functionals.roughness import Roughness
from splitpsf.operators.stencil import Laplacian
from splitpsf.testing import check_operator


@pytest.mark.parametrize("step", [1e-9, 1e-3, 1.0, 1e6])
def test_both_proxes_find_the_root_at_any_scale(step):
    rng, f = np.random.default_rng(0), Roughness(1.0)
    point = np.float32(
        rng.normal(size=400) * 10 ** rng.uniform(-6, 6, 400) * (rng.random(400) > 0.1)
    )

    def root(aim, bend):
        def slope(x):
            return x - aim - step / 2 * (bend / (x + step)) ** 2

        return 0 if slope(0) >= 0 else brentq(slope, 0, 2 * (abs(aim) + abs(bend)), xtol=1e-30)

    level, bend = point.astype(float).reshape(2, -1)
    x = np.array(list(map(root, level, bend)))
    expected = np.concatenate([x, bend * x / (x + step)])
    compiled = Passes(recipe_of(f), None, (400,), 400, point.dtype)
    for found in f.prox(point, step), compiled.prox(point, step):
        assert np.all(abs(found - expected) <= 1e-5 * np.tile(abs(level) + abs(bend), 2))


def test_the_optimum_is_cvxpys():

    data = 20 * np.exp(-((np.arange(24) - 9) ** 2) / 8) + np.random.default_rng(0).normal(size=24)
    slope, both = np.linspace(0, 0.3, 24), Laplacian((24,), [1.5], factor=2.0, stacked=True)
    x, bends = (
        cp.Variable(24),
        np.roll(np.eye(24), 1, 0) + np.roll(np.eye(24), -1, 0) - 2 * np.eye(24),
    )
    rough = sum(cp.quad_over_lin(2 / 1.5**2 * bends[i] @ x, x[i]) for i in range(24))
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - data) / 2 + 0.35 * rough + slope @ x)).solve()
    found = solve([Term(pyproximal.L2(b=data)), Term(Roughness(0.7, slope), both)], tol=1e-6)
    assert found.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("shape", [(9,), (1, 6), (2, 5, 4)])
def test_the_laplacian_has_the_adjoint_and_the_structure_that_it_claims(shape, stacked):
    check_operator(Laplacian(shape, (2.0, 1.0, 0.5)[: len(shape)], factor=0.7, stacked=stacked))
