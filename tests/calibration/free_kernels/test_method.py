import numpy as np
import pytest
import scipy.ndimage
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.accuracy import held_out, stated_mean
from benchmarks.stacks import VOXEL, born_wolf, paper_bead
from splitpsf.beads.pooling import pool
from splitpsf.calibration.free_kernels.fit import KernelFit, Kernels, View
from splitpsf.errors import InputError
from splitpsf.functionals import deviance
from splitpsf.optics import GaussianMixture, Grid
from splitpsf.problems import Bead, calibrate, fit_bead, refine

GRID = Grid((25, 41, 41), VOXEL)
CENTERS = np.array([[0, 0, 0], [0.7, 0.1, -0.15], [-0.8, 0, 0.1]])
SIGMAS = np.array([[0.35, 0.11, 0.11], [0.4, 0.25, 0.2], [0.3, 0.2, 0.3]])
TRUTH = GaussianMixture([0.5, 0.3, 0.2], CENTERS, SIGMAS)


def bead_of(psf=TRUTH, *, seed=0, shift=0.3, photons=6e4, background=5.0, mask=None):
    """Return a bead with a rough position, photons and background."""
    position = GRID.center + shift * VOXEL
    mean = background + photons * GRID.voxel_volume * psf.render(GRID, position)
    counts = np.random.default_rng(seed).poisson(mean).astype(float)
    if mask is not None:
        counts[mask] = np.nan
    rough = {"position": position + 0.02, "photons": photons / 2, "background": np.mean(background)}
    return Bead.from_counts(counts, VOXEL, **rough, mask=mask)


def distance(psf):
    """Return the share of the light that is misplaced, on a grid between the samples."""
    fine = Grid((49, 81, 81), VOXEL / 2)
    truth = TRUTH.render(fine, fine.center - TRUTH.mode())
    return np.abs(psf.render(fine) - truth).sum() / truth.sum()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_true_mixture_is_found_with_few_kernels(ndim):
    truth = GaussianMixture(TRUTH.weights, CENTERS[:, -ndim:], SIGMAS[:, -ndim:])
    grid = Grid(GRID.shape[-ndim:], VOXEL[-ndim:])
    mean = 5 + 6e4 * grid.voxel_volume * truth.render(grid)
    fit = refine([fit_bead(np.random.default_rng(0).poisson(mean), grid.voxel_size).bead])
    (bead,) = fit.beads
    assert len(fit.psf) <= 6
    # Each fitted parameter adds a half to the expected deviance from the truth.
    assert deviance(mean, bead.mean(fit.psf)) < 2 * 3 * (1 + 2 * ndim)
    assert bead.photons == pytest.approx(6e4, rel=0.03)
    np.testing.assert_allclose(fit.psf.mode(), 0, atol=1e-6)


def test_a_budget_is_kept_and_runs_repeat():
    first, second = (refine([bead_of()], kernels=2) for _ in range(2))
    assert len(first.psf) == 2
    assert np.array_equal(first.psf.centers, second.psf.centers)


def test_masked_voxels_do_not_count():
    mask = np.random.default_rng(1).random(GRID.shape) < 0.3
    mask[12, 19:22, 19:22] = True
    assert distance(refine([bead_of(mask=mask)], kernels=4).psf) < 0.05


def test_several_beads_are_registered_and_beat_one():
    shifts, photons = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 3)), [1e4, 2e4, 1e4, 3e4, 2e4]
    beads = [
        bead_of(seed=n, shift=shifts[n], photons=photons[n], background=3.0 + n) for n in range(5)
    ]
    fit = refine(beads, kernels=3)
    assert distance(fit.psf) < 0.7 * distance(refine(beads[:1], kernels=3).psf)
    positions = GRID.center + shifts * VOXEL + TRUTH.mode()
    np.testing.assert_allclose([bead.position for bead in fit.beads], positions, atol=0.015)
    np.testing.assert_allclose([bead.photons for bead in fit.beads], photons, rtol=0.04)
    np.testing.assert_allclose([bead.background for bead in fit.beads], range(3, 8), rtol=0.02)


