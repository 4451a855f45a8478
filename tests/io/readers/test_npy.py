import numpy as np
import pytest

from splitpsf.errors import InputError
from splitpsf.io import read_stack

VALUES = np.arange(60, dtype=np.int32).reshape(3, 4, 5)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (VALUES.astype(">i4"), VALUES),
        (np.asfortranarray(VALUES), VALUES),
        (VALUES[None, ..., None], VALUES),
        (VALUES[0], VALUES[:1]),
        (VALUES[0, 0], VALUES[:1, :1]),
    ],
)
def test_layouts(tmp_path, stored, expected):
    np.save(tmp_path / "stack.npy", stored)
    stack = read_stack(tmp_path / "stack.npy")
    np.testing.assert_array_equal(stack.data, expected, strict=True)
    assert stack.data.flags.writeable
    assert stack.info.z_assumed == (len(expected) > 1)


@pytest.mark.parametrize(
    ("descr", "shape", "message"),
    [
        ("<u2", (9000, 9000, 9000), "too large"),
        ("<u2", (9, 9, 9), "truncated"),
        ("<u2", (0, 9, 9), "no image"),
        ("<u2", (2, 2, 2, 2), "does not name its axes"),
        ("|O", (2, 2), "object values"),
        ("<c8", (2, 2), "complex64 values"),
    ],
)
def test_refused_from_the_header(tmp_path, descr, shape, message):
    with (tmp_path / "stack.npy").open("wb") as stream:
        header = {"descr": descr, "shape": shape, "fortran_order": False}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match=message):
        read_stack(tmp_path / "stack.npy")
