from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from pickle import dumps, loads

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from splitpsf._compiled import Compiled
from splitpsf.errors import InputError
from splitpsf.localisation.focus import roundest_depth
from splitpsf.localisation.pipeline import fit_emitters, localize, localize_frames
from splitpsf.optics import BornWolf, Gaussian, GaussianMixture, Grid, expected_counts, simulate

VOXEL = np.array([0.2, 0.065, 0.065])
CORE = Gaussian([0.27, 0.075, 0.075])
FLAT = Gaussian([0.13, 0.13])
TRUTH = BornWolf(wavelength=0.474, numerical_aperture=1.45, refractive_index=1.518)
LOPSIDED = GaussianMixture([2, 1], [[0, 0, 0], [0.2, 0.03, -0.05]], [CORE.sigma, 2 * CORE.sigma])


def astigmatic():
    depths = np.linspace(-0.8, 0.8, 9)
    y, x = (0.11 * np.hypot(1, (depths - focus) / 0.4) for focus in (0.3, -0.3))
    return GaussianMixture(np.ones(9), np.outer(depths, [1, 0, 0]), np.c_[[0.15] * 9, y, x])


def windows_of(psf, grid, positions, photons, background=4.0):
    return np.array(
        [
            simulate(psf, grid, at, photons, background=background, seed=seed)
            for seed, at in enumerate(positions)
        ]
    )


def assert_found(found, positions, within):
    assert len(found) == len(positions)
    assert cdist(positions, found.positions[:, -len(positions[0]) :]).min(axis=1).max() < within
    assert found.converged.all()


@given(st.integers(1, 3), st.integers(0, 999), st.floats(0, 50))
def test_a_noise_free_emitter_is_recovered(ndim, seed, background):
    psf = GaussianMixture(LOPSIDED.weights, LOPSIDED.centers[:, -ndim:], LOPSIDED.sigmas[:, -ndim:])
    grid = Grid((9, 13, 14)[-ndim:], VOXEL[-ndim:])
    position = grid.center + np.random.default_rng(seed).uniform(-3, 3, ndim) * grid.voxel_size
    mean = expected_counts(psf, grid, position, 5000, background=background)
    found = fit_emitters([mean], psf, grid.voxel_size)
    assert found.converged.all()
    assert (np.abs(found.positions - position) < 0.1 * found.position_uncertainty).all()
    assert abs(found.photons[0] - 5000) < 0.1 * found.photon_uncertainty[0]
    assert found.reduced_deviance[0] < 0.01


@pytest.mark.parametrize("psf", [LOPSIDED, TRUTH.normalised(Grid((7, 11, 11), VOXEL))])
@pytest.mark.parametrize("optimiser", ["newton", "cma"])
def test_the_fit_is_the_maximum_that_scipy_finds(psf, optimiser):
    grid = Grid((7, 11, 11), VOXEL)
    counts = simulate(psf, grid, grid.center + 0.02, 2000, background=4)

    def deviance(x):
        mean = x[4] + 1000 * x[3] * grid.voxel_volume * psf.render(grid, x[:3])
        return np.sum(xlogy(counts, counts / mean) + mean - counts)

    best = minimize(deviance, [*grid.center, 2, 4], method="Nelder-Mead", tol=1e-5)
    found = fit_emitters([counts], psf, VOXEL, optimiser=optimiser)
    assert (np.abs(found.positions - best.x[:3]) < 0.15 * found.position_uncertainty).all()
    assert found.photons[0] == pytest.approx(1000 * best.x[3], rel=0.005)
    assert found.background[0] == pytest.approx(best.x[4], rel=0.005)
    assert found.reduced_deviance[0] == pytest.approx(2 * best.fun / counts.size, rel=1e-3)


