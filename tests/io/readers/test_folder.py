import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import read_stack


def write(folder, names):
    """Write a plane under each name, filled with its place in the list."""
    for number, name in enumerate(names):
        plane = np.full((5, 6), number, np.uint16)
        tifffile.imwrite(folder / name, plane, resolution=(1e5, 1e5), resolutionunit="CENTIMETER")


@pytest.mark.parametrize(
    "names",
    [
        [f"z{z}.tif" for z in range(12)],
        [f"bead100nm-{z}.TIFF" for z in range(12)],
        [f"z{z / 4:g}um.tif" for z in range(-5, 6)],
        [f"scan1.{z}.tif" for z in range(1, 12)],
        [f"Series{z}.tif" for z in range(12)],
        [f"{900 - z}_z{z}.tif" for z in range(12)],
        ["a.tif", "B.tif", "c.tif"],
    ],
)
def test_natural_order(tmp_path, names):
    write(tmp_path, names)
    (tmp_path / "notes.txt").write_text("beads")
    (tmp_path / "._z0.tif").write_text("resource fork")
    stack = read_stack(tmp_path)
    assert_array_equal(stack.data[:, 0, 0], range(len(names)))
    assert stack.info.voxel_size == (None, 0.1, 0.1)
    assert not any("uneven" in note for note in stack.info.notes)


def test_channels_in_the_names_are_not_mixed_into_z(tmp_path):
    write(tmp_path, [f"img_z{z}_ch{channel:02}.tif" for z in range(11) for channel in range(2)])
    with pytest.raises(InputError, match="--channel"):
        read_stack(tmp_path)
    assert_array_equal(read_stack(tmp_path, channel=1).data[:, 0, 0], range(1, 22, 2))
    (tmp_path / "img_z4_ch01.tif").unlink()
    with pytest.raises(InputError, match="complete stack"):
        read_stack(tmp_path, channel=1)


def test_other_names_are_other_series(tmp_path):
    write(tmp_path, ["dapi_1.tif", "dapi_2.tif", "gfp_1.tif", "gfp_2.tif", "overview.tif"])
    with pytest.raises(InputError, match=r"'gfp_#'.*--series"):
        read_stack(tmp_path)
    assert_array_equal(read_stack(tmp_path, series=1).data[:, 0, 0], [2, 3])


def test_a_gap_is_noted(tmp_path):
    write(tmp_path, ["z1.tif", "z2.tif", "z4.tif"])
    assert "a plane may be missing" in read_stack(tmp_path).info.notes[0]


def test_bad_folders(tmp_path):
    with pytest.raises(InputError, match="no TIFF planes"):
        read_stack(tmp_path)
    write(tmp_path, ["z1.tif", "z2.tif"])
    (tmp_path / "z2.tif").write_bytes((tmp_path / "z2.tif").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"z2\.tif is truncated"):
        read_stack(tmp_path)
    tifffile.imwrite(tmp_path / "z2.tif", np.ones((5, 6), np.float32))
    with pytest.raises(InputError, match=r"z2\.tif holds \(5, 6\) float32"):
        read_stack(tmp_path)
    tifffile.imwrite(tmp_path / "z1.tif", np.ones((7, 5, 6), np.uint16))
    with pytest.raises(InputError, match="whole stacks"):
        read_stack(tmp_path)
