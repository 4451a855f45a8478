"""Each regulariser against CVXPY, with matrices built here from the definitions."""

import itertools
from functools import reduce

import cvxpy as cp
import numpy as np
import pyproximal as pp
import pytest
import pywt

from benchmarks.scaled_problems import optimum
from splitpsf import Term, regularisers, solve
from splitpsf.errors import InputError
from splitpsf.operators import Convolution, GaussianBlur

GRIDS = [((12,), (0.5,)), ((5, 6), (2.0, 1.0)), ((3, 4, 3), (3.0, 1.0, 1.2))]
every = pytest.mark.parametrize("name", regularisers.__all__)
edges = pytest.mark.parametrize("periodic", [False, True])


def noisy(shape):
    ramp = sum(np.indices(shape)) / max(shape)
    return ramp + (ramp > 0.7) + 0.2 * np.random.default_rng(0).normal(size=shape)


def along(matrix, axis, shape):
    return reduce(np.kron, [matrix if a == axis else np.eye(n) for a, n in enumerate(shape)])


def differences(shape, spacing, periodic):
    matrices = []
    for axis, (n, h) in enumerate(zip(shape, spacing)):
        matrix = (np.roll(np.eye(n), 1, axis=1) - np.eye(n)) / h
        matrix[-1] *= periodic
        matrices.append(along(matrix, axis, shape))
    return matrices


def lengths(rows):
    return cp.norm(cp.vstack(rows), axis=0)


def penalty(name, x, shape, spacing, periodic):
    d, axes = differences(shape, spacing, periodic), range(len(shape))
    slopes = [each @ x for each in d]
    if name == "total_variation":
        return cp.sum(lengths(slopes))
    if name == "smoothness":
        return sum(map(cp.sum_squares, slopes)) / 2
    if name == "huber_variation":
        return cp.sum(cp.huber(lengths(slopes), 0.075)) / 0.15
    if name == "hessian":
        return cp.sum(
            lengths([(d[i].T if i == j else d[i]) @ slopes[j] for i in axes for j in axes])
        )
    v = [cp.Variable(x.size) for _ in axes]
    index = np.indices(shape).reshape(len(shape), -1)
    inner = [periodic | (index[i] < shape[i] - 1) for i in axes]
    strain = [
        cp.multiply(inner[i] & (periodic | (index[i] > 0)), d[i].T @ v[i])
        if i == j
        else cp.multiply(inner[i] & inner[j], d[i] @ v[j] + d[j] @ v[i]) / 2
        for i, j in itertools.product(axes, axes)
    ]
    return cp.sum(lengths([s - each for s, each in zip(slopes, v)])) + 2 * cp.sum(lengths(strain))


@edges
@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
@pytest.mark.parametrize("name", sorted(set(regularisers.__all__) - {"wavelet_sparsity"}))
def test_matches_cvxpy(name, shape, spacing, periodic):
    data, x = noisy(shape), cp.Variable(np.prod(shape))
    terms = getattr(regularisers, name)(shape, 0.3, spacing=spacing, periodic=periodic)
    result = solve([Term(pp.L2(b=data)), *terms])
    fit = cp.sum_squares(x - data.ravel()) / 2
    best = optimum(fit + 0.3 * penalty(name, x, shape, spacing, periodic))
    assert result.objective == pytest.approx(best, rel=2e-4)
    assert result.x.shape == shape


@edges
@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(16,), (4, 8), (4, 4, 4)])
def test_wavelets_match_cvxpy(shape, periodic):
    def details(image):
        image = image if periodic else np.pad(image, [(0, n) for n in shape], "symmetric")
        bands = pywt.wavedecn(image, "db2", "periodization", level=2)[1:]
        return np.concatenate([each.ravel() for band in bands for each in band.values()])

    data, x = noisy(shape), cp.Variable(np.prod(shape))
    matrix = np.array([details(each.reshape(shape)) for each in np.eye(x.size)]).T
    mean = cp.norm1(matrix @ x) / (1 if periodic else 2 ** len(shape))
    terms = regularisers.wavelet_sparsity(shape, 0.3, levels=2, periodic=periodic)
    best = optimum(cp.sum_squares(x - data.ravel()) / 2 + 0.3 * mean)
    assert solve([Term(pp.L2(b=data)), *terms]).objective == pytest.approx(best, rel=2e-4)


