import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.io import write_localisations
from splitpsf.optics import Gaussian, Grid, simulate
from splitpsf.problems import localize

PSF = Gaussian([0.13, 0.13])
FOUND = localize(simulate(PSF, Grid((24, 24), 0.1), [[1.2, 1.1]], 900, background=4), PSF, 0.1)


def table(folder, **changes):
    emitters = replace(FOUND, **{name: np.array([value]) for name, value in changes.items()})
    counts = write_localisations(folder / "a.csv", [emitters], (0.1, 0.1))
    with (folder / "a.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert all(re.fullmatch(r"-?\d+(\.\d+)?", cell) for row in rows for cell in row.values())
    return counts, [{key: float(cell) for key, cell in row.items()} for row in rows]


@given(st.floats(-30, 30), st.sampled_from([-1, 1]))
def test_any_size_is_a_plain_decimal(tmp_path_factory, exponent, sign):
    value = sign * 10**exponent
    _, (row,) = table(tmp_path_factory.mktemp("table"), background=value)
    assert row["offset [photon]"] == pytest.approx(value, rel=1e-8, abs=0)


@pytest.mark.parametrize("unknown", [np.nan, np.inf])
def test_an_unknown_uncertainty_is_huge_and_not_empty(tmp_path, unknown):
    changes = {"photon_uncertainty": unknown, "reduced_deviance": unknown}
    _, (row,) = table(tmp_path, position_uncertainty=[unknown] * 2, **changes)
    assert row["uncertainty_xy [nm]"] == row["uncertainty_intensity [photon]"] == 1e9
    assert row["z [nm]"] == row["uncertainty_z [nm]"] == 0


def test_a_fit_without_a_number_counts_as_failed(tmp_path):
    assert table(tmp_path, photons=np.nan) == ((0, 1), [])
