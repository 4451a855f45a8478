import tracemalloc
from importlib import import_module

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.errors import InputError
from splitpsf.operators.gauss.transform import choose_method, gauss_transform

SCATTERED = ["auto", "direct", "neighbours", "taylor", "lattice"]
ALL = [*SCATTERED, "separable"]


def brute_force(sources, weights, targets, sigma):
    differences = (targets[:, None] - sources) / sigma
    return np.exp(-0.5 * (differences**2).sum(axis=-1)) @ weights


def grid_points(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def check(sources, weights, targets, sigma, method, tol=1e-6):
    """Assert the guarantee, at up to about 300 of the targets."""
    result = gauss_transform(sources, weights, targets, sigma=sigma, tol=tol, method=method)
    if isinstance(targets, tuple):
        assert result.shape == tuple(map(len, targets))
        targets = grid_points(targets)
    assert result.size == len(targets)
    some = slice(None, None, 1 + len(targets) // 300)
    error = result.ravel()[some] - brute_force(sources, weights, targets[some], sigma)
    assert abs(error).max() <= tol * abs(weights).sum()


def cloud(generator, layout, count, ndim):
    if layout == "uniform":
        return generator.random((count, ndim))
    if layout == "duplicates":
        return generator.integers(3, size=(count, ndim)) / 2
    if layout == "clusters":
        return generator.integers(2, size=(count, 1)) + generator.normal(0, 0.01, (count, ndim))
    return generator.standard_cauchy((count, ndim)) ** 3


@pytest.mark.parametrize("method", SCATTERED)
@given(
    seed=st.integers(0, 2**32),
    ndim=st.integers(1, 3),
    layout=st.sampled_from(["uniform", "duplicates", "clusters", "outliers"]),
    width=st.floats(-3, 2),
    digits=st.integers(1, 12),
    offset=st.sampled_from([0, -1e4, 1e12]),
)
def test_meets_the_tolerance(method, seed, ndim, layout, width, digits, offset):
    generator = np.random.default_rng(seed)
    sources, targets = (
        offset + cloud(generator, layout, count, ndim) for count in generator.integers(1, 150, 2)
    )
    sigma = 10**width * generator.uniform(0.3, 3, ndim)
    check(sources, generator.normal(size=len(sources)), targets, sigma, method, 1 / 10**digits)


@pytest.mark.parametrize("method", SCATTERED[1:])
@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-6, 1e-12])
def test_one_source_with_all_the_weight_meets_the_tolerance(method, ndim, tol):
    # Errors cannot average out here. The source is at the rim of its cluster, and the targets
    # lie along the diagonal, where the errors of all axes add up.
    sources = np.linspace(0, 1.9, 400)[:, None] * np.ones(ndim)
    targets = np.linspace(-9, 9, 3001)[:, None] * np.ones(ndim) / np.sqrt(ndim)
    weights = np.eye(1, 400)[0]
    result = gauss_transform(sources, weights, targets, sigma=1, tol=tol, method=method)
    assert abs(result - np.exp(-0.5 * (targets**2).sum(axis=1))).max() <= tol


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("shape", [(700,), (9, 530), (35, 67, 3)])
def test_grid_targets(method, shape):
    generator = np.random.default_rng(1)
    axes = tuple(1e9 + generator.random(length) for length in shape)
    sources = 1e9 + generator.random((300, len(shape)))
    check(sources, generator.normal(size=300), axes, [0.1, 0.3, 0.2][: len(shape)], method)


@pytest.mark.parametrize("method", ["auto", "neighbours", "lattice"])
@pytest.mark.parametrize(("ndim", "sigma"), [(1, 1e-4), (2, 2e-3), (3, 0.02)])
def test_many_blocks(method, ndim, sigma):
    sources, targets = np.random.default_rng(2).random((2, 4000, ndim))
    check(sources, np.ones(4000), targets, sigma, method, tol=1e-8)


