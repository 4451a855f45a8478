import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.stacks import VOXEL, born_wolf
from splitpsf.errors import InputError
from splitpsf.optics import Camera, GaussianMixture, Grid, expected_counts, intensity, simulate

CENTERS, SIGMAS = (
    np.array([[0, 0, 0], [0.3, -0.1, 0.2]]),
    np.array([[0.3, 0.1, 0.1], [0.5, 0.4, 0.3]]),
)
PSF, GRID = GaussianMixture([0.6, 0.4], CENTERS, SIGMAS), Grid((5, 12, 14), VOXEL)


@settings(max_examples=12)
@given(st.integers(1, 3), st.sampled_from([1, 7, 300]), st.booleans())
def test_sources_add_up_as_the_direct_sum_does(ndim, count, on_grid):
    psf = GaussianMixture(PSF.weights, CENTERS[:, -ndim:], SIGMAS[:, -ndim:])
    grid, random = Grid(GRID.shape[-ndim:], VOXEL[-ndim:]), np.random.default_rng(count)
    sources, photons = random.uniform(-0.5, 1.5, (count, ndim)), random.uniform(1, 9, count)
    points = np.stack(np.meshgrid(*grid.axes(), indexing="ij"), axis=-1)
    offsets = (points[..., None, :] - sources)[..., None, :]
    direct = scipy.stats.norm.pdf(offsets, psf.centers, psf.sigmas).prod(-1) @ psf.weights @ photons
    found = intensity(psf, grid if on_grid else points, sources, photons)
    np.testing.assert_allclose(found, direct, atol=1e-8 * photons.sum() * psf(np.zeros(ndim)))


def test_a_large_born_wolf_field_matches_single_renderings():
    grid, psf = Grid((5, 200, 200), VOXEL), born_wolf()
    sources = np.array([[0.4, 3.01, 2.5], [-1.0, 9.0, 12.9], [2.5, -1.0, 6.0]])
    direct = sum(psf.render(grid, source) for source in sources)
    np.testing.assert_allclose(intensity(psf, grid, sources, 1.0), direct, atol=1e-4)


def test_the_exposure_meets_a_peak_signal_to_noise_ratio():
    mean = expected_counts(PSF, GRID, GRID.center, 1000, background=2, peak_snr=25)
    assert 10 * np.log10(mean.max() ** 2 / mean.mean()) == pytest.approx(25)


def test_noise_is_poisson_seeded_and_passes_the_camera():
    grid = Grid((30, 40, 40), VOXEL)
    first, again, other = (
        simulate(PSF, grid, grid.center, 0, background=9, camera=Camera(100, 2), seed=seed)
        for seed in (1, 1, 2)
    )
    assert (first.mean(), first.var()) == pytest.approx((118, 36), rel=0.02)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("change", [{"photons": -1}, {"positions": [1, 2]}, {"background": np.nan}])
def test_bad_input_is_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        simulate(PSF, GRID, **{"positions": GRID.center, "photons": 5} | change)
