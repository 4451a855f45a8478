import numpy as np
import pytest

from benchmarks.scenes import draw, mask
from splitpsf.errors import InputError
from splitpsf.problems import calibrate
from tests.calibration.slides import VOXEL, calibrated, errors, scene


def assert_right(slide, result):
    error, light = errors(slide, result)
    assert error < 0.1
    assert light == pytest.approx(1, abs=0.1)
    assert result.distrust is None


@pytest.mark.parametrize("seed", [59, 61, 73])
def test_a_slide_drawn_at_random_is_right(seed):
    slide = draw(seed)
    assert_right(slide, calibrated(slide))


def test_nine_close_beads_on_a_slope_give_the_model_of_one():
    places = [(1.6 + 0.2 * (x - 4), y, x) for y in (1.5, 4, 6.5) for x in (1.5, 4, 6.5)]
    jitter = np.random.default_rng(4).normal(0, (0.03, 0.1, 0.1), (9, 3))
    slide = scene((26, 100, 100), places + jitter, 1000, background=20.0)
    result = calibrated(slide, kernels=60)
    assert len(result.used) == 9
    assert result.psf.fwhm() == pytest.approx(slide.microscope.fwhm, rel=0.06)
    assert_right(slide, result)


def test_a_pair_of_beads_leaves_no_ghost_at_their_distance():
    places = np.array([(1.3, 1.4, 1.4), (1.3, 1.5, 4.0)])
    result = calibrated(scene((21, 36, 68), places, 3000), kernels=40)
    ghosts = result.psf(np.outer([1, -1], places[1] - places[0]))
    assert ghosts.max() < 0.002 * result.psf(np.zeros(3))


@pytest.mark.parametrize("kind", ["astigmatic", "tetrapod"])
def test_a_bead_with_several_lobes_is_one_bead(kind):
    options = {"voxel": (0.2, 0.11, 0.11), "optics": (0.66, 1.4, 1.518)}
    slide = scene((23, 51, 51), (2.23, 2.72, 2.68), 1000, phase=mask(kind, 0.8, 0), **options)
    result = calibrated(slide)
    assert len(result.candidates) == 1
    assert_right(slide, result)
    assert not any("tilted" in note for note in result.notes)


def test_faint_flicker_stays_out_of_the_light():
    flicker = 20 + 0.3 * np.random.default_rng(1).normal(size=(21, 1, 1))
    slide = scene((21, 35, 35), (1.32, 1.39, 1.35), 300, background=flicker)
    assert errors(slide, calibrated(slide))[1] == pytest.approx(1, abs=0.05)


def test_steps_of_five_nanometres_calibrate():
    slide = scene((361, 21, 21), (0.9, 0.81, 0.79), 200, voxel=(0.005, 0.08, 0.08))
    result = calibrated(slide, kernels=20)
    assert result.fwhm == pytest.approx(slide.microscope.fwhm, rel=0.07)


def test_a_tilt_is_measured_and_warned_of():
    z, y, x = (np.indices((33, 25, 45)).T * VOXEL - (2.1, 0.97, 1.78)).T
    along, across = z * np.sqrt(3) / 2 + x / 2, x * np.sqrt(3) / 2 - z / 2
    mean = 10 + 800 * 16.0 ** -((along / 1.5) ** 2 + (across / 0.3) ** 2 + (y / 0.3) ** 2)
    result = calibrate(np.random.default_rng(0).poisson(mean), VOXEL)
    assert result.principal_fwhm == pytest.approx([1.5, 0.3, 0.3], rel=0.05)
    assert result.tilt == pytest.approx(30, abs=1.5)
    assert any("drifted" in note and "deskewed" in note for note in result.notes)


@pytest.mark.parametrize("shift", [0, 2, -1])
def test_a_line_shift_is_told(shift):
    slide = scene((17, 35, 35), (1.03, 1.11, 1.08), 800, voxel=(0.13, 0.065, 0.065))
    grey = slide.grey()
    grey[:, 1::2] = np.roll(grey[:, 1::2], shift, axis=2)
    notes = [note for note in calibrate(grey, slide.voxel, kernels=8).notes if "line" in note]
    told = [float(note.split("shifted by ")[1].split()[0]) for note in notes]
    assert told == pytest.approx([abs(shift)] * bool(shift), abs=0.25)


def test_a_bead_wider_than_the_psf_is_refused():
    ball = np.argwhere(np.ones((5, 7, 7))) * (0.2, 0.15, 0.15) - (0.4, 0.45, 0.45)
    ball = ball[np.linalg.norm(ball, axis=1) <= 0.5]
    slide = scene((25, 41, 41), ball + 2.0, 100, voxel=(0.16, 0.1, 0.1))
    with pytest.raises(InputError, match="shows its own shape"):
        calibrated(slide, bead_diameter=1.0)
