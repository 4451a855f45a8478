import csv
import json

import numpy as np
import pytest
import tifffile

from splitpsf.problems import chromatic_shifts
from tests.calibration.slides import VOXEL, calibrated, scene

PLACES = np.array([(1.5, 1.6, 1.7), (1.55, 1.9, 4.6), (1.45, 4.5, 3.1)])
SHIFT = np.array([0.21, -0.063, 0.118])
SHAPE = 25, 78, 80


@pytest.fixture
def colours(tmp_path):
    green = scene(SHAPE, PLACES, 1500)
    red = scene(SHAPE, PLACES + SHIFT, 900, optics=(0.67, 1.4, 1.518), seed=1)
    metadata = {"axes": "ZCYX", "spacing": VOXEL[0], "unit": "um"}
    pixels = np.stack([green.grey(), red.grey()], axis=1)
    path = tmp_path / "<b>two.tif"
    tifffile.imwrite(path, pixels, imagej=True, resolution=1 / VOXEL[1:], metadata=metadata)
    return path


def test_all_channels_give_their_models_and_their_shift(run, colours, tmp_path):
    out = tmp_path / "out"
    result = run("calibrate", colours, "-o", out, "--all-channels", "--kernels", 12)
    assert result.status == 0
    with (out / "channels.csv").open() as file:
        rows = list(csv.DictReader(file))
    shifts = [[float(row[f"shift_{axis}_um"]) for axis in "zyx"] for row in rows]
    assert [row["channel"] for row in rows] == ["0", "1"] and shifts[0] == [0, 0, 0]
    assert np.all(np.abs(shifts[1] - SHIFT) < [0.03, 0.01, 0.01])
    assert float(rows[1]["fwhm_x_um"]) == pytest.approx(0.514 * 0.67 / 1.4, rel=0.05)
    for index in range(2):
        names = {path.name for path in (out / f"channel{index}").iterdir()}
        assert names == {"psf.json", "psf.tif", "beads.csv", "report.html"}
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;two" in page and "<b>" not in page and page.count("<img") == 3


@pytest.mark.parametrize("flag", ["--channel", "--wavelength"])
def test_a_flag_for_one_channel_is_refused(run, colours, tmp_path, flag):
    result = run("calibrate", colours, "-o", tmp_path / "out", "--all-channels", flag, 1)
    assert (result.status, flag in result.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_beads_of_one_colour_each_give_no_shift():
    channels = [calibrated(scene(SHAPE, place, 1000), kernels=3) for place in PLACES[:2]]
    assert np.isnan(chromatic_shifts(channels)[1]).all()


def test_distrust_comes_first_and_is_repeated(run, stack, tmp_path):
    out = tmp_path / "out"
    result = run("calibrate", stack, "-o", out, "--kernels", 1)
    assert result.status == 0
    assert "not to be trusted" in result.err.splitlines()[0]
    assert result.out.startswith("NOT TO BE TRUSTED")
    entry = json.loads((out / "psf.json").read_text())["calibration"]
    assert entry["trusted"] is False and "not to be trusted" in entry["warnings"][0]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.index("not to be trusted") < page.index("<h2>")
    for command in (
        ["render", out, "-o", tmp_path / "psf.tif"],
        ["localize", stack, "--psf", out, "-o", tmp_path / "table.csv"],
        ["deconvolve", stack, "--psf", out, "-o", tmp_path / "sharp.tif"],
    ):
        used = run(*command)
        assert (used.status, "not to be trusted" in used.err) == (0, True)