def test_cma_is_seeded_and_leaves_no_trace(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts = simulate(FLAT, Grid((15, 15), 0.1), [0.7, 0.72], 900, background=3)
    state = dumps(np.random.get_state())  # noqa: NPY002
    one, same, other = (localize(counts, FLAT, 0.1, optimiser="cma", seed=s) for s in (0, 0, 1))
    assert one.photons == same.photons != other.photons
    assert dumps(np.random.get_state()) == state  # noqa: NPY002
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr() == ("", "")


def test_uncertainties_match_the_scatter_and_the_closed_form():
    grid = Grid((15, 15), 0.1)
    positions = grid.center + np.random.default_rng(0).uniform(-0.05, 0.05, (500, 2))
    found = fit_emitters(windows_of(FLAT, grid, positions, 800), FLAT, 0.1)
    scores = (found.positions - positions) / found.position_uncertainty
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.1)
    assert ((found.photons - 800) / found.photon_uncertainty).std() == pytest.approx(1, abs=0.1)
    dark = fit_emitters([expected_counts(FLAT, grid, grid.center, 400)], FLAT, 0.1, background=0)
    np.testing.assert_allclose(dark.position_uncertainty, 0.13 / 20, rtol=0.01)
    np.testing.assert_allclose(dark.photon_uncertainty, 20, rtol=0.01)


def test_masked_voxels_are_ignored_and_failures_are_flagged():
    grid = Grid((15, 15), 0.1)
    windows = np.array([expected_counts(FLAT, grid, [0.68, 0.73], 900, background=3)] * 4)
    windows[0, 7, 7], windows[1], windows[2], windows[3] = np.nan, 0, np.nan, 5
    found = fit_emitters(np.ma.masked_invalid(windows), FLAT, 0.1)
    assert found.converged.tolist() == [True, False, False, False]
    np.testing.assert_allclose(found.positions[0], [0.68, 0.73], atol=1e-3)
    assert len(fit_emitters(windows[:0], FLAT, 0.1)) == 0
    assert len(localize(windows[2], FLAT, 0.1, mask=np.isnan(windows[2]))) == 0


def test_a_start_chooses_the_emitter_and_a_background_is_held():
    mean = expected_counts(FLAT, Grid((11, 31), 0.1), [[0.5, 0.6], [0.5, 2.4]], [900, 500])
    found = fit_emitters([mean + 2, mean + 7], FLAT, 0.1, start=[0.45, 2.3], background=[2, 7])
    np.testing.assert_allclose(found.positions, [[0.5, 2.4]] * 2, atol=1e-3)
    np.testing.assert_allclose(found.photons, 500, rtol=0.01)
    np.testing.assert_allclose(found.background, [2, 7])


def test_a_plane_gives_depth_only_if_the_psf_encodes_it():
    psf, grid = astigmatic(), Grid((1, 21, 21), 0.1)
    positions = np.c_[np.linspace(-0.55, 0.55, 12), [1.02] * 12, [0.97] * 12]
    found = fit_emitters(windows_of(psf, grid, positions, 1e5)[:, 0], psf, 0.1)
    assert (np.abs(found.positions - positions) < 4 * found.position_uncertainty).all()
    assert found.position_uncertainty[:, 0].max() < 0.03
    for psf in (CORE, LOPSIDED, TRUTH.normalised(Grid((9, 21, 21), VOXEL))):
        at = [-psf.mode()[0], 0.6, 0.7]
        mean = expected_counts(psf, Grid((1, 21, 21), VOXEL), at, 1e4, background=2)
        found = localize(mean[0], psf, VOXEL)
        assert np.isnan([found.positions[0, 0], found.position_uncertainty[0, 0]]).all()
        np.testing.assert_allclose(found.photons, [1e4], rtol=0.01)


def test_astigmatic_emitters_are_detected_at_any_depth():
    positions = np.array(
        [[-0.5, 1, 1], [0.5, 1.2, 3.6], [0, 3.5, 1], [0.25, 3.5, 3], [-0.3, 3.7, 3.8]]
    )
    counts = simulate(astigmatic(), Grid((1, 48, 48), 0.1), positions, 1e5, background=10)
    assert_found(localize(counts[0], astigmatic(), 0.1), positions, 0.05)


@pytest.mark.parametrize("peak", [30, 20_000])
@pytest.mark.parametrize("psf", [CORE, Gaussian([0.8, 0.25, 0.25]), TRUTH])
def test_rings_and_cones_give_no_rows(psf, peak):
    grid = Grid((25, 48, 48), VOXEL)
    position = grid.center + 0.02
    counts = simulate(TRUTH, grid, position, peak / grid.voxel_volume, background=3.5)
    assert_found(localize(counts, psf, VOXEL), [position], 0.1)


