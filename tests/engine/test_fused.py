"""The compiled passes are the same iteration as the generic one, and are checked as strictly."""

import pickle
from dataclasses import replace

import numpy as np
import pyproximal
import pytest
from threadpoolctl import threadpool_limits

from splitpsf import Poisson, Prox, Term, regularisers, solve
from splitpsf.engine import ASB, monitor, part
from splitpsf.engine.fused import passes
from splitpsf.errors import SolverError
from splitpsf.functionals import Huber
from splitpsf.functionals.roughness import Roughness
from splitpsf.operators import Convolution, Differences, GaussianBlur
from splitpsf.operators.stencil import Laplacian

PLAIN = ASB(anderson=False)
SINGLE = {"dtype": np.float32}


@pytest.fixture
def fuse(monkeypatch):
    """Return a function after whose call tiny problems are compiled, in several blocks and runs."""

    def switch():
        monkeypatch.setattr(part, "SMALLEST_COMPILED", 0)
        monkeypatch.setattr(passes.Passes, "thinning", 1)
        monkeypatch.setattr(monitor, "_RARER", 1)
        monkeypatch.setattr(passes, "_RUN", 70)
        monkeypatch.setattr(passes, "_BLOCK", 100)

    return switch


def problem(name, shape):
    rng, ndim = np.random.default_rng(0), len(shape)
    source = np.float32(40) * (np.indices(shape).sum(axis=0) % 11 < 5)
    blur = Convolution(shape, rng.random([3] * ndim) / 3**ndim, periodic=True, **SINGLE)
    counts = rng.poisson(blur @ source + 3).astype("f4")
    spacing, weights = (2.0, 1.0, 1.5)[-ndim:], rng.uniform(0.5, 1, shape).astype("f4")
    periodic = Differences(shape, spacing=spacing, periodic=True, **SINGLE)
    reflexive, smear = (
        Differences(shape, spacing=spacing, **SINGLE),
        GaussianBlur(shape, 1, **SINGLE),
    )
    data = Term(Poisson(counts, 3 * weights, mask=weights > 0.95), blur)
    variation, positive = Term(pyproximal.L21(ndim, 0.05), periodic), Term(pyproximal.Box(lower=0))
    soft = Prox(
        lambda x, tau: x - np.clip(x, -0.1 * tau, 0.1 * tau), value=lambda x: 0.1 * abs(x).sum()
    )
    bends = Laplacian(shape, spacing, stacked=True, **SINGLE)
    return {
        "poisson": lambda: [data, variation, positive],
        "reflexive": lambda: [
            Term(pyproximal.L2(b=counts, sigma=weights), smear),
            Term(2.0 * Huber(0.5), reflexive),
            Term(pyproximal.L1(weights)),
            Term(pyproximal.Box(1, 50 * weights)),
        ],
        "quadratic": lambda: [
            Term(pyproximal.L2(b=counts, sigma=0.1), blur),
            *regularisers.smoothness(shape, 0.01, periodic=True, order=2),
            *regularisers.huber_variation(shape, 0.1, periodic=True),
            positive,
        ],
        "foreign": lambda: [data, Term(soft), *regularisers.hessian(shape, 0.05, periodic=True)],
        "roughness": lambda: [data, Term(Roughness(0.1, weights / 50), bends)],
    }[name]()


@pytest.mark.parametrize("shape", [(9, 5, 17), (21, 19), (1, 12, 16), (150,)])
@pytest.mark.parametrize("name", ["poisson", "reflexive", "quadratic", "foreign", "roughness"])
def test_both_paths_take_the_same_steps(fuse, name, shape):
    def run():
        return solve(problem(name, shape), scheme=PLAIN, callback=lambda at: at.iteration == 12)

    generic = run()
    fuse()
    fused = run()
    np.testing.assert_allclose(fused.state.steps, generic.state.steps, rtol=1e-2)
    np.testing.assert_allclose(fused.x, generic.x, atol=1e-3 * generic.x.max())
    for mine, theirs in zip(fused.state.duals, generic.state.duals):
        np.testing.assert_allclose(mine, theirs, atol=1e-2 * abs(theirs).max())
    np.testing.assert_allclose(fused.history.primal, generic.history.primal, rtol=1e-2)
    np.testing.assert_allclose(fused.history.dual, generic.history.dual, rtol=1e-2)


@pytest.mark.parametrize("name", ["poisson", "quadratic"])
def test_converged_means_the_same(fuse, name):
    terms = problem(name, (21, 19))
    best, generic = solve(terms, tol=1e-7), solve(terms, tol=1e-3, scheme=PLAIN)
    fuse()
    fused = solve(terms, tol=1e-3)
    assert fused.converged and fused.objective == pytest.approx(best.objective, rel=1e-3)
    assert abs(fused.iterations - generic.iterations) <= 12
    again = solve(terms, tol=1e-3, start=pickle.loads(pickle.dumps(fused.state)))
    assert again.iterations < fused.iterations / 2


def test_threads_change_nothing(fuse):
    fuse()
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            terms = problem("poisson", (24, 5, 17))
            found.append(solve(terms, callback=lambda at: at.iteration == 5).x)
    np.testing.assert_array_equal(*found)


def test_a_scheme_around_asb_may_read_change_and_repeat_its_states(fuse):
    class Damped:
        def start(self, problem, state):
            return PLAIN.start(problem, state)

        def step(self, problem, state):
            before = [split.copy() for split in state.splits]
            ahead = PLAIN.step(problem, state)
            np.testing.assert_equal(list(state.splits), before)
            return replace(ahead, splits=tuple((a + b) / 2 for a, b in zip(ahead.splits, before)))

    def run():
        terms = problem("poisson", (21, 19))
        return solve(terms, scheme=Damped(), callback=lambda at: at.iteration == 6).x

    generic = run()
    fuse()
    np.testing.assert_allclose(run(), generic, atol=1e-3 * generic.max())


def test_nan_in_a_parameter_is_named(fuse):
    fuse()
    with pytest.raises(SolverError, match=r"terms\[3\].*NaN"):
        solve([*problem("poisson", (21, 19)), Term(pyproximal.L1(np.nan))])


def test_a_quadratic_term_is_met_in_one_step():
    data = np.random.default_rng(0).normal(size=30)
    terms = [Term(pyproximal.L2(b=data, sigma=3.0)), *regularisers.smoothness(30, 2.0)]
    slopes = np.diff(np.eye(30), axis=0)
    exact = np.linalg.solve(3 * np.eye(30) + 2 * slopes.T @ slopes, 3 * data)
    np.testing.assert_allclose(solve(terms, callback=lambda _: True).x, exact, atol=1e-12)


def test_a_small_problem_never_waits_for_the_compiler(monkeypatch):
    monkeypatch.setattr(part, "Passes", None)
    assert solve(problem("poisson", (21, 19)), tol=0.01).converged
