import numpy as np
import pytest
import tifffile

from splitpsf.io import write_psf
from splitpsf.optics import GaussianMixture

COMMANDS = {
    "info": ["in.tif"],
    "calibrate": ["in.tif", "-o", "out"],
    "tradeoff": ["in.tif", "-o", "out"],
    "localize": ["in.tif", "--psf", "psf.json", "-o", "out"],
    "deconvolve": ["in.tif", "--psf", "psf.json", "-o", "out"],
    "render": ["psf.json", "-o", "out"],
    "simulate": ["-o", "out"],
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """An ImageJ stack whose sizes may never have been set, and a model."""
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson(20, (5, 24, 24)).astype(np.uint16)
    tifffile.imwrite("in.tif", counts, imagej=True, metadata={"axes": "ZYX", "unit": "um"})
    write_psf("psf.json", GaussianMixture([1], [[0, 0, 0]], [[2, 1.2, 1.2]]))


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("size", "remedy"),
    [
        ("50 110 110", "nanometres, give --voxel-size 0.05 0.11 0.11"),
        ("0,2 0,065 0,065", "decimal point"),
        ("0.2,0.065,0.065", "only spaces"),
        ("0 0.1 0.1", "in µm"),
    ],
)
def test_every_command_checks_the_voxel_size(run, tmp_path, command, size, remedy):
    result = run(command, *COMMANDS[command], "--voxel-size", *size.split())
    (message,) = result.err.splitlines()
    assert result.status == 2 and remedy in message
    assert not (tmp_path / "out").exists()


def test_a_comma_is_refused_in_any_number_and_in_no_name(run):
    assert "--gain has a comma" in run("simulate", "-o", "out", "--gain=2,5").err
    assert "--na has a comma" in run("simulate", "-o", "out", "--na", "1,4").err
    assert run("simulate", "--shape", 3, 9, 9, "--gain", 2, "-o", "2,5").status == 0


def test_doubts_about_a_size_reach_whoever_uses_it(run):
    assert "never have been set" in run("render", *COMMANDS["render"], "--like", "in.tif").err
    flags = "--planes", "--offset", 0, "--gain", 1, "--overwrite"
    said = run("localize", *COMMANDS["localize"], *flags).err
    assert "may be a default" in said and "z step" not in said
