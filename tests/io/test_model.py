import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.errors import InputError
from splitpsf.io import read_psf, write_psf
from splitpsf.optics import GaussianMixture

# Written by the first release. It must never change.
VERSION_1 = Path(__file__).parent / "fixtures" / "psf-version-1.json"


def changed(tmp_path, change):
    document = json.loads(VERSION_1.read_text())
    change(document)
    (tmp_path / "psf.json").write_text(json.dumps(document))
    return tmp_path / "psf.json"


def test_version_1_opens_whole():
    model, document = read_psf(VERSION_1), json.loads(VERSION_1.read_text())
    for key, values in (("center", model.psf.centers), ("sigma", model.psf.sigmas)):
        assert values.tolist() == [kernel[key] for kernel in document["kernels"]]
    assert model.psf.weights == pytest.approx([kernel["weight"] for kernel in document["kernels"]])
    assert model.calibration == document["calibration"]
    assert model.voxel_size.tolist() == [0.2, 0.065, 0.065]
    assert model.camera.gain == document["calibration"]["camera"]["gain"]
    assert model.window.tolist() == document["calibration"]["window"]


@given(st.integers(1, 3), st.integers(1, 5), st.integers(0, 999))
def test_a_mixture_survives_a_round_trip(tmp_path_factory, ndim, count, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("model") / "psf.json"
    centers, sigmas = random.normal(size=(count, ndim)), random.lognormal(size=(count, ndim))
    psf = GaussianMixture(random.lognormal(0, 5, count), centers, sigmas)
    write_psf(path, psf)
    back = read_psf(path.parent).psf
    np.testing.assert_allclose(back.weights, psf.weights, rtol=1e-14)
    assert np.array_equal(back.centers, centers) and np.array_equal(back.sigmas, sigmas)


def test_unknown_keys_are_ignored(tmp_path):
    path = changed(tmp_path, lambda d: (d.update(extra=[1]), d["kernels"][0].update(colour="red")))
    assert len(read_psf(path).psf) == len(read_psf(VERSION_1).psf)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.update(version=2), "version 2"),
        (lambda d: d.update(format="other"), "no PSF model"),
        (lambda d: d.update(unit="nm"), "unit"),
        (lambda d: d.update(axes="xyz"), "axes"),
        (lambda d: d.update(kernels=[]), "kernels"),
        (lambda d: d["kernels"].pop(0), "sum to"),
        (lambda d: d["kernels"][0].pop("sigma"), "sigma"),
        (lambda d: d["kernels"][0].update(sigma=[0.1, -0.1, 0.1]), "sigma"),
        (lambda d: d["kernels"][0].update(center=[0, 0]), "center"),
        (lambda d: d["kernels"][0].update(center=[0, 0, float("nan")]), "center"),
        (lambda d: d["kernels"][0].update(weight="0.5"), "weight"),
        (lambda d: d["calibration"].update(voxel_size=[0, 1, 1]), "voxel_size"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(tmp_path, change, words):
    with pytest.raises(InputError, match=f"psf.json.*{words}"):
        read_psf(changed(tmp_path, change))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_too_many_kernels_are_refused_before_they_are_parsed(tmp_path, monkeypatch, encoding):
    kernels = ",".join(['{"weight": 1e-5, "center": [0], "sigma": [1]}'] * 100_001)
    (tmp_path / "psf.json").write_text(f'{{"kernels": [{kernels}]}}', encoding)
    monkeypatch.delattr(json, "loads")
    with pytest.raises(InputError, match="limit of 100,000 kernels"):
        read_psf(tmp_path)


def test_a_stored_field_opens_whole():
    psf = read_psf(VERSION_1.with_name("psf-field.json")).psf
    assert psf.extent.tolist() == [4, 8]
    assert psf.at((1, 2)).weights == pytest.approx([0.75, 0.25])
    assert psf.at((1, 2)).sigmas[:, 0] == pytest.approx([0.1, 0.2])