@pytest.mark.parametrize("level", [0, 0.05, 3, 500])
def test_noise_and_uneven_backgrounds_give_no_rows(level):
    y, x = np.mgrid[:96, :96]
    radius = np.hypot(y - 40, x - 50)
    for shape in (1 + 0 * x, 1 + x / 30 + np.exp(-(radius**2) / 400), 1 + (radius < 25)):
        counts = np.random.default_rng(1).poisson(level * shape, (8, 96, 96))
        assert len(localize(counts, CORE, VOXEL)) == 0
        assert len(localize(counts[0], FLAT, 0.1)) == 0


def test_emitters_at_borders_on_a_slope():
    grid = Grid((12, 40, 40), VOXEL)
    positions = np.array([[0, 0, 0], [2.2, 1.3, 1.3], [1, 2.53, 0.7], [1.1, 0.5, 2.5]])
    slope = 3 + np.arange(40) / 2
    found = localize(simulate(CORE, grid, positions, 2e4, background=slope), CORE, VOXEL)
    assert_found(found, positions, 0.03)
    np.testing.assert_allclose(found.photons, 2e4, rtol=0.08)
    np.testing.assert_allclose(found.background, 3 + found.positions[:, 2] / 0.13, atol=1.5)


@pytest.mark.parametrize("ndim", [1, 2])
def test_overlapping_emitters_are_fitted_together(ndim):
    psf, grid = Gaussian([0.13] * ndim), Grid((21, 90)[-ndim:], 0.1)
    positions = np.array([[1, 2], [1, 2.35], [1, 7]])[:, -ndim:]
    found = localize(expected_counts(psf, grid, positions, 3000, background=5), psf, 0.1)
    assert_found(found, positions, 1e-3)
    np.testing.assert_allclose(found.photons, 3000, rtol=0.005)
    assert (found.position_uncertainty[:2, -1] > 1.2 * found.position_uncertainty[2, -1]).all()


def test_a_chain_longer_than_a_group():
    positions = np.c_[1 + 0.1 * np.sin(np.arange(20)), 0.6 + 0.55 * np.arange(20)]
    found = localize(simulate(FLAT, Grid((21, 120), 0.1), positions, 3000, background=5), FLAT, 0.1)
    assert_found(found, positions, 0.015)
    np.testing.assert_allclose(found.photons, 3000, rtol=0.08)


class PicklingPool(ThreadPoolExecutor):
    def submit(self, *job):
        return super().submit(*loads(dumps(job)))