def test_pooling_keeps_the_mean():
    shifts = np.random.default_rng(0).uniform(-1.5, 1.5, (12, 3))
    exact = [
        Bead.from_counts(
            5 + 1e4 * GRID.voxel_volume * TRUTH.render(GRID, position),
            VOXEL,
            position=position,
            photons=1e4,
            background=5,
        )
        for position in GRID.center + shifts * VOXEL
    ]
    (together,) = pool(exact, most=1)
    misfit = (together.poisson.counts - together.mean(TRUTH))[together.valid]
    # A sum keeps the mean and the variances of its positions. Their covariances and higher moments
    # are lost, which for twelve beads at random costs about half a percent of the peak.
    assert np.abs(misfit).max() < 0.01 * together.signal(TRUTH).max()


def blotches():
    pattern = scipy.ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(41, 41)), 3)
    return 2.5 * pattern / pattern.std()


Z, Y, X = np.indices(GRID.shape, sparse=True)
STRUCTURES = {
    "slope": 0.15 * (X - 20) + 0.1 * (Y - 20),
    "bleaching": -0.3 * (Z - 12),
    "flicker": np.random.default_rng(1).normal(0, 2, Z.shape),
    "stripes": np.random.default_rng(2).normal(0, 2, X.shape),
    "blotches": blotches(),
    "hot pixels": 300.0 * (np.random.default_rng(4).random((41, 41)) < 0.004),
}


@pytest.mark.parametrize("structure", STRUCTURES)
def test_background_structure_stays_out_of_the_psf(structure):
    counts = bead_of(background=20 + STRUCTURES[structure], photons=1e5).poisson.counts
    result = calibrate(counts, VOXEL, offset=0, gain=1)
    assert result.used[0].photons == pytest.approx(1e5, rel=0.15)
    assert distance(result.psf) < 0.25


@settings(max_examples=40)
@given(
    st.sampled_from([(9,), (1, 12), (7, 8), (2, 9, 9), (5, 16, 16), (40,), (30, 30)]),
    st.sampled_from([1e-3, 1.0, 1e4]),
    st.sampled_from([20.0, 1e7]),
    st.integers(0, 99),
)
def test_no_input_ends_in_nan(shape, level, spike, seed):
    counts = np.random.default_rng(seed).poisson(level, shape).astype(float)
    voxel = np.unravel_index(seed % counts.size, shape)
    counts[voxel] += spike * max(level, 1)
    bead = Bead.from_counts(counts, 1.0, position=voxel, photons=1, background=level)
    fit = refine([bead], kernels=3)
    assert np.isfinite([fit.deviance, fit.beads[0].photons, *fit.psf.sigmas.flat]).all()


def test_the_gradient_matches_finite_differences():
    bead = bead_of()
    fit = KernelFit([View(bead, 1.0, 1.0)], np.ones(3), np.full(3, 0.5), np.full(3, 20), -1)
    rows = np.column_stack([np.log(TRUTH.weights * 5e4), CENTERS / VOXEL, np.log(SIGMAS / VOXEL)])
    step = 0.003 * np.random.default_rng(0).normal(size=rows.shape)
    up, down = (fit.deviance(fit.means(Kernels(rows + sign * step))) for sign in (1, -1))
    descent = fit.descent(Kernels(rows), fit.means(Kernels(rows)))
    assert (down - up) / 2 == pytest.approx(descent[:-1] @ step.ravel(), rel=0.01)


def test_bad_options_are_named():
    for options, name in (({"kernels": 0}, "kernels"), ({"penalty": 1e9}, "penalty")):
        with pytest.raises(InputError, match=name):
            refine([bead_of()], **options)


@pytest.mark.parametrize(("kernels", "most"), [(8, 0.155), (27, 0.095), (None, 0.06)])
def test_truth_error_on_the_papers_bead(data, kernels, most):
    stack = paper_bead()
    result = calibrate(tifffile.imread(data / "simulated" / "paper.tif"), VOXEL, kernels=kernels)
    assert stack.truth_error(stated_mean(result, stack)) <= most
    if kernels != 8:
        peak = result.used[0].photons * VOXEL.prod() * result.psf(np.zeros(3))
        assert peak == pytest.approx(215, rel=0.1)
        np.testing.assert_allclose(result.psf.fwhm(), born_wolf().fwhm(), rtol=0.1)


@pytest.mark.parametrize(("name", "most"), [("dim", 1.07), ("deep", 1.19)])
def test_held_out_voxels_of_measured_beads(data, name, most):
    *_, kernels, reduced = held_out(data / "beads" / f"widefield_{name}.tif")
    assert kernels <= 150
    assert float(reduced) < most
