import numpy as np
import pytest
import scipy.signal

from benchmarks.stacks import VOXEL, born_wolf
from splitpsf.errors import InputError
from splitpsf.io import read_stack
from splitpsf.optics import Grid
from splitpsf.optics.shape import bright_light
from splitpsf.problems import calibrate


def test_an_unknown_camera_gives_the_true_widths(calibration):
    np.testing.assert_allclose(calibration.fwhm, born_wolf().fwhm(), rtol=0.05)
    assert calibration.camera.gain == pytest.approx(2, rel=0.1)
    assert calibration.fit.deviance < calibration.gaussian.deviance


@pytest.mark.parametrize(
    "convert",
    [
        lambda grey: grey - 110.0,
        lambda grey: (grey / grey.max()).astype(np.float32),
        lambda grey: (16 * grey).astype(np.uint16),
    ],
    ids=["offset subtracted", "scaled to 1", "12 bits in 16"],
)
def test_rescaled_data_give_the_same_psf(small_bead, calibration, convert):
    result = calibrate(convert(100 + 2 * small_bead.counts), VOXEL, kernels=6)
    np.testing.assert_allclose(result.fwhm, calibration.fwhm, rtol=0.01)
    mine, raw = (each.psf.render(calibration.grid) for each in (result, calibration))
    assert np.abs(mine / mine.sum() - raw / raw.sum()).sum() < 0.03


def test_a_beads_own_size_is_taken_out():
    fine = Grid((125, 123, 123), VOXEL / [5, 3, 3])
    ball = sum(x**2 for x in np.ix_(*(np.arange(-5, 6) * s for s in fine.voxel_size))) <= 0.1**2
    image = scipy.signal.fftconvolve(born_wolf().render(fine), ball / ball.sum(), "same")
    counts = np.random.default_rng(0).poisson(3.5 + 4000 * image[2::5, 1::3, 1::3])
    # The core of 27 kernels is up to 9% narrow with no bead at all, which would hide the diameter.
    result = calibrate(counts, VOXEL, bead_diameter=0.2, kernels=60)
    np.testing.assert_allclose(result.fwhm, born_wolf().fwhm(), rtol=0.05)
    np.testing.assert_allclose(result.psf.fwhm(), born_wolf().fwhm(), rtol=0.1)
    with pytest.raises(InputError, match="diameter of 200"):
        calibrate(counts, VOXEL, bead_diameter=200)


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_beads_of_several_stacks_keep_their_coordinates(method):
    grid, stacks = Grid((21, 48, 90), VOXEL), []
    places = [[(2.0, 1.5, 1.3), (2.1, 1.6, 4.5)], [(1.9, 1.55, 3.0)]]
    for seed, positions in enumerate(places):
        mean = 4 + 400 * sum(born_wolf().render(grid, position) for position in positions)
        stacks.append(np.random.default_rng(seed).poisson(mean))
    result = calibrate(stacks, VOXEL, method=method, kernels=12)
    assert [candidate.stack for candidate in result.used] == [0, 0, 1]
    points, weights = bright_light(result.psf, result.window)
    middle = np.average(points, axis=0, weights=weights)
    errors = [c.position + middle for c in result.used] - np.concatenate(places)
    assert np.abs(errors).max() < 0.03
    assert np.ptp(errors, axis=0).max() < 0.02


@pytest.mark.parametrize("plane", [np.s_[12], np.s_[12:13], np.s_[12, 20]])
def test_planes_and_lines(small_bead, plane):
    counts = small_bead.counts[plane]
    result = calibrate(counts, VOXEL[-counts.ndim :], offset=0, gain=1)
    assert result.fwhm[-1] == pytest.approx(0.255, rel=0.08)


@pytest.mark.parametrize(
    "options",
    [{"method": "magic"}, {"kernels": 0}, {"penalty": -1}, {"background": -1}, {"gain": 0}],
)
def test_bad_options_are_named(small_bead, options):
    with pytest.raises(InputError, match=next(iter(options))):
        calibrate(small_bead.counts, VOXEL, **options)


def test_a_background_far_too_low_is_objected_to(small_bead):
    distrust, cause, *_ = calibrate(small_bead.counts, VOXEL, background=0, kernels=1).notes
    assert "not to be trusted" in distrust
    assert "far below" in cause
    with pytest.raises(InputError, match="background is far below"):
        calibrate(small_bead.counts, VOXEL, background=0, method="paper")


def test_the_measured_field_matches_its_authors_widths(data):
    stack = read_stack(data / "beads" / "astigmatic_field")
    result = calibrate(stack.data, (0.1, 0.0635, 0.0635), kernels=16)
    assert len(result.used) >= 6
    np.testing.assert_allclose(result.fwhm, [1.016, 0.411, 0.422], rtol=0.15)
    # The field's blotchy background must not become a pedestal under the PSF.
    focus = result.psf.render(result.grid)[result.grid.shape[0] // 2]
    assert np.median(focus) < 0.008 * focus.max()
