"""Open one TIFF file and read its pages, refusing the damage that tifffile would pass over."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tifffile

from splitpsf._checks import Array
from splitpsf.io.readers.base import DamagedFileError, Metadata, require_bytes

# The description, strips, resolution, tiles and LSM's header: without them the rest misleads.
_VITAL_TAGS = (270, 273, 279, 282, 283, 324, 325, 34412)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """Yield a `tifffile.TiffFile` whose headers are whole."""
    # For ScanImage, tifffile guesses where the pages lie and takes any movie for a z-stack.
    with tifffile.TiffFile(path, is_scanimage=False) as tiff:
        _check_headers(tiff)
        # MetaMorph also puts the tags of a one-plane STK on each page of an ordinary TIFF.
        if (tiff.stk_metadata or {}).get("NumberPlanes") == 1 < len(tiff.pages):
            tiff.is_stk = False  # type: ignore[attr-defined]
        yield tiff


def require_page(page: Any) -> None:
    """Check that a page's file reaches the end of its pixels."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts))
    require_bytes(Path(page.parent.filehandle.path), max(ends, default=0))


def page_values(page: Any, number: int) -> Array:
    """Decode a page. One that was never written is refused, where tifffile would give zeros."""
    if page is None or not page.dataoffsets or 0 in (*page.dataoffsets, *page.databytecounts):
        raise DamagedFileError(f"plane {number} is missing, or lies in a file that is missing")
    return page.asarray(maxworkers=1)


def tagged_size(page: Any, axis: str) -> float | None:
    """Return the pixel size along "y" or "x" that the resolution tags state, in their own unit."""
    pixels, units = page.tags.valueof(f"{axis.upper()}Resolution", (0, 0))[:2]
    return units / pixels if pixels else None


def tagged_unit(page: Any) -> str | None:
    return _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))


def state_resolution(metadata: Metadata, page: Any) -> None:
    """Fall back on the resolution tags, if no other source has given the pixel size."""
    if "x" not in metadata.values or "y" not in metadata.values:
        for axis in "yx":
            size = tagged_size(page, axis)
            # A ratio of 1 is what libraries write when they are told nothing.
            if size != 1:
                metadata.state_size(axis, size, tagged_unit(page), "TIFF resolution tags")
        metadata.forget_default_size()


def _check_headers(tiff: Any) -> None:
    """Refuse what tifffile would only log before it returns fewer planes or no metadata."""
    if not tiff.pages:
        raise DamagedFileError("it holds no image")
    layout, stream, first = tiff.tiff, tiff.filehandle, tiff.pages.first

    def read_number(form: str) -> int:
        return struct.unpack(form, stream.read(struct.calcsize(form)))[0]

    offset, seen = first.offset, set()
    while offset:
        try:
            stream.seek(offset)
            stream.seek(read_number(layout.tagnoformat) * layout.tagsize, os.SEEK_CUR)
            seen.add(offset)
            offset = read_number(layout.offsetformat)
        except struct.error:
            raise DamagedFileError("its list of planes breaks off") from None
        if offset in seen:
            raise DamagedFileError("its list of planes runs in a circle")

    stream.seek(first.offset)
    codes = []
    for number in range(read_number(layout.tagnoformat)):
        stream.seek(first.offset + layout.tagnosize + number * layout.tagsize)
        codes.append(read_number(f"{tiff.byteorder}H"))
    parsed = [tag.code for tag in first.tags]
    if any(parsed.count(code) < codes.count(code) for code in _VITAL_TAGS):
        raise DamagedFileError("a part of its header is missing")
