import numpy as np
import pytest
import tifffile

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack


@pytest.mark.parametrize(
    ("name", "content", "maker"),
    [
        ("a_00001", b"OLYMPUSRAWFORMAT", "Olympus OIR"),
        ("a.poir", b"PK\x03\x04", "Olympus OIR"),
        ("a.OIB", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Olympus OIB"),
        ("a.oif", "[ProfileSaveInfo]".encode("utf-16"), "Olympus OIF"),
        ("a.ims", b"\x89HDF\r\n\x1a\n", "Imaris"),
        ("a.h5", b"\x89HDF\r\n\x1a\n\0ImarisDataSet", "Imaris"),
        ("a.txt", b"\t\nics_version\t2.0\n", "ICS"),
        ("a.ids", bytes(64), "ICS"),
    ],
)
def test_the_format_and_the_way_to_convert_it_are_named(tmp_path, name, content, maker):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"is an {maker} file.*bfconvert {name} a\w*\.ome\.tif"):
        inspect_stack(tmp_path / name)


def test_the_preview_in_a_vsi_does_not_pass_for_the_image(tmp_path):
    tifffile.imwrite(tmp_path / "a.vsi", np.ones((8, 8), np.uint8))
    with pytest.raises(InputError, match="Olympus VSI"):
        inspect_stack(tmp_path / "a.vsi")
