import json

import numpy as np
import pytest

from benchmarks.varying_scene import slide
from splitpsf.calibration.varying.method import varied
from splitpsf.errors import InputError
from splitpsf.io import read_psf
from splitpsf.optics import VaryingMixture
from splitpsf.problems import calibrate
from splitpsf.report import save_calibration

SMALL = {"across": 4, "gap": 3.0, "planes": 15, "peak": 1500}


def test_the_model_follows_the_field():
    scene = slide(5, coma=0.3, astigmatism=0.3, **SMALL)
    grey = scene.grey()
    one = calibrate(grey, scene.voxel, kernels=50, window=1.8)
    assert len(one.used) == 16 and any("--varying" in note for note in one.notes)
    fit = varied(one.fit, np.array([12.0, 12.0]), more=True, free=True, progress=print)
    assert fit.deviance < one.fit.deviance
    places = [(3, 3), (9, 3), (6, 9), (1, 11)]
    errors = np.array(
        [[scene.core_error(p, at) for p in (fit.psf.at(at), one.psf)] for at in places]
    )
    assert errors[:, 0].max() < 0.08 and errors[:, 0].mean() < 0.4 * errors[:, 1].mean()


def test_a_varying_model_is_saved_and_shown(tmp_path):
    scene = slide(6, coma=0.4, astigmatism=0.3, **SMALL | {"across": 3})
    result = calibrate(scene.grey(), scene.voxel, kernels=20, window=1.8, varying=True)
    save_calibration(tmp_path, result)
    saved = read_psf(tmp_path).psf
    assert isinstance(saved, VaryingMixture) and len(saved.all_centers) <= 20
    assert saved.extent == pytest.approx([9, 9], abs=0.05)
    np.testing.assert_allclose(saved.node_weights, result.psf.node_weights)
    # A reader that does not know the field gets the PSF of its centre.
    kernels = json.loads((tmp_path / "psf.json").read_text())["kernels"]
    middle = saved.at(saved.extent / 2)
    np.testing.assert_allclose([each["weight"] for each in kernels], middle.weights)
    np.testing.assert_allclose([each["center"] for each in kernels], middle.centers)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "plane on a grid across the field" in page and "Tilt from z" in page


@pytest.mark.parametrize(("across", "cause"), [(2, "Fewer than 5"), (3, "no more than noise")])
def test_few_or_like_beads_give_one_psf(across, cause):
    scene = slide(7, **SMALL | {"across": across})
    result = calibrate(scene.grey(), scene.voxel, kernels=20, window=1.8, varying=True)
    assert not isinstance(result.psf, VaryingMixture)
    assert any(cause in note for note in result.notes)


@pytest.mark.parametrize(
    ("shapes", "options"),
    [([(9, 9)], {"method": "paper"}), ([(30,)], {}), ([(9, 9), (9, 12)], {})],
)
def test_what_cannot_vary_is_refused(shapes, options):
    with pytest.raises(InputError, match="--varying"):
        calibrate([np.ones(shape) for shape in shapes], 0.1, varying=True, **options)
