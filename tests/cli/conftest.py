from types import SimpleNamespace

import pytest

from splitpsf.cli import main
from splitpsf.io import write_image, write_psf


@pytest.fixture
def run(capsys):
    """Run a command in this process, and return its status and what it printed."""

    def command(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return command


@pytest.fixture
def stack(tmp_path, small_bead):
    """The small bead as a camera of offset 100 and gain 2 stores it."""
    path = tmp_path / "bead.tif"
    write_image(path, (100 + 2 * small_bead.counts).astype("uint16"), small_bead.voxel_size)
    return path


@pytest.fixture
def model(tmp_path, calibration):
    write_psf(tmp_path / "model.json", calibration)
    return tmp_path / "model.json"