@pytest.mark.parametrize("method", SCATTERED)
def test_batches_add_up(method, monkeypatch):
    monkeypatch.setattr(import_module("splitpsf.operators.gauss.transform"), "_BATCH", 16)
    sources, targets = np.random.default_rng(3).random((2, 50, 2))
    check(sources, targets[:, 0], targets, 0.4, method)
    check(sources, targets[:, 0], (targets[:7, 0], targets[:5, 1]), 0.4, method)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    ("unit", "sigma", "height"),
    [(1, 1e-140, 1), (1, 1e308, 1), (1e-300, 1e-300, 1e300), (1e300, 1e300, 1e-300)],
)
def test_extreme_scales(method, unit, sigma, height):
    axes = (unit * np.array([0, 1, np.nextafter(1, 2), 3]),) * 3
    check(grid_points(axes), height * np.arange(64.0), axes, sigma, method)


@pytest.mark.parametrize("method", ALL)
def test_empty_and_distant_inputs_give_zeros(method):
    axes, options = (np.arange(2), np.arange(3)), {"sigma": 1, "method": method}
    for sources, weights in [(np.empty((0, 2)), []), ([[0, 0]], [0]), ([[1e3, 0]], [1])]:
        result = gauss_transform(sources, weights, axes, **options)
        np.testing.assert_array_equal(result, np.zeros((2, 3)), strict=True)
    assert gauss_transform([[0, 0]], [1], ([], [1, 2]), **options).shape == (0, 2)


@pytest.mark.parametrize("method", ALL)
def test_inputs_are_not_modified(method):
    values = np.random.default_rng(4).random((3, 20))
    values.flags.writeable = False
    check(values[0][:, None], values[1], (values[2],), 0.5, method)


@pytest.mark.parametrize(
    ("count", "sigma", "expected"),
    [
        (100, 0.1, "direct"),
        (50_000, 0.002, "neighbours"),
        (50_000, 0.08, "lattice"),
        (50_000, 5, "taylor"),
    ],
)
def test_choice_follows_the_kernel_width(count, sigma, expected):
    sources, targets = np.random.default_rng(5).random((2, count, 3))
    assert choose_method(sources, np.ones(count), targets, sigma=sigma) == expected


def test_choice_sees_clusters_and_grids():
    generator = np.random.default_rng(6)
    points, weights = cloud(generator, "clusters", 50_000, 3), np.ones(50_000)
    assert choose_method(points, weights, points, sigma=0.002) == "lattice"
    axes = (np.linspace(0, 1, 80),) * 3
    assert choose_method(points[:500], weights[:500], axes, sigma=0.05) == "separable"


@pytest.mark.parametrize("method", SCATTERED)
def test_memory_is_far_below_that_of_all_pairs(method):
    points = cloud(np.random.default_rng(7), "clusters", 6000, 3)
    tracemalloc.start()
    gauss_transform(points, np.ones(6000), 1e-3 + points, sigma=0.05, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": [0.0, 1.0]}, "sources must have shape"),
        ({"sources": np.zeros((1, 4))}, "sources must have shape"),
        ({"sources": [[np.nan, 0]]}, "sources must be finite"),
        ({"weights": [1, 2]}, "weights must have shape"),
        ({"weights": [np.inf]}, "weights must be finite"),
        ({"targets": [[0, 0, 0]]}, "targets must have shape"),
        ({"targets": ([0, 1],)}, "2 coordinate vectors"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": [1, 2, 3]}, "sigma needs one value"),
        ({"sigma": 1e-200}, "overflows"),
        ({"tol": 1e-15}, "tol must be at least"),
        ({"method": "fast"}, "method must be one of"),
        ({"method": "separable"}, "needs a grid"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"sources": [[0, 0]], "weights": [1], "targets": [[1, 1]], "sigma": 1}
    with pytest.raises(InputError, match=message):
        gauss_transform(**arguments | change)
