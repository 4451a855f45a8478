import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.operators import AnalogDictionary, GaussianDictionary, GaussianKernels
from splitpsf.problems import (
    Bead,
    PaperSweep,
    group_sparse_weights,
    largest_penalty,
    multi_bead_weights,
    penalty_path,
    reweighted_weights,
    sparse_weights,
)

solvers = pytest.mark.parametrize("solver", ["working-set", "asb"])


def spots(shape, seed=0, background=2.0, photons=300):
    rng = np.random.default_rng(seed)
    kernels = GaussianKernels(
        shape, rng.uniform(0, 1, (3, len(shape))) * np.subtract(shape, 1), 1.5
    )
    return rng.poisson(background + kernels.apply(np.full(3, float(photons))))


def by_cvxpy(counts, matrix, background, regulariser):
    w = cp.Variable(matrix.shape[1], nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.kl_div(counts.ravel(), matrix @ w + background)) + regulariser(w))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def assert_certified(result, optimum):
    assert result.converged
    assert result.x.min() >= 0
    assert result.objective == pytest.approx(optimum, rel=1.1e-6)
    assert result.objective - result.gap <= optimum * (1 + 1e-7)


@solvers
@pytest.mark.parametrize("shape", [(50,), (11, 12), (5, 6, 5), (1, 9, 8)])
@pytest.mark.parametrize(
    ("widths", "penalty"), [((1.1,), 0.2), ((0.9, 2.0), (0.3, 0.1)), ((1.3,), 0.0)]
)
def test_matches_cvxpy(shape, widths, penalty, solver):
    counts, sigmas = spots(shape), [(width,) * len(shape) for width in widths]
    result = sparse_weights(counts, background=2, sigmas=sigmas, penalty=penalty, solver=solver)
    each = np.repeat(np.broadcast_to(penalty, len(widths)), counts.size)
    assert result.x.shape == (len(widths), *shape)
    assert result.solver == solver
    assert_certified(
        result, by_cvxpy(counts, GaussianDictionary(shape, sigmas).todense(), 2, lambda w: each @ w)
    )


@solvers
def test_mask_varying_background_and_a_penalty_for_each_weight(solver):
    rng, counts = np.random.default_rng(1), spots((11, 12)).astype(float)
    mask, background = rng.uniform(size=counts.shape) < 0.3, rng.uniform(1, 3, counts.shape)
    penalty, counts[mask] = rng.uniform(0.05, 0.4, (1, 11, 12)), np.nan
    result = sparse_weights(
        counts, background=background, sigmas=[(1, 1)], penalty=penalty, mask=mask, solver=solver
    )
    matrix = GaussianDictionary(counts.shape, [(1, 1)]).todense()[~mask.ravel()]
    assert_certified(
        result, by_cvxpy(counts[~mask], matrix, background[~mask], lambda w: penalty.ravel() @ w)
    )


@solvers
def test_analog_dictionary(solver):
    counts, lattice = spots((40,)), [np.arange(-0.25, 40, 0.7)]
    result = sparse_weights(
        counts,
        background=2,
        sigmas=[(1.0,)],
        penalty=0.2,
        lattice=lattice,
        solver=solver,
        max_iterations=100_000,
    )
    assert_certified(
        result,
        by_cvxpy(
            counts, AnalogDictionary(40, [1.0], lattice).todense(), 2, lambda w: 0.2 * cp.sum(w)
        ),
    )


@given(
    st.integers(0, 999),
    st.floats(0.2, 6),
    st.floats(0.01, 3),
    st.sampled_from([0.01, 1, 300]),
    st.sampled_from([10, 1e3, 1e6]),
)
def test_gap_bounds_the_objective_by_the_textbook_dual(seed, sigma, penalty, background, photons):
    counts = spots((9, 10), seed, background, photons)
    result = sparse_weights(
        counts, background=background, sigmas=[(sigma, sigma)], penalty=penalty, tol=1e-9
    )
    matrix = GaussianDictionary(counts.shape, [(sigma, sigma)]).todense()
    n, mean = counts.ravel(), background + matrix @ result.x.ravel()
    assert result.objective == pytest.approx(
        scipy.special.kl_div(n, mean).sum() + penalty * result.x.sum()
    )
    u = (1 - n / mean) * min(1, penalty / max(np.max(matrix.T @ (n / mean - 1)), 1e-300))
    # This dual point scales all of u, which is a little looser than scaling n/μ alone.
    dual = np.sum(scipy.special.xlog1py(n, -u) + background * u)
    assert -1e-8 < 1 - dual / result.objective < 1e-3


@pytest.mark.parametrize("background", [0, 1e-9])
@pytest.mark.parametrize("shape", [(60,), (14, 13)])
def test_next_to_no_background(shape, background):
    counts, sigmas = spots(shape, background=0), [(1.2,) * len(shape)]
    result = sparse_weights(counts, background=background, sigmas=sigmas, penalty=0.1)
    matrix = GaussianDictionary(shape, sigmas).todense()
    assert_certified(result, by_cvxpy(counts, matrix, background, lambda w: 0.1 * cp.sum(w)))


def test_a_dense_solution_is_handed_to_asb():
    counts = np.random.default_rng(0).poisson(50, (28, 28, 28))
    result = sparse_weights(counts, background=1, sigmas=[(0.5,) * 3], penalty=0.01, tol=1e-3)
    assert (result.solver, result.converged) == ("asb", True)


