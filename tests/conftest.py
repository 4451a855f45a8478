import os
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks.stacks import VOXEL, bead
from splitpsf.problems import calibrate

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of sample stacks. Tests that need it skip without it, except in CI."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SPLITPSF_DATA", default))
    if not folder.is_dir():
        if os.environ.get("SPLITPSF_REQUIRE_DATA"):
            pytest.fail(f"no sample data in {folder}")
        pytest.skip("no sample data: set SPLITPSF_DATA")
    return folder


@pytest.fixture(scope="session")
def small_bead():
    """The paper's bead in a small stack, brighter, with its noise-free mean."""
    return bead(peak=600, shape=(25, 41, 41))


@pytest.fixture(scope="session")
def calibration(small_bead):
    return calibrate(100 + 2 * small_bead.counts, VOXEL, kernels=6)
