from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import scipy.signal
import scipy.stats
from pylops.utils import dottest

from benchmarks.deconvolution import ours, peer
from benchmarks.specimens import record
from splitpsf import Term
from splitpsf.deconvolution import canvas
from splitpsf.deconvolution.background import darkest_level
from splitpsf.deconvolution.regularisers import NAMES
from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.optics import Gaussian, GaussianMixture, Grid, SampledPSF
from splitpsf.problems import deconvolve, deconvolve_frames, psf_blur, total_variation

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
    whole, tiled = (deconvolve(counts, LOPSIDED, 0.1, memory=memory) for memory in (1e9, 2.6e6))
    assert (whole.tiles, tiled.tiles > 2) == (1, True)
    assert np.linalg.norm(tiled.x - whole.x) < 0.01 * np.linalg.norm(whole.x)
    with ThreadPoolExecutor(2) as executor:
        shared = deconvolve(counts, LOPSIDED, 0.1, memory=2.6e6, executor=executor)
    assert np.array_equal(shared.x, tiled.x)


def test_a_regulariser_of_ones_own_and_a_mask():
    counts = image_of(np.full((60, 60), 50.0))[20:40, 20:40].astype(float)
    counts[5, 5] = np.nan

    def pull_to_50(grid, weight):
        return Term(pyproximal.L2(b=np.full(grid.shape, 50, np.float32), sigma=weight))

    options = {"background": 3, "regulariser": pull_to_50, "weight": 1.0, "mask": np.isnan(counts)}
    np.testing.assert_allclose(deconvolve(counts, LOPSIDED, 0.1, **options).x, 50, atol=0.5)


@pytest.mark.parametrize(
    ("modality", "specimen", "light", "name"),
    [
        ("widefield", "filaments", "bright", "roughness"),
        ("confocal", "bodies", "dim", "edges"),
        ("confocal", "spots", "dim", "roughness"),
    ],
)
def test_the_default_beats_richardson_lucy_and_keeps_the_photons(modality, specimen, light, name):
    image = record(modality, specimen, light, (16, 48, 48), seed=5)
    psf = SampledPSF(image.kernel, image.voxel)
    (result, _), lowest = ours(image, psf), peer(image, psf)[0]
    assert (result.regulariser, result.converged) == (name, True)
    assert image.error(result.x) < lowest
    assert result.x.sum() == pytest.approx(image.truth.sum(), rel=0.1)


def discs(shape=(40, 44)):
    y, x = np.indices(shape)
    return 80.0 * (np.hypot(y - 14, x - 15) < 7) + 200.0 * (np.hypot(y - 27, x - 30) < 4)


@pytest.mark.parametrize("name", NAMES)
def test_every_regulariser_keeps_the_photons_and_all_but_l1_improve_the_picture(name):
    counts = image_of(source := discs())
    result = deconvolve(counts, LOPSIDED, 0.1, regulariser=name, background=3)
    assert result.x.sum() == pytest.approx(source.sum(), rel=0.05)
    errors = [np.linalg.norm(each - source) for each in (result.x, counts - 3)]
    assert name == "l1" or errors[0] < 0.9 * errors[1]


def test_a_weight_alone_means_total_variation():
    options = {"weight": 0.05, "background": 3, "tol": 1e-3}
    alone = deconvolve(image_of(discs()), LOPSIDED, 0.1, **options)
    own = deconvolve(image_of(discs()), LOPSIDED, 0.1, regulariser=total_variation, **options)
    assert (alone.regulariser, alone.weight) == ("tv", 0.05)
    assert np.linalg.norm(alone.x - own.x) < 0.02 * np.linalg.norm(own.x)


@pytest.mark.parametrize("name", ["roughness", "edges"])
def test_a_tolerance_goes_on_from_where_the_picture_settled(name):
    counts = image_of(discs())
    quick = deconvolve(counts, LOPSIDED, 0.1, regulariser=name)
    exact = deconvolve(counts, LOPSIDED, 0.1, regulariser=name, weight=quick.weight, tol=3e-4)
    assert exact.converged and exact.iterations > quick.iterations
    assert np.linalg.norm(quick.x - exact.x) < 0.15 * np.linalg.norm(exact.x)


