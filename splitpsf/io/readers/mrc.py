"""MRC2014, whose header differs from DeltaVision's and which the ``mrc`` package rejects."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from splitpsf.io.readers.base import DamagedFileError, Image, Metadata, raw_reader, require_bytes

_HEADER_BYTES = 1024
_TYPES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}
_IMOD_STAMP = 1146047817


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the file's one image, with the volumes of a stack of volumes as times."""
    require_bytes(path, _HEADER_BYTES)
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
    # The machine stamp is often wrong, whereas the axis map makes sense in one byte order only.
    order = ">" if sorted(struct.unpack_from(">3i", header, 64)) == [1, 2, 3] else "<"
    words = struct.unpack_from(f"{order}10i6f3i3f16i", header)
    columns, rows, sections, mode = words[:4]
    samples, cell, axis_map = words[7:10], words[10:13], words[16:19]
    space_group, extended = words[22:24]
    if mode not in _TYPES or sorted(axis_map) != [1, 2, 3] or extended < 0:
        raise DamagedFileError("its header is not that of an MRC image with grey values")
    unsigned = mode == 0 and words[38] == _IMOD_STAMP and not words[39] & 1
    dtype = np.dtype(order + ("u1" if unsigned else _TYPES[mode]))
    planes = samples[2] if space_group > 400 else sections
    shape = (sections // planes, planes, rows, columns)
    axes = "T" + "".join("XYZ"[number - 1] for number in reversed(axis_map))

    metadata = Metadata()
    sizes = [length / count if count else 0 for length, count in zip(cell, samples)]
    for axis, size in zip("xyz", sizes):
        metadata.state_size(axis, size, "angstrom", "MRC header")
    metadata.forget_default_size()

    offset = _HEADER_BYTES + extended
    read = raw_reader(path, offset, shape, dtype)
    verify = partial(require_bytes, path, offset, shape, dtype.itemsize)
    yield [Image("MRC", axes, shape, dtype, read, lambda channel: metadata, verify)]
