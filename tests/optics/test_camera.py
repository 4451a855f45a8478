import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from splitpsf.errors import InputError
from splitpsf.optics.camera import Camera


def test_unsigned_values_below_the_offset_do_not_wrap():
    photons = Camera(100, 2).to_photons(np.array([90, 100, 110], np.uint16))
    assert photons.tolist() == [-5, 0, 5]


def test_float32_stays_float32():
    assert Camera(np.float64(1), np.float64(2)).to_photons(np.ones(2, "f4")).dtype == np.float32


@given(st.floats(-1e4, 1e4), st.floats(1e-3, 1e3), st.floats(0, 1e5))
def test_round_trip(offset, gain, photons):
    camera = Camera(offset, gain)
    assert camera.to_photons(camera.to_grey(photons)) == pytest.approx(photons, abs=1e-6)


def test_quantum_efficiency_only_affects_incident_photons():
    camera = Camera.from_datasheet(
        offset=200, electrons_per_count=5, em_gain=100, quantum_efficiency=0.8
    )
    assert camera.gain == 20
    assert camera.to_photons(1000) == 40
    assert camera.incident_photons(40) == 50


def test_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Camera().gain = 2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gain", 0),
        ("gain", np.inf),
        ("offset", np.nan),
        ("offset", [1, 2]),
        ("offset", "high"),
        ("quantum_efficiency", 80),
        ("quantum_efficiency", 0),
    ],
)
def test_bad_fields_are_named(name, value):
    with pytest.raises(InputError, match=name):
        Camera(**{name: value})


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="electrons_per_count"):
        Camera.from_datasheet(offset=0, electrons_per_count=0)
    with pytest.raises(InputError, match="em_gain"):
        Camera.from_datasheet(offset=0, electrons_per_count=1, em_gain=-1)
    with pytest.raises(InputError, match="grey"):
        Camera().to_photons(np.ones(2, complex))
