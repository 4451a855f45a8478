"""DeltaVision, and the MRC files of Priism that share its header."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from splitpsf.io.readers.base import Image, Metadata, raw_reader, vendor_library
from splitpsf.io.units import in_micrometres

_HEADER_BYTES = 1024
_NO_WAVELENGTH = 999


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the file's one image."""
    with vendor_library("mrc", path).DVFile(path) as file:
        header, axes, shape, dtype = file.hdr, file.axes, file.shape, file.dtype
    read = raw_reader(path, _HEADER_BYTES + header.ext_hdr_len, shape, dtype)
    lens = vendor_library("mrc.lenses", path).D.get(header.lens_num, {}) if header.lens_num else {}
    yield [Image("DeltaVision", axes, shape, dtype, read, partial(_describe, header, lens))]


def _describe(header: Any, lens: dict[str, Any], channel: int) -> Metadata:
    metadata, source = Metadata(), "DeltaVision header"
    for axis, size in zip("zyx", (header.dz, header.dy, header.dx)):
        metadata.state_size(axis, size, "um", source)
    metadata.forget_default_size()
    waves = [getattr(header, f"wave{number + 1}", 0) for number in range(header.nc)]
    waves = [0 if wave == _NO_WAVELENGTH else wave for wave in waves]
    metadata.channel_names = [f"{wave} nm" if wave > 0 else "" for wave in waves]
    metadata.state_optics(source, wavelength=in_micrometres(waves[channel], "nm"))
    metadata.state_optics("DeltaVision lens number", aperture=lens.get("lensNA"))
    return metadata
