from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import scipy.signal
import scipy.stats
from pylops.utils import dottest

from benchmarks.deconvolution import best_richardson_lucy, cell, error, widefield_image
from benchmarks.stacks import VOXEL
from splitpsf import Term
from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.optics import Gaussian, GaussianMixture, Grid
from splitpsf.problems import deconvolve, psf_blur

LOPSIDED = GaussianMixture([0.7, 0.3], [[0, 0], [0.15, -0.2]], [[0.1, 0.12], [0.2, 0.15]])


def mean_of(source, psf=LOPSIDED, size=0.1):
    kernel = size**source.ndim * psf.render(Grid([41] * source.ndim, size))
    return 3 + np.maximum(scipy.signal.fftconvolve(source, kernel, "same"), 0)


def image_of(source, psf=LOPSIDED, size=0.1):
    return np.random.default_rng(0).poisson(mean_of(source, psf, size))


@pytest.mark.parametrize("shape", [(7, 9), (1, 30)])
def test_the_blur_is_the_psf_at_each_offset(shape):
    grid = Grid(shape, 0.1)
    points = 0.1 * np.indices(shape).reshape(2, -1).T
    blur = psf_blur(LOPSIDED, grid)
    np.testing.assert_allclose(
        blur.todense(), 0.01 * LOPSIDED(points[:, None] - points), atol=1e-12
    )
    assert dottest(blur)
    assert dottest(psf_blur(LOPSIDED, grid, periodic=True))


@pytest.mark.parametrize("size", [0.02, 0.1, 0.5])
def test_no_light_is_lost_on_any_voxel_size(size):
    source = np.zeros((121, 121))
    source[60, 60] = 1
    assert np.sum(psf_blur(LOPSIDED, Grid(source.shape, size)) @ source) == pytest.approx(1, 3e-3)


@pytest.mark.parametrize("regulariser", ["tv", "l1"])
def test_the_optimum_is_cvxpys(regulariser):
    source, psf = np.zeros(80), Gaussian([0.15])
    source[30:42], source[52] = 60, 400
    counts = image_of(source, psf)
    matrix = 0.1 * scipy.stats.norm.pdf(0.1 * (np.arange(80)[:, None] - np.arange(80)), 0, 0.15)
    x = cp.Variable(80, nonneg=True)
    penalty = cp.tv(x) if regulariser == "tv" else cp.sum(x)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, 3 + matrix @ x)) + 0.3 * penalty))
    optimum = problem.solve()
    options = {"background": 3, "regulariser": regulariser, "weight": 0.3, "tol": 1e-4}
    x.value = deconvolve(counts, psf, 0.1, **options, max_iterations=10_000).x
    assert problem.objective.value == pytest.approx(optimum, rel=2e-3)


def test_light_at_one_edge_does_not_reach_the_other():
    source = np.zeros((80, 80))
    source[:, :30] = 200
    x = deconvolve(mean_of(source)[20:60, 20:60], LOPSIDED, 0.1, background=3).x
    assert x[:, -5:].max() < 2
    np.testing.assert_allclose(x[:, :7], 200, rtol=0.1)
    # Noise alone moves single pixels by more than that, so with noise the columns' means count.
    x = deconvolve(image_of(source)[20:60, 20:60], LOPSIDED, 0.1, background=3).x
    assert x[:, -1].mean() < 2
    np.testing.assert_allclose(x[:, :7].mean(axis=0), 200, rtol=0.03)


def test_tiles_equal_the_whole_on_any_executor():
    source = 100.0 * (np.add.outer(np.sin(np.arange(130) / 7), np.cos(np.arange(140) / 9)) > 0.7)
    counts = image_of(source)
    whole, tiled = (deconvolve(counts, LOPSIDED, 0.1, memory=memory) for memory in (1e9, 3.5e6))
    assert (whole.tiles, tiled.tiles > 2) == (1, True)
    assert np.linalg.norm(tiled.x - whole.x) < 0.01 * np.linalg.norm(whole.x)
    with ThreadPoolExecutor(2) as executor:
        shared = deconvolve(counts, LOPSIDED, 0.1, memory=3.5e6, executor=executor)
    assert np.array_equal(shared.x, tiled.x)


def test_a_regulariser_of_ones_own_and_a_mask():
    counts = image_of(np.full((60, 60), 50.0))[20:40, 20:40].astype(float)
    counts[5, 5] = np.nan

    def pull_to_50(grid, weight):
        return Term(pyproximal.L2(b=np.full(grid.shape, 50, np.float32), sigma=weight))

    options = {"background": 3, "regulariser": pull_to_50, "weight": 1.0, "mask": np.isnan(counts)}
    np.testing.assert_allclose(deconvolve(counts, LOPSIDED, 0.1, **options).x, 50, atol=0.5)


def test_the_mixture_beats_a_gaussian_and_richardson_lucy(calibration):
    volume = cell((16, 48, 48))
    counts, gaussian = widefield_image(volume), Gaussian(calibration.gaussian.psf.sigmas[0])
    mixture, single = (
        error(deconvolve(counts, psf, VOXEL, background=3.5, tol=1e-2).x, volume)
        for psf in (calibration.psf, gaussian)
    )
    assert mixture < single
    assert mixture < best_richardson_lucy(counts, calibration.psf, volume)


def test_an_unfinished_run_warns():
    with pytest.warns(ConvergenceWarning, match="3 iterations"):
        result = deconvolve(image_of(50 * np.eye(20)), LOPSIDED, 0.1, max_iterations=3)
    assert not result.converged


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"counts": np.full((9, 9), np.nan)}, "NaN"),
        ({"counts": -np.ones((9, 9))}, "negative"),
        ({"counts": np.ones((3, 9, 9))}, "axes"),
        ({"psf": np.ones((3, 3))}, "PSF model"),
        ({"voxel_size": 100}, "µm"),
        ({"regulariser": "magic"}, "regulariser"),
        ({"weight": 0}, "weight"),
        ({"memory": 10}, "memory"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(InputError, match=words):
        deconvolve(**{"counts": np.ones((9, 9)), "psf": LOPSIDED, "voxel_size": 0.1} | change)
