"""The commands that read a file or use a model."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile

from benchmarks.deconvolution import widths
from splitpsf.io import read_stack, write_psf
from splitpsf.optics import Gaussian, Grid, simulate


def table(path):
    with path.open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    return {key: np.array([float(row[key]) for row in rows]) for key in rows[0]}


def test_info_gives_json_without_loading_the_solvers(run, stack):
    assert "ImageJ" in run("info", stack).out
    command = [sys.executable, "-X", "importtime", "-m", "splitpsf", "info", stack, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    info = json.loads(done.stdout)
    assert (info["shape"], info["channels"], info["times"]) == ([25, 41, 41], 1, 1)
    assert info["voxel_size"] == pytest.approx([0.2, 0.065, 0.065])
    assert "pylops" not in done.stderr and "matplotlib" not in done.stderr


@pytest.mark.parametrize("shape", [(8, 12, 10), (1, 7, 9)])
def test_render_centres_on_voxel_n_over_2(run, tmp_path, shape):
    write_psf(tmp_path / "psf.json", Gaussian([0.4, 0.2, 0.2]))
    flags = "--shape", *shape, "--voxel-size", 0.3, 0.1, 0.08, "--normalize", "peak"
    assert run("render", tmp_path / "psf.json", "-o", tmp_path / "psf.tif", *flags).status == 0
    z, y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape))
    expected = np.exp(-((0.75 * z) ** 2 + (0.5 * y) ** 2 + (0.4 * x) ** 2) / 2)
    np.testing.assert_allclose(read_stack(tmp_path / "psf.tif").data, expected, rtol=1e-6)


@pytest.mark.parametrize("command", ["render", "localize", "deconvolve"])
def test_a_damaged_model_exits_2(run, model, stack, tmp_path, command):
    model.write_text(model.read_text()[:300])
    words = [model] if command == "render" else [stack, "--psf", model]
    result = run(command, *words, "-o", tmp_path / "output")
    assert (result.status, "model.json is damaged" in result.err) == (2, True)


@pytest.mark.parametrize("exposure", [["--photons", 1e5], ["--peak-snr", 42]])
def test_localize_finds_what_simulate_placed(run, model, tmp_path, exposure):
    image, truth, found = (tmp_path / name for name in ("field.tif", "truth.csv", "found.csv"))
    field = "--beads", 3, "--shape", 15, 90, 90, "--offset", 100, "--gain", 2, *exposure
    assert run("simulate", "--psf", model, "-o", image, "--truth", truth, *field).status == 0
    assert run("localize", image, "--psf", model, "-o", found).status == 0
    true, fitted = table(truth), table(found)
    mine, theirs = np.argsort(fitted["x [nm]"]), np.argsort(true["x_um"])
    # ThunderSTORM puts the centre of a pixel at its index + 0.5.
    for axis, half in (("x", 32.5), ("y", 32.5), ("z", 0)):
        expected = 1000 * true[f"{axis}_um"][theirs] + half
        np.testing.assert_allclose(fitted[f"{axis} [nm]"][mine], expected, atol=8 if half else 25)
    np.testing.assert_allclose(fitted["intensity [photon]"], true["photons"], rtol=0.1)


def test_a_movie_is_streamed_and_an_empty_frame_is_no_failure(run, tmp_path):
    psf, grid = Gaussian([0.13, 0.13]), Grid((40, 40), 0.1)
    write_psf(tmp_path / "psf.json", psf)
    frames = [
        simulate(psf, grid, [2.0, 1 + 0.5 * n], 2000 * (n != 1), background=5, seed=n)
        for n in range(4)
    ]
    header = {"resolution": (10, 10), "metadata": {"axes": "TYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "movie.tif", np.uint16(frames), imagej=True, **header)
    flags = "--psf", tmp_path / "psf.json", "-o", tmp_path / "found.csv", "--offset", 0, "--gain", 1
    assert run("localize", tmp_path / "movie.tif", *flags).status == 0
    found = table(tmp_path / "found.csv")
    assert found["frame"].tolist() == [1, 3, 4]
    np.testing.assert_allclose(found["x [nm]"], [1050, 2050, 2550], atol=12)


def test_a_deconvolved_bead_is_narrower(run, model, stack, tmp_path):
    assert run("deconvolve", stack, "--psf", model, "-o", tmp_path / "sharp.tif").status == 0
    after = read_stack(tmp_path / "sharp.tif")
    size = after.require_voxel_size()
    assert np.all(np.less(widths(after.data, size), widths(tifffile.imread(stack) - 107.0, size)))


def test_an_input_is_never_overwritten(run, model, stack):
    result = run("deconvolve", stack, "--psf", model, "-o", stack, "--overwrite")
    assert (result.status, "also an input" in result.err) == (2, True)