def test_wavelets_leave_a_coarse_axis_until_the_others_have_caught_up():
    layers = np.arange(4.0)[:, None] ** 2 * np.ones(16)
    for levels, kept in ((2, True), (3, False)):
        terms = regularisers.wavelet_sparsity(layers.shape, 1.0, spacing=(4, 1), levels=levels)
        assert np.allclose(solve([Term(pp.L2(b=layers)), *terms]).x, layers, atol=1e-3) == kept


@every
@edges
@pytest.mark.parametrize("shape", [(701,), (27, 30), (7, 11, 10)])
def test_the_x_step_stays_exact_in_single_precision(name, shape, periodic):
    kernel = np.random.default_rng(0).random((3,) * len(shape))
    blur = Convolution(shape, kernel, periodic=True) if periodic else GaussianBlur(shape, 1.0)
    spacing = np.linspace(2.5, 1, len(shape))
    terms = getattr(regularisers, name)(shape, 0.1, spacing=spacing, periodic=periodic)
    fit = Term(pp.L2(b=noisy(shape).astype("f4")), blur)
    result = solve([fit, *terms, Term(pp.Box(0))], callback=lambda _: True)
    assert result.x.dtype == np.float32
    if periodic or name != "generalised_variation":
        assert result.x_step == ("fft" if periodic else "dct")


@every
@pytest.mark.parametrize("shape", [(9, 7), (1, 5), 3])
def test_a_constant_is_free_and_so_is_a_weight_of_zero(name, shape):
    for image, weight in ((np.full(shape, 5.0), 1.0), (noisy(np.empty(shape).shape), 0)):
        terms = getattr(regularisers, name)(shape, weight, on="u")
        result = solve([Term(pp.L2(b=image), "u"), *terms])
        np.testing.assert_allclose(result.x["u"], image, atol=1e-3)


def test_generalised_variation_keeps_a_plane_and_its_own_field():
    plane = np.add.outer(np.arange(5.0), -2 * np.arange(6))
    first, second = (regularisers.generalised_variation(plane.shape, 1.0) for _ in range(2))
    assert first[1].factors().keys() != second[1].factors().keys()
    np.testing.assert_allclose(solve([Term(pp.L2(b=plane)), *first]).x, plane, atol=1e-3)


def test_smoothness_of_second_order_is_that_of_the_laplacian():
    data = noisy((5, 6))
    laplacian = sum(d.T @ d for d in differences(data.shape, (2, 1), False))
    terms = regularisers.smoothness(data.shape, 0.7, spacing=(2, 1), order=2)
    expected = np.linalg.solve(np.eye(30) + 0.7 * laplacian @ laplacian, data.ravel())
    found = solve([Term(pp.L2(b=data)), *terms], tol=1e-8).x
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hessian", {"weight": -1}),
        ("hessian", {"weight": [1, 2]}),
        ("hessian", {"shape": (2, 2, 2, 2)}),
        ("total_variation", {"spacing": (1, 1, 1)}),
        ("huber_variation", {"threshold": 0}),
        ("generalised_variation", {"ratio": np.nan}),
        ("wavelet_sparsity", {"wavelet": "bior2.2"}),
        ("wavelet_sparsity", {"wavelet": "dmey"}),
        ("wavelet_sparsity", {"levels": 0}),
        ("smoothness", {"order": 3}),
    ],
)
def test_a_bad_argument_is_named(name, options):
    with pytest.raises(InputError, match=next(iter(options))):
        getattr(regularisers, name)(**{"shape": (4, 4), "weight": 1.0} | options)