def test_a_sample_that_fills_the_field_is_not_background():
    levels = np.where(np.arange(64) < 32, 200, 600) * np.ones((64, 1))
    result = deconvolve(np.random.default_rng(4).poisson(levels), LOPSIDED, 0.1)
    assert result.background == 0
    np.testing.assert_allclose([result.x[:, :24].mean(), result.x[:, 40:].mean()], [200, 600], 0.02)


@pytest.mark.parametrize("tilt", [0, 20])
@pytest.mark.parametrize("over", [1, 3])
def test_too_high_a_background_does_not_erase_bright_sources(tilt, over):
    psf, grid = Gaussian([0.15, 0.15]), Grid((128, 128), 0.1)
    light = 2e4 * grid.voxel_volume * psf.render(grid, [6.4, 6.4])
    counts = np.random.default_rng(2).poisson(light + 400 + tilt * np.linspace(-1, 1, 128))
    result = deconvolve(counts, psf, 0.1, background=400 + over * light.mean())
    assert result.x[58:71, 58:71].sum() == pytest.approx(2e4, rel=0.1)


def test_few_beads_on_a_slightly_uneven_glow_do_not_fill_the_field():
    mean = np.full((40, 400, 400), 400.0) + np.linspace(0, 40, 400)
    mean[18:23, 20:400:25, 100] += 3e4
    level, filled = darkest_level(np.random.default_rng(3).poisson(mean), None)
    assert not filled and level == pytest.approx(400, abs=5)


@pytest.mark.parametrize("level", [0.3, 5, 400])
def test_a_flat_background_is_found_without_bias(level):
    source = np.pad(10 * discs(), 40)
    counts = np.random.default_rng(1).poisson(mean_of(source) - 3 + level)
    found = deconvolve(counts, LOPSIDED, 0.1).background
    assert found == pytest.approx(level, abs=0.05 * np.sqrt(level))


@pytest.mark.parametrize("seed", range(25))
def test_any_image_gives_finite_photons(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 2, 3, 7, 20], rng.integers(1, 4)))
    psf = Gaussian(10 ** rng.uniform(-1.5, -0.3, len(shape)))
    mean = 10 ** rng.uniform(-2, 12) * rng.random(shape) ** rng.choice([0, 1, 30])
    mask = (rng.random(shape) < rng.choice([0, 0.5])) & (np.arange(mean.size).reshape(shape) > 0)
    result = deconvolve(rng.poisson(mean), psf, 0.1, mask=mask)
    assert result.x.shape == shape and np.isfinite(result.x).all() and result.x.min() >= 0


def test_frames_stream_and_share_the_blur(monkeypatch):
    frames, read, built = [image_of(each * discs()) for each in (1, 0.5, 2)], [], []
    name = deconvolve(frames[0], LOPSIDED, 0.1).regulariser
    alone = [deconvolve(frame, LOPSIDED, 0.1, regulariser=name).x for frame in frames]
    make = canvas.blur_of
    monkeypatch.setattr(canvas, "blur_of", lambda *given: built.append(0) or make(*given))
    results = deconvolve_frames((read.append(0) or frame for frame in frames), LOPSIDED, 0.1)
    for number, result in enumerate(results):
        assert len(read) == number + 1
        np.testing.assert_allclose(result.x, alone[number], atol=1e-3)
    assert len(built) == 1
    with pytest.raises(InputError, match="the first had"):
        list(deconvolve_frames([frames[0], frames[1][1:]], LOPSIDED, 0.1))


def test_a_blur_need_not_be_a_convolution(monkeypatch):
    counts = image_of(discs())
    plain = deconvolve(counts, LOPSIDED, 0.1).x
    monkeypatch.setattr(canvas, "blur_of", lambda psf, grid, _: psf_blur(psf, grid))
    other = deconvolve(counts, LOPSIDED, 0.1).x
    assert np.linalg.norm(other - plain) < 0.05 * np.linalg.norm(plain)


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
