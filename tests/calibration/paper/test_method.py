import cvxpy as cp
import numpy as np
import pytest
import scipy.stats
import tifffile

from benchmarks.stacks import VOXEL, born_wolf
from splitpsf.errors import InputError
from splitpsf.optics import Gaussian, GaussianMixture, Grid, theoretical_gaussian
from splitpsf.problems import (
    Bead,
    debias,
    dictionary_sigmas,
    estimate_background,
    fit_bead,
    noise_penalty,
    paper_method,
    sparse_weights,
    thresholded,
    tradeoff,
)


def test_the_background_is_not_rounded_as_the_median_is(small_bead):
    counts = np.random.default_rng(0).poisson(3.5, (30, 40, 40))
    counts[13:17, 18:22, 18:22] += 500
    assert estimate_background(counts) == pytest.approx(3.5, abs=0.04)
    assert estimate_background(counts, method="median") == 3


@pytest.mark.parametrize(
    ("ndim", "optimiser"), [(1, "cma"), (2, "cma"), (1, "gradient"), (3, "gradient")]
)
def test_a_noise_free_gaussian_is_recovered(ndim, optimiser):
    grid, sigma = Grid((15, 21, 23)[-ndim:], VOXEL[-ndim:]), [0.4, 0.12, 0.12][-ndim:]
    position = grid.center + 0.03
    counts = 4 + 9000 * grid.voxel_volume * Gaussian(sigma).render(grid, position)
    fit = fit_bead(counts, grid.voxel_size, optimiser=optimiser)
    np.testing.assert_allclose(fit.psf.sigma, sigma, rtol=2e-3)
    np.testing.assert_allclose(fit.bead.position, position, atol=5e-4)
    assert (fit.bead.photons, fit.bead.background) == pytest.approx((9000, 4), rel=0.01)


def test_the_blind_born_wolf_fit_finds_the_true_shape(small_bead):
    fit = fit_bead(small_bead.counts, VOXEL, model="born-wolf")
    np.testing.assert_allclose(fit.psf.fwhm(), born_wolf().fwhm(), rtol=0.01)
    assert fit.bead.background == pytest.approx(3.5, abs=0.1)


def test_dictionaries_divide_the_widths_down_to_a_floor():
    sigmas = dictionary_sigmas(Gaussian([0.8, 0.26, 0.26]), VOXEL, [1, 2, 10])
    np.testing.assert_allclose(sigmas, [[4] * 3, [2] * 3, [0.75] * 3])


@pytest.mark.parametrize("level", [2, 200])
def test_the_noise_penalty_is_where_noise_stops_selecting(level):
    counts, sigmas = np.random.default_rng(0).poisson(level, (30, 40, 40)), [(1.5, 1.5, 1.5)]
    penalty = noise_penalty(level, sigmas, counts.size)
    many, few = (
        np.count_nonzero(sparse_weights(counts, background=level, sigmas=sigmas, penalty=p).x)
        for p in (penalty / 2, 1.5 * penalty)
    )
    assert few <= 3 < 30 < many


def test_a_weak_weight_survives_only_beside_others():
    weights = np.zeros((1, 40))
    weights[0, [5, 20, 21, 30]] = 8, 8, 8, 50
    assert np.flatnonzero(thresholded(weights, 4.0, [(2.0,)])).tolist() == [20, 21, 30]


@pytest.mark.parametrize("optimiser", ["l-bfgs-b", "lm", "cma"])
def test_debiasing_matches_cvxpy_with_unmirrored_kernels(optimiser):
    centers = np.array([0.05, 1.0, 1.2, 2.2, 3.8])
    matrix = 0.1 * scipy.stats.norm.pdf(0.1 * np.arange(40)[:, None], centers, 0.2)
    counts = np.random.default_rng(0).poisson(2 + matrix @ [300, 500, 200, 0, 100])
    weights = cp.Variable(5, nonneg=True)
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, 2 + matrix @ weights)))).solve()
    bead = Bead.from_counts(counts, 0.1, position=0, photons=800, background=2)
    fit = debias([bead], GaussianMixture(np.ones(5), centers[:, None], 0.2), optimiser=optimiser)
    assert fit.deviance == pytest.approx(optimum, abs=0.02)
    assert fit.beads[0].photons == pytest.approx(weights.value.sum(), rel=0.01)


def test_the_trade_off_falls_and_debiasing_helps(small_bead):
    single = fit_bead(small_bead.counts, VOXEL, background=3.5)
    points = tradeoff([single.bead], single.psf, steps=4, penalty=2)
    assert [point.penalties[0] for point in points][-1] == pytest.approx(2)
    assert all(point.deviance < point.biased_deviance for point in points)
    assert np.all(np.diff([point.deviance for point in points]) < 0)
    with pytest.raises(InputError, match="penalty 1e\\+06 leaves no kernel"):
        paper_method([single.bead], single.psf, penalty=1e6)


def test_the_papers_table_is_reproduced(data):
    counts = tifffile.imread(data / "simulated" / "paper.tif")
    single = fit_bead(counts, VOXEL, background=3.5)
    np.testing.assert_allclose(single.psf.sigma, [0.842, 0.262, 0.262], rtol=0.05)
    assert single.deviance == pytest.approx(381_442, abs=2)
    # The paper's theoretical widths use the physical wavelength, unlike its simulated bead.
    theory = theoretical_gaussian(wavelength=0.474, numerical_aperture=1.45, refractive_index=1.518)
    for model, printed in ((born_wolf(), 3.55e5), (theory, 3.94e5)):
        fit = fit_bead(counts, VOXEL, model=model, fit_widths=False, background=3.5)
        assert fit.deviance == pytest.approx(printed, rel=0.01)
    for kernels, printed in ((27, 3.80e5), (93, 3.78e5), (546, 3.68e5)):
        fit = paper_method([single.bead], single.psf, kernels=kernels, fit_background=False)
        assert len(fit.psf) <= kernels
        assert fit.deviance <= printed
