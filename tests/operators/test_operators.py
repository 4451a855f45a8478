"""Each operator against a dense matrix that is built another way."""

import itertools

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.ndimage
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.errors import InputError
from splitpsf.operators import (
    AnalogDictionary,
    Convolution,
    Differences,
    GaussianBlur,
    GaussianDictionary,
    GaussianKernels,
)

SHAPES = [(1,), (7,), (1, 5), (6, 4), (3, 1, 4), (4, 5, 3)]
shapes = pytest.mark.parametrize("shape", SHAPES)
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def matrix_of(function, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([function(unit).ravel() for unit in units]).T


def blur_matrix(shape, sigma):
    return matrix_of(
        lambda x: scipy.ndimage.gaussian_filter(x, sigma, mode="reflect", truncate=9), shape
    )


def density_matrix(shape, centers, sigmas):
    voxels = np.indices(shape).reshape(len(shape), -1).T
    return scipy.stats.norm.pdf(voxels[:, None], centers, sigmas).prod(axis=2)


def check(operator, matrix, dtype):
    tolerance = 2e-6 if dtype == np.float32 else 1e-11
    np.testing.assert_allclose(operator.todense(), matrix, atol=tolerance)
    np.testing.assert_allclose(operator.H.todense(), matrix.T, atol=tolerance)
    assert pylops.utils.dottest(operator, rtol=1e3 * tolerance, atol=10 * tolerance)
    assert operator.matvec(np.ones(operator.shape[1], dtype)).dtype == dtype
    assert operator.rmatvec(np.ones(operator.shape[0], dtype)).dtype == dtype


@shapes
@dtypes
@pytest.mark.parametrize("sigma", [0.2, 1.3, 11.0, 60.0])
def test_blur(shape, sigma, dtype):
    sigmas = sigma * np.linspace(1, 1.5, len(shape))
    check(GaussianBlur(shape, sigma=sigmas, dtype=dtype), blur_matrix(shape, sigmas), dtype)


@given(st.lists(st.sampled_from([1, 2, 9, 1200]), min_size=1, max_size=2), st.floats(0.1, 20))
def test_spectrum_diagonalises_the_blur(shape, sigma):
    x = np.random.default_rng(0).normal(size=shape if np.prod(shape) < 1e5 else shape[:1])
    blur = GaussianBlur(x.shape, sigma)
    expected = scipy.ndimage.gaussian_filter(x, sigma, mode="reflect", truncate=9)
    np.testing.assert_allclose(blur @ x, expected, atol=1e-10)
    np.testing.assert_allclose(
        scipy.fft.idctn(blur.spectrum * scipy.fft.dctn(x)), expected, atol=1e-10
    )


@shapes
@dtypes
def test_dictionary(shape, dtype):
    sigmas = [(0.8,) * len(shape), (9.0,) * len(shape)]
    matrix = np.hstack([blur_matrix(shape, sigma) for sigma in sigmas])
    check(GaussianDictionary(shape, sigmas, dtype=dtype), matrix, dtype)


@shapes
@dtypes
@pytest.mark.parametrize("shared", [False, True])
def test_kernels(shape, shared, dtype):
    rng = np.random.default_rng(1)
    centers = rng.uniform(-3, 9, (130, len(shape)))
    sigmas = rng.uniform(0.5, 9, centers.shape)
    centers[0] = 500
    if shared:
        centers, sigmas = centers.round() % 3, 1.2
    operator = GaussianKernels(shape, centers, sigmas, dtype=dtype)
    check(operator, density_matrix(shape, centers, sigmas), dtype)


@shapes
@dtypes
def test_analog_dictionary(shape, dtype):
    lattice = [np.arange(-0.3, n, 0.7) for n in shape]
    centers = np.array(list(itertools.product(*lattice)))
    matrix = 2 * np.hstack([density_matrix(shape, centers, sigma) for sigma in (0.9, 8)])
    sigmas = [(0.9,) * len(shape), (8,) * len(shape)]
    check(AnalogDictionary(shape, sigmas, lattice, scale=2, dtype=dtype), matrix, dtype)


@shapes
@dtypes
@pytest.mark.parametrize("taps", [3, 4, 11])
@pytest.mark.parametrize("periodic", [False, True])
def test_convolution(shape, taps, periodic, dtype):
    kernel = np.random.default_rng(2).dirichlet(np.ones(taps ** len(shape)))
    kernel = kernel.reshape((taps,) * len(shape))
    mode = "grid-wrap" if periodic else "constant"
    matrix = matrix_of(lambda x: scipy.ndimage.convolve(x, kernel, mode=mode), shape)
    check(Convolution(shape, kernel, periodic=periodic, dtype=dtype), matrix, dtype)


@shapes
@dtypes
@pytest.mark.parametrize("periodic", [False, True])
def test_differences(shape, periodic, dtype):
    def gradient(x):
        ends = [x.take([0 if periodic else -1], axis) for axis in range(x.ndim)]
        return np.array([np.diff(x, axis=axis, append=end) / 2 for axis, end in enumerate(ends)])

    operator = Differences(shape, spacing=2, periodic=periodic, dtype=dtype)
    check(operator, matrix_of(gradient, shape), dtype)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: GaussianBlur((4, 4), sigma=0), "sigma"),
        (lambda: GaussianBlur((4, 4), sigma=np.nan), "sigma"),
        (lambda: GaussianBlur((4, 4), sigma=(1, 1, 1)), "sigma"),
        (lambda: GaussianBlur((4, 0), sigma=1), "shape"),
        (lambda: GaussianBlur((2, 2, 2, 2), sigma=1), "shape"),
        (lambda: GaussianBlur((4,), sigma=1, dtype=int), "dtype"),
        (lambda: GaussianDictionary((4, 4), []), "sigmas"),
        (lambda: GaussianDictionary((4, 4), (1.0, 2.0)), "sigmas"),
        (lambda: GaussianKernels((4, 4), [[1, 2, 3]], 1), "centers"),
        (lambda: Convolution((4, 4), [1, 2]), "kernel"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises(InputError, match=named):
        build()
