from typing import get_args

import numpy as np
import pytest
import tifffile
from scipy.ndimage import center_of_mass

from splitpsf.cli.deconvolve import _Name
from splitpsf.deconvolution.regularisers import NAMES
from splitpsf.io import read_stack, write_image, write_psf
from splitpsf.optics import Gaussian, Grid, ScalarPSF, simulate

GRID, PLACE = Grid((11, 28, 30), (0.2, 0.1, 0.1)), np.array([1.0, 1.4, 1.5])
PSFS = Gaussian([0.25, 0.11, 0.11]), Gaussian([0.3, 0.16, 0.16])
SHIFT = np.array([0.15, -0.12, 0.07])
CAMERA = "--offset", 0, "--gain", 1
OPTICS = {"wavelength": 0.52, "numerical_aperture": 1.2, "refractive_index": 1.333}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Three times of two channels, each with a bead, and the folder of their calibration."""
    monkeypatch.chdir(tmp_path)
    frames = [
        [
            simulate(psf, GRID, PLACE + c * SHIFT, 1e4 * (1 + t), background=5, seed=2 * t + c)
            for c, psf in enumerate(PSFS)
        ]
        for t in range(3)
    ]
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.2}
    data = np.uint16(frames).swapaxes(1, 2)
    tifffile.imwrite("in.tif", data, imagej=True, resolution=(10, 10), metadata=metadata)
    for c, psf in enumerate(PSFS):
        write_psf(f"beads/channel{c}/psf.json", psf)
    rows = "channel,shift_z_um,shift_y_um,shift_x_um", "0,0,0,0", f"1,{','.join(map(str, SHIFT))}"
    (tmp_path / "beads" / "channels.csv").write_text("\n".join(rows))


@pytest.fixture
def sharp(run):
    def deconvolved(*flags, stack="in.tif"):
        result = run("deconvolve", stack, "-o", "out.tif", "--overwrite", *CAMERA, *flags)
        assert result.status == 0, result.err
        return tifffile.imread("out.tif"), result

    return deconvolved


def place_of(image):
    return np.multiply(center_of_mass(image * (image > 0.02 * image.max())), GRID.voxel_size)


def test_the_flag_offers_every_regulariser():
    assert set(get_args(_Name)) == set(NAMES)


def test_all_times_and_channels_make_one_hyperstack(sharp):
    every, said = sharp("--psf", "beads")
    assert every.shape == (3, 11, 2, 28, 30) and every.dtype == np.float32
    assert "Background taken off" in said.out and "--background" in said.out
    written = read_stack("out.tif", time=2, channel=1)
    assert written.require_voxel_size() == pytest.approx(GRID.voxel_size)
    np.testing.assert_allclose(every.sum(axis=(1, 3, 4)).T / 1e4, [[1, 2, 3]] * 2, rtol=0.05)
    listed = sharp("--psf", "beads/channel0/psf.json", "--psf", "beads/channel1")[0]
    np.testing.assert_array_equal(listed, every)
    one = sharp("--psf", "beads", "--time", 2, "--channel", 1)[0]
    assert np.linalg.norm(one - written.data) < 0.02 * np.linalg.norm(one)


def test_align_takes_out_the_chromatic_shift(sharp):
    for flags, shift in ((), SHIFT), (("--align",), 0):
        image = sharp("--psf", "beads", "--time", 1, *flags)[0]
        np.testing.assert_allclose(place_of(image[:, 0]), PLACE, atol=0.02)
        np.testing.assert_allclose(place_of(image[:, 1]), PLACE + shift, atol=0.02)


@pytest.mark.parametrize("kind", ["no size", "finer", "measured"])
def test_a_psf_image_does_what_its_model_does(sharp, kind):
    if kind == "no size":
        tifffile.imwrite("psf.tif", np.float32(PSFS[1].render(Grid((12, 15, 16), GRID.voxel_size))))
    elif kind == "finer":
        grid = Grid((25, 31, 31), (0.1, 0.05, 0.05))
        write_image("psf.tif", PSFS[1].render(grid), grid.voxel_size)
    else:
        bead = simulate(
            PSFS[1], Grid((17, 40, 40), GRID.voxel_size), [1.4, 2.5, 1.3], 3e5, background=100
        )
        write_image("psf.tif", bead, GRID.voxel_size)
    part = "--time", 1, "--channel", 1
    (image, said), model = sharp("--psf", "psf.tif", *part), sharp("--psf", "beads", *part)[0]
    assert np.linalg.norm(image - model) < 0.1 * np.linalg.norm(model)
    assert image.sum() == pytest.approx(2e4, rel=0.05)
    assert ("(7, 25, 13) is taken as its origin" in said.err) == (kind == "measured")


@pytest.mark.parametrize("modality", ["widefield", "confocal"])
def test_theory_needs_no_psf_and_says_so(sharp, modality):
    grid = Grid((15, 40, 40), (0.2, 0.07, 0.07))
    psf = ScalarPSF(**OPTICS, modality=modality).normalised(grid)
    counts = simulate(psf, grid, grid.center, 1e5, background=5)
    write_image("bead.tif", counts, grid.voxel_size)
    flags = "--wavelength", 0.52, "--na", 1.2, "--modality", modality, "--background", 5
    image, said = sharp(*flags, stack="bead.tif")
    assert f"theoretical {modality} PSF" in said.out
    assert image.max() > 5 * counts.max() and image.sum() == pytest.approx(1e5, rel=0.1)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--psf beads/channel0/psf.json", "once for each channel"),
        ("--psf beads/channel0 --psf beads/channel1 --align", "--all-channels"),
        ("", "--wavelength and --numerical-aperture"),
        ("--wavelength 0.5 --na 1.2", "once for each channel"),
        ("--psf beads --na 1.2", "not both"),
        ("--psf missing.tif --channel 0", "missing.tif"),
        ("--psf beads --time 3", "time"),
        ("--psf two.tif --channel 0", "several beads"),
        ("--psf noise.tif --channel 0", "no bead"),
        ("--psf beads --tolerance 0", "tol"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, flags, words):
    grid = Grid((9, 20, 90), GRID.voxel_size)
    write_image("two.tif", simulate(PSFS[0], grid, [[0.8, 1, 1], [0.8, 1, 8]], 1e4), 0.1)
    write_image("noise.tif", np.random.default_rng(0).poisson(100, grid.shape), 0.1)
    result = run("deconvolve", "in.tif", "-o", "out.tif", *CAMERA, *flags.split())
    assert (result.status, words in result.err) == (2, True), result.err
    assert not (tmp_path / "out.tif").exists()


def test_a_model_in_the_folder_is_never_overwritten(run):
    result = run(
        "deconvolve", "in.tif", "--psf", "beads", "-o", "beads/channels.csv", "--overwrite"
    )
    assert (result.status, "also an input" in result.err) == (2, True)
