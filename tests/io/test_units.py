import pytest

from splitpsf.io.units import in_micrometres

MICROMETRE = ["um", "µm", "μm", "\\u00B5m", "\\xb5m", "&#181;m", "Âµm", "Î¼m", "\ufffdm", " UM "]
MICROMETRE += ["micron", "Microns", "micrometer", "micrometres"]
OTHERS = {"nm": 1e-3, "nanometers": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "Å": 1e-4}


@pytest.mark.parametrize(
    ("unit", "length"), (dict.fromkeys(MICROMETRE, 1) | OTHERS | {"inches": 25400}).items()
)
def test_spellings(unit, length):
    assert in_micrometres("2", unit) == pytest.approx(2 * length)


@pytest.mark.parametrize(
    ("value", "unit"),
    [(1, "pixel"), (1, None), (1, "ms"), (0, "um"), ("nan", "um"), ("inf", "um"), (None, "um")],
)
def test_what_states_no_length(value, unit):
    assert in_micrometres(value, unit) is None