def test_frames_are_streamed_in_order_on_any_executor():
    positions = np.c_[np.linspace(0.5, 1.5, 5), [1.0] * 5]
    frames = np.ma.array(windows_of(FLAT, Grid((21, 21), 0.1), positions, 2000))
    frames[2, 3, 17] = 10**6
    frames[2, 3, 17] = np.ma.masked
    source = iter(frames)
    serial = [next(stream := localize_frames(source, FLAT, 0.1))]
    assert len(list(source)) == 4
    assert not list(stream)
    serial += localize_frames(frames[1:], FLAT, 0.1)
    with PicklingPool(2) as pool:
        parallel = list(localize_frames(frames, FLAT, 0.1, executor=pool))
    for one, other, position in zip(serial, parallel, positions, strict=True):
        assert_found(one, [position], 0.02)
        np.testing.assert_equal(astuple(one), astuple(other))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": -np.ones((9, 9))}, "counts must not be negative"),
        ({"counts": np.full((9, 9), np.nan)}, "counts must be finite"),
        ({"counts": np.ones((2, 9, 9))}, "2-D PSF"),
        ({"psf": "psf.json"}, "psf must be"),
        ({"voxel_size": [1, 1, 1]}, "voxel_size"),
        ({"threshold": 0}, "threshold"),
        ({"read_variance": np.ones(4)}, "read_variance"),
        ({"counts": np.full((9, 9), 1e30)}, "give the gain"),
        ({"background": np.ones(4)}, "background"),
        ({"mask": np.ones((9, 9))}, "mask must be boolean"),
        ({"optimiser": "simplex"}, "optimiser"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        localize(**{"counts": np.ones((9, 9)), "psf": FLAT, "voxel_size": 0.1} | change)


def helix():
    """Two lobes that turn about each other with depth, in 122 kernels."""
    z = np.tile(np.linspace(-1.2, 1.2, 61), 2)
    lobe = np.repeat([0.45, -0.45], 61) * np.exp(1j * z)
    return GaussianMixture(np.exp(-(z**2) / 2), np.c_[z, lobe.imag, lobe.real], [0.1, 0.12, 0.12])


@pytest.mark.parametrize("planes", [1, 25])
def test_an_emitter_of_several_lobes_is_found_once(planes):
    positions = np.array([[-0.7, 1.5, 1.4], [0.6, 3.3, 3.4]])
    positions[:, 0] += 0.05 * (planes - 1)
    counts = simulate(helix(), Grid((planes, 48, 48), 0.1), positions, 2e5, background=10)
    assert_found(localize(counts, helix(), 0.1), positions, 0.03)


def test_compiled_and_interpreted_frames_agree_whatever_their_batch():
    psf, rng = astigmatic(), np.random.default_rng(0)
    positions = rng.uniform([-0.4, 0.5, 0.5], [0.4, 3.5, 3.5], (5, 4, 3))
    slope = 10 + np.arange(40) * np.arange(5)[:, None]
    frames = [
        simulate(psf, Grid((1, 40, 40), 0.1), at, 5e4, background=level)[0]
        for at, level in zip(positions, slope)
    ]
    found = list(localize_frames(frames + frames + frames[::-1], psf, 0.1))
    for first, later, last in zip(found[:5], found[5:10], found[:9:-1]):
        assert len(first) >= 3
        np.testing.assert_equal(astuple(later), astuple(last))
        assert (np.abs(first.positions - later.positions) < 0.05 * first.position_uncertainty).all()
        np.testing.assert_allclose(first.position_uncertainty, later.position_uncertainty, 0.01)
        np.testing.assert_allclose(first.reduced_deviance, later.reduced_deviance, 1e-3)


def test_a_small_job_compiles_nothing(monkeypatch):
    monkeypatch.setattr(Compiled, "__call__", lambda *_: pytest.fail("it was compiled"))
    counts = simulate(CORE, grid := Grid((15, 40, 40), VOXEL), grid.center, 1e4, background=3)
    assert_found(localize(counts, CORE, VOXEL), [grid.center], 0.02)


def test_the_light_in_a_plane_and_its_uncertainty():
    psf, grid, at = astigmatic(), Grid((1, 25, 25), 0.1), [0.55, 1.2, 1.2]
    found = fit_emitters(windows_of(psf, grid, [at] * 300, 4e4), psf, 0.1)
    light = expected_counts(psf, grid, at, 4e4).sum()
    assert found.frame_photons.mean() == pytest.approx(light, rel=0.01)
    assert found.frame_photons.std() == pytest.approx(found.frame_photon_uncertainty.mean(), 0.12)
    assert found.photons.mean() == pytest.approx(4e4, rel=0.02)


def test_a_cosmic_ray_and_a_pattern_through_all_planes_are_no_emitters():
    grid = Grid((31, 32, 32), VOXEL)
    dust = expected_counts(Gaussian(CORE.sigma[1:]), Grid((32, 32), 0.065), [0.5, 1.5], 200)
    counts = simulate(CORE, grid, [3, 1.4, 0.6], 5e3, background=20 + dust)
    counts[7, 25, 25] += 3000
    assert_found(localize(counts, CORE, VOXEL), [[3, 1.4, 0.6]], 0.03)


def test_the_roundest_depth_is_found_only_for_an_astigmatic_psf():
    psf = astigmatic()
    moved = GaussianMixture(psf.weights, psf.centers + np.array([0.12, 0, 0]), psf.sigmas)
    # The spot of an emitter at z shows the PSF's plane −z.
    assert roundest_depth(moved) == pytest.approx(-0.12, abs=0.003)
    assert [roundest_depth(other) for other in (CORE, LOPSIDED, helix())] == [None] * 3
