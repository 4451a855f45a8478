"""TIFF of every kind: axes and pixels. Its metadata are in `tiff_metadata`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.readers import metamorph, ome_set, scanimage
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    blockwise,
    flat_position,
    raw_reader,
    require_bytes,
)
from splitpsf.io.readers.ome_xml import metadata_file
from splitpsf.io.readers.tiff_file import open_tiff, page_values, require_page
from splitpsf.io.readers.tiff_metadata import describe

_FORMATS = {
    "imagej": "ImageJ TIFF",
    "ome": "OME-TIFF",
    "mmstack": "Micro-Manager TIFF",
    "ndtiff": "Micro-Manager TIFF",
    "lsm": "LSM",
    "stk": "MetaMorph STK",
    "fluoview": "FluoView TIFF",
}


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the series of a TIFF, or of the data set that it is part of, without thumbnails."""
    with open_tiff(path) as tiff:
        if (members := _ome_set(path, tiff)) is not None:
            with members:
                yield members.images()
        elif header := scanimage.read_header(tiff):
            yield [scanimage.image(tiff, header)]
        else:
            found = [each for each in tiff.series if not each.keyframe.is_reduced] or tiff.series
            if not found:
                raise DamagedFileError("it holds no image")
            images = [_image(path, tiff, series) for series in found]
            yield [_stacked(images)] if _written_plane_by_plane(found) else images


def member_names(path: Path) -> set[str]:
    """Return the names of all files in the OME or Micro-Manager data set that a TIFF is part of."""
    with open_tiff(path) as tiff:
        if (members := _ome_set(path, tiff)) is not None:
            return members.names()
        return set().union(*map(_file_names, tiff.series))


def _ome_set(path: Path, tiff: Any) -> ome_set.OmeSet | None:
    # Micro-Manager's own index is sound even where an interrupted run left its OME-XML unfinished.
    if not tiff.is_ome or (tiff.is_mmstack and tiff.series[0].kind == "mmstack"):
        return None
    return ome_set.OmeSet.around(path, tiff.ome_metadata)


def _file_names(series: Any) -> set[str]:
    """Return the files of a series. tifffile calls none multi-file that lies in one other file."""
    pages = series if series.is_multifile else [series.keyframe]
    return {page.parent.filehandle.name for page in pages if page is not None}


def _image(path: Path, tiff: Any, series: Any) -> Image:
    # FluoView's header has room for ten axes, and may give the spare ones no length.
    kept = [(a, n) for a, n in zip(series.axes.upper(), series.shape) if n or a != "Q"]
    axes, shape = "".join(axis for axis, _ in kept), tuple(int(length) for _, length in kept)
    if metamorph.moves_in_z(series.keyframe):
        axes = axes.replace("I", "Z")
    # Samples that are not red, green and blue are channels like any other.
    colour = series.keyframe.photometric in {2, 6} and series.keyframe.samplesperpixel in {3, 4}
    axes = axes.translate(str.maketrans("IES", "QCS" if colour else "QCC"))
    offset = series.dataoffset if _file_names(series) == {tiff.filehandle.name} else None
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
            require_page(page)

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
        return page_values(page, number).reshape(shape[outer:])[index]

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


def _check_layout(tiff: Any, series: Any) -> None:
    """Refuse a file whose stated axes tifffile gave up on, since channels would pass for z."""
    if series.kind not in {"generic", "uniform"}:
        return
    if tiff.is_imagej:
        raise DamagedFileError("it holds fewer planes than its ImageJ header states")
    if tiff.is_ome and len(tiff.pages) > 1:
        if name := metadata_file(tiff.ome_metadata):
            raise InputError(
                f"the axes of {tiff.filehandle.path} are stated in {name}, which is missing: put "
                "it in the same folder"
            )
        raise InputError(
            f"the OME header of {tiff.filehandle.path} is damaged: export the stack again"
        )
