"""Movies from real cameras, from file to table."""

import numpy as np
import pytest
import tifffile
from matplotlib.image import imread

from benchmarks.movies import Sensor, multiplied, poisson
from splitpsf.io import write_psf
from splitpsf.optics import Grid, expected_counts
from tests.cli.test_using import table
from tests.localisation.test_pipeline import astigmatic

PSF, GRID = astigmatic(), Grid((1, 32, 32), 0.1)
PLACES = np.random.default_rng(0).uniform([-0.3, 1, 1], [0.3, 2.1, 2.1], (300, 3))
LIGHT = np.concatenate([expected_counts(PSF, GRID, at, 2e4) for at in PLACES])
SENSOR = Sensor.draw(np.random.default_rng(1), (32, 32))
MAPS = [word for name in Sensor._fields for word in (f"--{name}-map", f"{name}.tif")]


@pytest.fixture
def localize(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_psf("psf.json", PSF)
    for name, values in SENSOR._asdict().items():
        tifffile.imwrite(f"{name}.tif", values.astype("f4"))

    def command(grey, *flags):
        tifffile.imwrite("in.tif", np.round(grey).clip(0).astype("u2"))
        words = "in.tif --planes --psf psf.json -o t.csv --voxel-size 0.1 0.1 0.1"
        result = run("localize", *words.split(), *flags)
        return result, None if result.status else table(tmp_path / "t.csv")

    return command


def read_noise(rng, mean):
    return poisson(rng, mean) + rng.normal(0, 12, mean.shape)


@pytest.mark.parametrize(
    ("camera", "flags", "said"),
    [
        (poisson, ["--offset", 100, "--gain", 2], ""),
        (multiplied, ["--offset", 100, "--gain", 10], "EM camera"),
        (read_noise, ["--offset", 100, "--gain", 2], "read noise of 6"),
        (SENSOR, MAPS, ""),
    ],
)
def test_uncertainties_and_photons_are_right_for_each_camera(localize, camera, flags, said):
    result, found = localize(camera(np.random.default_rng(2), 20 + LIGHT), *flags)
    assert said in result.err and ("allow" in result.err) == bool(said)
    assert "roundest at z = 0 nm" in result.out
    assert found["frame"].tolist() == list(range(1, 301))
    for column, truth, error in [
        ("z [nm]", 1000 * PLACES[:, 0], "z [nm]"),
        ("x [nm]", 1000 * PLACES[:, 2] + 50, "xy [nm]"),
        ("intensity [photon]", LIGHT.sum(axis=(1, 2)), "intensity [photon]"),
    ]:
        scores = (found[column] - truth) / found[f"uncertainty_{error}"]
        assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.15)
    assert np.median(found["offset [photon]"]) == pytest.approx(20, rel=0.03)


def test_noisy_pixels_are_found_and_a_blinking_emitter_is_not_one(localize):
    rng, on = np.random.default_rng(3), np.arange(60) % 3 == 0
    grey = poisson(rng, 20 + LIGHT[0] * on[:, None, None]).astype(float)
    grey[:, [2, 28, 4], [3, 6, 27]] += rng.normal(120, 60, (60, 3))
    result, found = localize(grey, "--offset", 100, "--gain", 2)
    assert "left out: 3." in result.err
    assert found["frame"].tolist() == (1 + np.flatnonzero(on)).tolist()


def test_the_picture_shows_emitters_where_they_are_in_the_colour_of_their_depth(localize):
    mean = expected_counts(PSF, GRID, [[-0.3, 0.8, 0.8], [0.3, 2.3, 2.3]], 1e5, background=20)
    grey = poisson(np.random.default_rng(4), np.repeat(mean, 5, axis=0))
    assert localize(grey, "--offset", 100, "--gain", 2, "--picture", "p.png")[0].status == 0
    red, _, blue = imread("p.png")[:, :1600, :3].transpose(2, 0, 1)
    # The image lies 90 pixels from the top and 30 from the left, at 500 pixels a µm.
    for tint, place in (blue - red, 0.85), (red - blue, 2.35):
        middle = np.argwhere(tint > 0.3).mean(axis=0) - [90, 30]
        np.testing.assert_allclose(middle / 500, place, atol=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--gain", 2, *MAPS], "give one of them"),
        (["--gain-map", "small.tif"], "the gain map has shape (4, 4)"),
        (["--variance-map", "in.tif"], "has 6 planes"),
        (["--picture", "p.bmp"], "must end in"),
    ],
)
def test_bad_maps_and_pictures_are_refused(localize, tmp_path, flags, message):
    tifffile.imwrite("small.tif", np.ones((4, 4), "f4"))
    result, _ = localize(poisson(np.random.default_rng(5), 20 + LIGHT[:6]), *flags)
    assert (result.status, message in result.err) == (2, True)
    assert not (tmp_path / "t.csv").exists()
