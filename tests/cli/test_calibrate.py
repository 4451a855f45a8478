import csv
import json

import numpy as np
import pytest
import scipy.special
import scipy.stats
import tifffile

from splitpsf.io import read_stack, write_image


def deviance_from_json(folder, grey):
    """Rebuild a lone bead's mean from psf.json alone, as another program would."""
    document = json.loads((folder / "psf.json").read_text())
    entry = document["calibration"]
    (bead,), size, camera = entry["beads"], np.array(entry["voxel_size"]), entry["camera"]
    weights, centers, sigmas = (
        np.array([kernel[key] for kernel in document["kernels"]])
        for key in ("weight", "center", "sigma")
    )
    assert weights.min() > 0 and weights.sum() == pytest.approx(1)
    factors = [
        scipy.stats.norm.pdf(np.arange(n)[:, None] * size[a] - at, centers[:, a], sigmas[:, a])
        for a, (n, at) in enumerate(zip(grey.shape, bead["position"]))
    ]
    psf = np.tensordot(factors[0] * weights, factors[1][:, None] * factors[2], (1, 2))
    counts = np.maximum((grey - camera["offset"]) / camera["gain"], 0)
    mean = bead["background"] + bead["photons"] * size.prod() * psf
    return scipy.special.kl_div(counts, mean).sum(), entry


def test_one_command_gives_all_four_files(run, stack, tmp_path):
    out = tmp_path / "new" / "out"
    result = run("calibrate", stack, "-o", out, "--kernels", 5, "--wavelength", 0.72, "--na", 0.4)
    assert result.status == 0
    assert "narrower than these optics allow" in result.err
    deviance, entry = deviance_from_json(out, tifffile.imread(stack))
    assert deviance == pytest.approx(entry["deviance"], rel=1e-4)
    image = read_stack(out / "psf.tif")
    assert image.data.dtype == np.float32 and image.data.sum() == pytest.approx(1)
    assert image.data[tuple(n // 2 for n in image.data.shape)] == image.data.max()
    assert image.require_voxel_size() == pytest.approx((0.2, 0.065, 0.065))
    assert "--kernels 5" in (out / "report.html").read_text(encoding="utf-8")
    again = run("calibrate", stack, "-o", out)
    assert (again.status, "--overwrite" in again.err) == (2, True)


def test_the_papers_method_on_its_bead(run, data, tmp_path):
    path = data / "simulated" / "paper.tif"
    flags = "--method", "paper", "--background", 3.5, "--penalty", 0.5, "--quiet"
    assert run("calibrate", path, "-o", tmp_path, *flags).out == ""
    deviance, entry = deviance_from_json(tmp_path, tifffile.imread(path))
    assert deviance <= 3.68e5
    np.testing.assert_allclose(entry["gaussian"]["sigma"], [0.842, 0.262, 0.262], rtol=0.05)


def test_the_papers_method_on_a_measured_bead(run, data, tmp_path):
    path = data / "beads" / "widefield_dim.tif"
    run("calibrate", path, "-o", tmp_path, "--method", "paper", "--offset", 96.8, "--gain", 2.46)
    grey = tifffile.imread(path)
    assert 2 * deviance_from_json(tmp_path, grey)[0] / grey.size <= 1.15


@pytest.mark.parametrize(
    ("name", "beads", "words"),
    [("confocal_4_beads.tif", 4, "clipped"), ("processed_z_as_time.ome.tif", 1, "taken as z")],
)
def test_processed_samples_calibrate_with_a_warning(run, data, tmp_path, name, beads, words):
    result = run("calibrate", data / "beads" / name, "-o", tmp_path, "--kernels", 3)
    assert (result.status, words in result.err) == (0, True)
    with (tmp_path / "beads.csv").open(encoding="utf-8") as stream:
        assert [row["used"] for row in csv.DictReader(stream)] == ["yes"] * beads


def test_the_demo_recovers_its_own_truth(run, tmp_path):
    lines = dict(line.split(None, 1) for line in run("demo", "-o", tmp_path).out.splitlines())
    truth, found = (np.array(lines[key].split()[:5:2], float) for key in ("Truth", "FWHM"))
    np.testing.assert_allclose(found, truth, rtol=0.05)


@pytest.mark.parametrize("divisors", [[], ["--divisor", 2, "--divisor", 3]])
def test_the_trade_off_has_both_methods(run, stack, tmp_path, divisors):
    flags = "--kernels", 6, "--steps", 2, "--penalty", 3, *divisors
    assert run("tradeoff", stack, "-o", tmp_path, *flags).status == 0
    with (tmp_path / "tradeoff.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    last = {row["method"]: float(row["deviance"]) for row in rows}
    assert last["refined"] < last["paper"]
    assert last["refined"] < last["gaussian"]
    assert (tmp_path / "tradeoff.png").stat().st_size > 5000


def image(array):
    return lambda path: write_image(path, array, (0.2, 0.1, 0.1), overwrite=True)


def oversized(path):
    with path.open("wb") as stream:
        header = {"descr": "|u1", "fortran_order": False, "shape": (2100, 1000, 1000)}
        np.lib.format.write_array_header_1_0(stream, header)
        stream.truncate(stream.tell() + 2_100_000_000)


BAD_FILES = {
    "missing": (lambda path: path.unlink(), "exist"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "truncated"),
    "text": (lambda path: path.write_text("no image"), "not an image"),
    "constant": (image(np.full((9, 30, 30), 7.0)), "constant"),
    "NaN": (image(np.full((9, 30, 30), np.nan)), "NaN"),
    "bead-free": (image(np.random.default_rng(0).poisson(9, (9, 60, 60))), "no bead"),
    "oversized": (oversized, "limit"),
    "no voxel size": (lambda path: tifffile.imwrite(path, tifffile.imread(path)), "--voxel-size"),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_a_bad_file_exits_2_with_the_cause(run, stack, tmp_path, kind):
    spoil, words = BAD_FILES[kind]
    spoil(stack)
    result = run("calibrate", stack, "-o", tmp_path / "out")
    assert result.status == 2
    assert "bead.tif" in result.err and words in result.err
    assert len(result.err.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_an_unwritable_output_is_refused(run, stack):
    result = run("calibrate", stack, "-o", stack / "out")
    assert (result.status, "bead.tif" in result.err) == (2, True)
