from dataclasses import replace

import pytest

from benchmarks.stacks import paper_bead
from splitpsf.beads.sorting import select_beads
from splitpsf.calibration.check import checked, debiased_trial
from splitpsf.calibration.free_kernels.method import refine
from splitpsf.calibration.psf_fit import PSFFit
from splitpsf.camera.counts import to_counts
from splitpsf.optics import GaussianMixture
from splitpsf.problems import calibrate
from tests.calibration.slides import calibrated, errors, scene

SHAPE, PLACE = (21, 35, 35), (1.32, 1.39, 1.35)


@pytest.fixture(scope="module")
def sound():
    slide = scene(SHAPE, PLACE, 2000)
    selection = select_beads([to_counts(slide.grey(), offset=100, gain=2)], slide.voxel)
    return refine(selection.beads, kernels=50), selection.field


def faults(fit, field):
    return "; ".join(checked(fit, debiased_trial(fit), field).faults)


def test_a_sound_model_passes(sound):
    assert faults(*sound) == ""


def test_planted_faults_are_named(sound):
    fit, field = sound
    weights, centers, sigmas = fit.psf.weights, fit.psf.centers, fit.psf.sigmas
    narrow = GaussianMixture(weights, centers * [1, 1, 0.7], sigmas * [1, 1, 0.7])
    found = faults(PSFFit(narrow, fit.beads), field)
    assert float(found.split("FWHM in x is ")[1].split()[0]) == pytest.approx(0.7, abs=0.03)
    assert "peak is 1.4" in found
    brighter = tuple(replace(bead, photons=1.3 * bead.photons) for bead in fit.beads)
    assert "light is 1.3" in faults(PSFFit(fit.psf, brighter), field)


@pytest.mark.parametrize(
    ("peak", "kernels", "remedy"), [(40, None, "more light"), (2000, 2, "kernels")]
)
def test_a_wrong_model_is_distrusted_with_its_remedy(peak, kernels, remedy):
    slide = scene(SHAPE, PLACE, peak)
    result = calibrated(slide, kernels=kernels)
    error = errors(slide, result)[0]
    assert error > 0.1
    assert 0.7 * error < result.error < 2.5 * error
    assert result.notes[0] == result.distrust and remedy in result.distrust


def test_a_dim_bead_is_distrusted_and_not_given_kernels_to_fit_its_noise():
    stack = paper_bead(shape=(61, 65, 65), peak=21.5)
    result = calibrate(stack.counts, stack.voxel_size)
    assert result.distrust is not None
    assert stack.truth_error(result.fit.beads[0].mean(result.psf)) < 0.3
