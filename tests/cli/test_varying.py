import json

import numpy as np
import pytest

from splitpsf.errors import InputError
from splitpsf.io import read_psf, read_stack, write_image, write_psf
from splitpsf.optics import Grid, VaryingMixture, expected_counts
from splitpsf.problems import localize, localize_frames, psf_blur

VOXEL = 0.1, 0.1, 0.1
SIZE = "--voxel-size", *VOXEL
# Narrow at the left of the field, and wide at its right.
PSF = VaryingMixture([[[1, 0], [0, 1]]] * 2, np.zeros((2, 3)), [[0.1] * 3, [0.2] * 3], (4, 8))


@pytest.fixture
def varying(tmp_path):
    write_psf(tmp_path / "psf.json", PSF)
    return tmp_path / "psf.json"


def test_render_gives_the_psf_of_a_place(run, varying, tmp_path):
    out, grid = tmp_path / "psf.tif", Grid((15, 15, 15), VOXEL)
    flags = "render", varying, "-o", out, *SIZE, "--shape", *grid.shape, "--overwrite"
    narrow, wide = (
        np.exp(-sum(x**2 for x in np.ix_(*grid.axes(grid.center))) / (2 * s**2)) / s**3
        for s in (0.1, 0.2)
    )
    for place, share in (((), 0.5), (("--at", 1, 2), 0.25), (("--at", 4, 8), 1)):
        assert run(*flags, *place).status == 0
        truth = (1 - share) * narrow + share * wide
        np.testing.assert_allclose(read_stack(out).data, truth / truth.sum(), atol=1e-7)
    assert "outside" in run(*flags, "--at", 5, 2).err


def test_an_image_of_another_size_needs_its_origin(run, varying, tmp_path):
    flags = "simulate", "--psf", varying, *SIZE, "--photons", 1e6, "--overwrite"
    out, crop, peaks = tmp_path / "beads.tif", ("--shape", 15, 20, 20), []
    assert run(*flags, "-o", out).status == 0 and read_stack(out).data.shape[1:] == (40, 80)
    for origin, word in (((), "--field-origin"), (("--field-origin", 0, 7), "leaves")):
        refused = run(*flags, "-o", out, *crop, *origin)
        assert (refused.status, word in refused.err) == (2, True)
    for x in (0, 6):
        assert run(*flags, "-o", out, *crop, "--field-origin", 1, x).status == 0
        peaks.append(read_stack(out).data.max())
    assert peaks[0] > 3 * peaks[1]


def test_each_emitter_is_fitted_with_its_own_psf():
    places = np.array([(0.7, 1, 1), (0.66, 2.02, 7), (0.73, 3, 4.04)])
    mean = expected_counts(PSF, Grid((15, 40, 80), VOXEL), places, 2e4, background=5)
    # The first frames of a stream are fitted by Python, and the last by compiled code.
    for found in list(localize_frames([mean] * 7, PSF, VOXEL))[::6]:
        np.testing.assert_allclose(found.positions, places, atol=1e-3)
        np.testing.assert_allclose(found.photons, 2e4, rtol=3e-3)
    crop = localize(mean[:, 10:, 55:], PSF.seen_from((1, 5.5)), VOXEL)
    np.testing.assert_allclose(crop.photons, [2e4], rtol=3e-3)
    with pytest.raises(InputError, match="field-origin"):
        localize(mean[:, 10:, 55:], PSF, VOXEL)


def test_deconvolution_sharpens_each_place_with_its_own_psf(run, varying, tmp_path):
    grid, places = Grid((15, 40, 60), VOXEL), np.array([(0.7, 2, 0.8), (0.7, 2, 5.2)])
    mean = expected_counts(PSF.seen_from((0, 2)), grid, places, 1e5, background=5)
    image, out = tmp_path / "image.tif", tmp_path / "out.tif"
    write_image(image, np.random.default_rng(0).poisson(mean).astype("u2"), VOXEL)
    write_psf(tmp_path / "one.json", PSF.at((2, 4)))
    flags = "deconvolve", image, "-o", out, "--offset", 0, "--gain", 1, "--overwrite", "--psf"
    assert "--field-origin" in run(*flags, varying).err
    shares = []
    for psf in (tmp_path / "one.json", varying):
        assert run(*flags, psf, "--field-origin", 0, 2).status == 0
        shares.append(read_stack(out).data[6:9, 19:22, 51:54].sum() / 1e5)
    assert shares[1] > 1.2 * shares[0]


def test_the_blur_and_the_virtual_microscope_agree():
    grid, psf = Grid((9, 20, 30), VOXEL), PSF.seen_from((1, 4))
    sources, voxels = np.zeros(grid.shape), np.array([(4, 3, 2), (5, 15, 22)])
    sources[*voxels.T] = 1000
    direct = sum(psf.at(at[1:]).render(grid, at) for at in voxels * 0.1)
    np.testing.assert_allclose(expected_counts(psf, grid, voxels * 0.1, 1000), direct, atol=1e-7)
    np.testing.assert_allclose(psf_blur(psf, grid) @ sources, direct, atol=1e-7)
    with pytest.raises(InputError, match="periodic"):
        psf_blur(psf, grid, periodic=True)


@pytest.mark.parametrize(
    "damage",
    [
        {"weights": [[1, 0]]},
        {"weights": [[[0, 0]]]},
        {"weights": [[[2, -1]]]},
        {"extent": [4]},
        {"sigmas": []},
    ],
)
def test_a_damaged_field_is_refused(varying, damage):
    document = json.loads(varying.read_text())
    varying.write_text(json.dumps(document | {"field": document["field"] | damage}))
    with pytest.raises(InputError, match="damaged"):
        read_psf(varying)