@pytest.mark.parametrize("sigmas", [[(1.2,)], [(1.0,), (2.0,)]])
def test_the_papers_sweep_reaches_the_same_optimum(sigmas):
    settings = {"background": 2, "sigmas": sigmas, "penalty": 0.3}
    result = sparse_weights(
        spots((30,)), **settings, solver=PaperSweep(gamma=30), max_iterations=50_000, tol=1e-5
    )
    assert result.objective == pytest.approx(
        sparse_weights(spots((30,)), **settings).objective, rel=1e-5
    )


@solvers
def test_path_equals_cold_solves_and_starts_empty(solver):
    counts, settings = spots((14, 15)), {"background": 2, "sigmas": [(1, 1)]}
    penalties = largest_penalty(counts, **settings) * np.array([1.0001, 0.99, 0.3, 0.05])
    path = list(penalty_path(counts, **settings, penalties=penalties, solver=solver, tol=1e-8))
    assert [result.x.any() for result in path] == [False, True, True, True]
    for penalty, result in zip(penalties, path):
        assert result.objective == pytest.approx(
            sparse_weights(counts, **settings, penalty=penalty).objective
        )


@solvers
def test_running_out_of_iterations_warns(solver):
    with pytest.warns(ConvergenceWarning, match="gap"):
        result = sparse_weights(
            spots((30,)), background=2, sigmas=[(1,)], penalty=0.1, solver=solver, max_iterations=2
        )
    assert not result.converged


@pytest.mark.parametrize(
    ("name", "widths", "penalty", "objective"),
    [
        ("sharp", [(0.281, 0.087)], 2, 411_507.141),
        ("sharp", [(0.281, 0.087)], 0.5, 390_779.418),
        ("sharp", [(0.281, 0.087)], 0.25, 380_424.442),
        ("sharp", [(0.421, 0.131), (0.281, 0.087)], 1, 401_501.893),
        ("paper", [(0.421, 0.131)], 0.5, 389_697.067),
    ],
)
def test_published_optima(data, name, widths, penalty, objective):
    sigmas = [(z / 0.2, xy / 0.065, xy / 0.065) for z, xy in widths]
    result = sparse_weights(
        tifffile.imread(data / f"simulated/{name}.tif"),
        background=3.5,
        sigmas=sigmas,
        penalty=penalty,
    )
    assert result.solver == "working-set"
    assert_certified(result, objective)


def test_untuned_asb_needs_under_200_iterations(data):
    counts = tifffile.imread(data / "simulated/sharp.tif")
    with pytest.warns(ConvergenceWarning):
        result = sparse_weights(
            counts,
            background=3.5,
            sigmas=[(0.281 / 0.2, 0.087 / 0.065, 0.087 / 0.065)],
            penalty=0.5,
            solver="asb",
            max_iterations=120,
        )
    assert (result.objective - 390_779.418) / (434_066.06 - 390_779.418) < 1e-4


def test_group_sparsity_matches_cvxpy():
    counts, sigmas = spots((9, 10)), [(1, 1), (2, 2)]
    result = group_sparse_weights(counts, background=2, sigmas=sigmas, penalty=0.2, tol=1e-7)
    matrix = GaussianDictionary(counts.shape, sigmas).todense()
    optimum = by_cvxpy(
        counts, matrix, 2, lambda w: 0.2 * cp.sum(cp.norm(cp.reshape(w, (2, 90), "C"), axis=0))
    )
    assert result.objective == pytest.approx(optimum, rel=1e-6)


@solvers
def test_multi_bead_matches_cvxpy(solver):
    places, shares, levels, sizes = (
        [9.2, 11.6, 7.0],
        np.array([0.5, 0.3, 0.2]),
        [2, 3, 1],
        [20, 24, 17],
    )
    rng, beads, rows = np.random.default_rng(0), [], []
    for place, share, level, size in zip(places, shares, levels, sizes):
        counts = rng.poisson(
            level + GaussianKernels(size, [[place]], 2.0) @ np.array([900 * share])
        )
        beads.append(
            Bead.from_counts(counts, 0.1, position=place / 10, photons=share, background=level)
        )
        rows.append(
            share
            * GaussianKernels(size, np.arange(20.0)[:, None] + place - places[0], 1.0).todense()
        )
    result = multi_bead_weights(
        beads, sigmas=[(1.0,)], penalty=0.1, solver=solver, max_iterations=100_000
    )
    counts = np.concatenate([bead.poisson.counts for bead in beads])
    assert_certified(
        result,
        by_cvxpy(counts, np.vstack(rows), np.repeat(levels, sizes), lambda w: 0.1 * cp.sum(w)),
    )


def test_reweighting_fits_better_with_no_more_kernels():
    counts, settings = (
        spots((30, 30), photons=2000),
        {"background": 2, "sigmas": [(1.2, 1.2)], "penalty": 0.6},
    )
    plain, concave = sparse_weights(counts, **settings), reweighted_weights(counts, **settings)
    assert np.count_nonzero(concave.x) < np.count_nonzero(plain.x)
    assert concave.deviance < plain.deviance
    assert reweighted_weights(counts, **settings, slope=np.ones_like).objective == pytest.approx(
        plain.objective
    )


@pytest.mark.parametrize(
    "change",
    [
        {"penalty": -1},
        {"penalty": np.nan},
        {"penalty": [1, 2, 3]},
        {"sigmas": [(0, 1)]},
        {"sigmas": [(1, 1, 1)]},
        {"background": -1},
        {"solver": "newton"},
        {"solver": None},
        {"tol": -1},
        {"counts": np.full((3, 3), np.nan)},
        {"counts": np.ones((2,) * 4)},
    ],
)
def test_bad_arguments_are_named(change):
    good = {"counts": np.ones((3, 3)), "background": 1, "sigmas": [(1, 1)], "penalty": 1}
    with pytest.raises(InputError, match=next(iter(change))):
        sparse_weights(**good | change)
