"""Folders whose names have counters and signs, or follow an instrument's scheme."""

import json
import uuid
from itertools import product

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_frames, read_stack

RANDOM = np.random.default_rng(0)


def write(folder, names, shape=(4, 5)):
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, np.full(shape, number, np.uint16))


def everything(folder):
    """Return each plane's place in the list of names, with axes series, C, T, Z."""
    found = []
    for series in range(inspect_stack(folder).series):
        channels = range(inspect_stack(folder, series=series).channels)
        stacks = [list(read_frames(folder, series=series, channel=c)) for c in channels]
        found.append(np.array(stacks)[..., 0, 0].tolist())
    return found


def guid():
    return str(uuid.UUID(bytes=RANDOM.bytes(16))).upper()


CZ = list(product(range(2), range(3)))


@pytest.mark.parametrize(
    "names",
    [
        [f"img_{17 + 3 * c + z:04}_c{c}_z{z}" for c, z in CZ],
        [f"img_{17 + c + 2 * z:04}_c{c}_z{z}" for c, z in CZ],
        [f"c{c}_z{z}_t{900 - 7 * z - c}" for c, z in CZ],
        [f"img_{17 + c + 2 * z:04}_ch{c}" for c, z in CZ],
        [f"ch{c}_{488 + 73 * c}nm_z{z}_{z / 4 - 0.25:+.2f}um" for c, z in CZ],
        [f"{z + 3 * c}_12h{(c + z) // 3}_c{c}_z{z}" for c, z in CZ],
    ],
)
def test_numbers_that_are_no_axis(tmp_path, names):
    write(tmp_path, [f"{name}.tif" for name in names])
    assert everything(tmp_path) == [[[[0, 1, 2]], [[3, 4, 5]]]]
    (tmp_path / f"{names[4]}.tif").unlink()
    with pytest.raises(InputError, match="complete stack"):
        read_stack(tmp_path, channel=0)


@pytest.mark.parametrize(
    ("pattern", "numbers", "doubt"),
    [
        ("bead_{:+}", range(-2, 3), False),
        ("bead_{}", range(-2, 3), False),
        ("bead{:+04}nm", range(-200, 300, 100), False),
        ("bead-{}", range(-2, 3), False),
        ("bead-{:+}", range(-2, 3), False),
        ("bead_{}", range(-4, 0), False),
        ("bead_z={}", [-1.5, -1.0, -0.5], False),
        ("bead-{}", range(1, 5), False),
        ("z-{}", range(4), False),
        ("z-{}", range(1, 5), True),
    ],
)
def test_signs_and_dashes(tmp_path, pattern, numbers, doubt):
    write(tmp_path, [pattern.format(number) + ".tif" for number in numbers])
    stack = read_stack(tmp_path)
    assert_array_equal(stack.data[:, 0, 0], range(len(numbers)))
    assert any("minus sign" in note for note in stack.info.notes) == doubt


SCHEMES = {
    "Opera": lambda w, f, c, t, z: f"Images/r02c{w:02}f{f:02}p{z:02}-ch{c}sk{t}fk1fl1.tiff",
    "Harmony": lambda w, f, c, t, z: f"r02c{w:02}f{f:02}p{z:02}-ch{c:02}t{t:02}.tiff",
    "Yokogawa": lambda w, f, c, t, z: f"p1_B{w:02}_T{t:04}F{f:03}L01A{c:02}Z{z:02}C{c:02}.tif",
    "CQ1": lambda w, f, c, t, z: f"W{w:04}F{f:04}T{t:04}Z{z:03}C{c}.tif",
    "ImageXpress": lambda w, f, c, t, z: f"TimePoint_{t}/ZStep_{z}/p_B{w:02}_s{f}_w{c}{guid()}.tif",
    "MetaXpress": lambda w, f, c, t, z: f"TimePoint_{t}/ZStep_{z}/p-1_B{w:02}_s{f}_w{c}.TIF",
    "Micro-Manager": lambda w, f, c, t, z: f"Pos{w}_{f}/img_{t:09}_Cy{c}_{z:03}.tif",
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_wells_and_fields_are_series(tmp_path, scheme):
    # The second well has one field only.
    places = [(9, 2), (9, 10), (10, 2)]
    names = [SCHEMES[scheme](*p, *rest) for p, *rest in product(places, (1, 2), (1, 2), (9, 10))]
    write(tmp_path, names)
    beside = (tmp_path / names[0]).parent
    extras = [f"p_B09_s2_w1_thumb{guid()}.tif", "DC_sCMOS #1_CAM1.tif", "SC_BP445-45_40x_CH01.tif"]
    write(beside, extras, (2, 2))
    assert everything(tmp_path) == np.arange(24).reshape(3, 2, 2, 2).tolist()
    info = inspect_stack(tmp_path)
    assert (info.notes, info.z_assumed, len(set(info.series_names))) == ((), False, 3)
    (tmp_path / names[-1]).unlink()
    assert inspect_stack(tmp_path, series=1).shape == (2, 4, 5)
    with pytest.raises(InputError, match="complete stack"):
        inspect_stack(tmp_path, series=2)


def test_projections_are_no_planes(tmp_path):
    names = [f"ZStep_{z}/p_C05_s1{guid()}.tif" for z in (1, 2, 3, 0)]
    write(tmp_path, [*names, f"p_C05_s1{guid()}.tif"])
    assert everything(tmp_path) == [[[[0, 1, 2]]]]


def test_a_channel_with_one_plane_is_its_own_series(tmp_path):
    places = [(1, 1), (1, 2), (1, 3), (2, 1)]
    write(tmp_path, [*(f"r01c01f01p{z:02}-ch{c}sk1fk1fl1.tiff" for c, z in places), "flat.tif"])
    assert everything(tmp_path) == [[[[0, 1, 2]]], [[[3]]]]
    info = inspect_stack(tmp_path)
    assert info.series_names == ("r01c01 field 1 (ch1)", "r01c01 field 1 (ch2)")
    assert "flat.tif" in info.notes[0]


def test_micromanagers_sidecar_even_if_unfinished(tmp_path):
    write(tmp_path, [f"img_000000000_{c}_{z:03}.tif" for c in ("GFP", "561") for z in range(3)])
    summary = {"ChNames": ["GFP", "561"], "z-step_um": -0.2, "PixelSize_um": 0.065}
    (tmp_path / "metadata.txt").write_text(f'{{"Summary": {json.dumps(summary)}, "FrameKey-0')
    assert everything(tmp_path) == [[[[0, 1, 2]], [[3, 4, 5]]]]
    info = inspect_stack(tmp_path)
    assert (info.channel_names, info.voxel_size) == (("GFP", "561"), (0.2, 0.065, 0.065))
