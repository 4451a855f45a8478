"""NumPy's ``.npy``, which states neither axes nor a voxel size."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from numpy.lib import format as npy

from splitpsf.io.readers.base import Image, raw_reader, require_bytes, unnamed_axes


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the file's one array. Pickled objects are never loaded."""
    with path.open("rb") as stream:
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        offset = stream.tell()
    read = raw_reader(path, offset, shape, dtype, fortran=fortran)
    verify = partial(require_bytes, path, offset, shape, dtype.itemsize)
    yield [Image("NumPy", unnamed_axes(path, shape), shape, dtype, read, verify=verify)]
