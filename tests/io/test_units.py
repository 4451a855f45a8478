import pytest

from splitpsf.errors import InputError
from splitpsf.io.units import check_voxel_size, in_micrometres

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


@pytest.mark.parametrize("size", [(0.005, 0.005, 0.005), (25, 6.5, 6.5), (1, 16, 16), (0.1,)])
def test_sizes_that_microscopes_have(size):
    assert check_voxel_size(size) is None


@pytest.mark.parametrize(
    ("size", "remedy"),
    [
        ((50, 110, 110), "nanometres, give --voxel-size 0.05 0.11 0.11"),
        ((100, 0.065, 0.065), "nanometres, give --voxel-size 0.1 0.065 0.065"),
        ((0.2, 65, 65), "nanometres, give --voxel-size 0.2 0.065 0.065"),
        ((2e-7, 1e-7, 1e-7), " metres, give --voxel-size 0.2 0.1 0.1"),
        ((float("nan"), 1, 1), "Z Y X in µm"),
    ],
)
def test_another_unit_is_refused_with_the_remedy(size, remedy):
    with pytest.raises(InputError, match=remedy):
        check_voxel_size(size)
