"""TIFF of every kind: axes and pixels. Its metadata are in `tiff_metadata`."""

import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import tifffile

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    blockwise,
    flat_position,
    raw_reader,
    require_bytes,
)
from splitpsf.io.readers.tiff_metadata import describe

_FORMATS = {
    "imagej": "ImageJ TIFF",
    "ome": "OME-TIFF",
    "mmstack": "Micro-Manager TIFF",
    "ndtiff": "Micro-Manager TIFF",
    "lsm": "LSM",
}
# The description, strips, resolution, tiles and LSM's header: without them the rest misleads.
_VITAL_TAGS = (270, 273, 279, 282, 283, 324, 325, 34412)


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the series of a TIFF, without thumbnails."""
    with tifffile.TiffFile(path) as tiff:
        _check_headers(tiff)
        found = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
        if not found:
            raise DamagedFileError("it holds no image")
        images = [_image(path, tiff, series) for series in found]
        yield [_stacked(images)] if _written_plane_by_plane(found) else images


def member_names(path: Path) -> set[str]:
    """Return the names of all files in the OME or Micro-Manager data set that a TIFF is part of."""
    with tifffile.TiffFile(path) as tiff:
        _check_headers(tiff)
        pages = [page for series in tiff.series if series.is_multifile for page in series]
        return {page.parent.filehandle.name for page in pages if page is not None}


def _image(path: Path, tiff: Any, series: Any) -> Image:
    shape = tuple(int(length) for length in series.shape)
    # Samples that are not red, green and blue are channels like any other.
    colour = series.keyframe.photometric in {2, 6} and series.keyframe.samplesperpixel in {3, 4}
    axes = series.axes.upper().translate(str.maketrans("IES", "QCS" if colour else "QCC"))
    offset = None if series.is_multifile else series.dataoffset
    if offset is None:
        read = _page_reader(series, shape)
    else:
        read = raw_reader(path, offset, shape, series.dtype.newbyteorder(tiff.byteorder))

    def verify() -> None:
        _check_layout(tiff, series)
        if offset is not None:
            require_bytes(path, offset, shape, series.dtype.itemsize)
            return
        for page in filter(lambda page: page is not None, series):
            ends = map(sum, zip(page.dataoffsets, page.databytecounts))
            require_bytes(Path(page.parent.filehandle.path), max(ends, default=0))

    return Image(
        _FORMATS.get(series.kind, "TIFF"),
        axes,
        shape,
        series.dtype,
        read,
        cache(partial(describe, tiff, series)),
        verify,
        series.name,
    )


def _page_reader(series: Any, shape: Shape) -> Any:
    page_size = math.prod(series.keyframe.shape)
    splits = [axis for axis in range(len(shape)) if math.prod(shape[axis:]) == page_size]
    if not splits:
        raise DamagedFileError(f"its pages do not make up the stated shape {shape}")
    outer = splits[0]

    def read_page(position: Shape, index: Index) -> Array:
        number = flat_position(position, shape)
        page = series[number] if number < len(series) else None
        # tifffile would fill these with zeros.
        if page is None or not page.dataoffsets or 0 in (*page.dataoffsets, *page.databytecounts):
            raise DamagedFileError(f"plane {number} is missing, or lies in a file that is missing")
        return page.asarray(maxworkers=1).reshape(shape[outer:])[index]

    return blockwise(shape, series.dtype, outer, read_page)


def _written_plane_by_plane(found: list[Any]) -> bool:
    """Return whether the series are really the planes of one stack, appended one at a time."""
    kinds = {
        (series.kind, series.axes, series.shape, series.dtype, series.name) for series in found
    }
    return (
        len(found) > 1
        and len(kinds) == 1
        and found[0].kind == "shaped"
        and math.prod(found[0].shape) == math.prod(found[0].keyframe.shape)
    )


def _stacked(planes: list[Image]) -> Image:
    first = planes[0]
    shape = (len(planes), *first.shape)

    def verify() -> None:
        for plane in planes:
            plane.verify()

    read = blockwise(shape, first.dtype, 1, lambda position, index: planes[position[0]].read(index))
    return replace(first, axes="Q" + first.axes, shape=shape, read=read, verify=verify)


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


def _check_layout(tiff: Any, series: Any) -> None:
    """Refuse a file whose stated axes tifffile gave up on, since channels would pass for z."""
    if series.kind not in {"generic", "uniform"}:
        return
    if tiff.is_imagej:
        raise DamagedFileError("it holds fewer planes than its ImageJ header states")
    if tiff.is_ome and len(tiff.pages) > 1:
        raise InputError(
            f"the OME header of {tiff.filehandle.path} is damaged, or lies in another file: "
            "export the stack as one OME-TIFF"
        )
