"""A folder of TIFF files with one plane each."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.readers import instruments, names, ome_set, reading, tiff
from splitpsf.io.readers.base import Image, Index, Metadata, blockwise, flat_position
from splitpsf.io.readers.names import Arrangement
from splitpsf.io.readers.tiff_metadata import state_micromanager

# Thumbnails, and Yokogawa's images of dark current and shading.
_AUXILIARY = re.compile(r"(?i:(?<![a-z])thumb)|^(DC|SC)_(sCMOS|DCAM|Andor|BP|.*(CAM|CH)\d)")
_STEP_FOLDER = re.compile(r"TimePoint_\d+|ZStep_0*[1-9]\d*", re.IGNORECASE)
_SIDECAR = "metadata.txt"
# Micro-Manager's summary comes first, with its list of positions, and then a plane's own keys.
_SIDECAR_BYTES = 4_000_000


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield one image for each well and field, or for each pattern of file names."""
    everything = _tiff_files(path)
    files = [file for file in everything if not _AUXILIARY.search(file.name)] or everything
    if not files:
        raise InputError(f"{path} holds no TIFF planes: give a stack, or the folder of its planes")
    companions = [file for file in path.glob("*.companion.ome") if not file.name.startswith(".")]
    if len(companions) == 1:
        with ome_set.open_images(companions[0]) as images:
            yield images
    elif _is_one_data_set(files):
        with tiff.open_images(files[0]) as images:
            yield images
    else:
        stems = {file: file.relative_to(path).with_suffix("").as_posix() for file in files}
        order = _sidecar(files[0].parent).get("ChNames") or []
        found = instruments.arrange(stems, order) or names.arrange(stems)
        yield [_image(path, arrangement) for arrangement in found]


def _is_one_data_set(files: list[Path]) -> bool:
    if len({file.parent for file in files}) > 1:
        return False
    with reading(files[0]):
        return len(files) == 1 or tiff.member_names(files[0]) >= {file.name for file in files}


def _tiff_files(folder: Path) -> list[Path]:
    """Return a folder's planes, or those of the folders that an instrument made in it."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    folders = [entry for entry in entries if entry.is_dir()]
    files = [e for e in entries if e.suffix.lower() in {".tif", ".tiff"} and e not in folders]
    # ImageXpress puts projections beside these folders, and in ZStep_0.
    inner = [each for each in folders if _STEP_FOLDER.fullmatch(each.name)]
    if not inner and not files:
        inner = [each for each in folders if each.name == "Images" or any(each.glob("img_*.tif"))]
    return [file for each in inner for file in _tiff_files(each)] or files


def _sidecar(folder: Path) -> dict[str, Any]:
    """Return Micro-Manager's summary. An interrupted run leaves the rest of its JSON unfinished."""
    with suppress(OSError, ValueError), (folder / _SIDECAR).open("rb") as stream:
        text = stream.read(_SIDECAR_BYTES).decode(errors="replace")
        if start := re.search(r'"Summary"\s*:\s*(?={)', text):
            pixel = re.search(r'"PixelSizeUm"\s*:\s*"?([\d.eE+-]+)', text)
            summary = json.JSONDecoder().raw_decode(text, start.end())[0]
            return {"PixelSizeUm": pixel and pixel[1]} | summary
    return {}


@contextmanager
def _plane(file: Path) -> Iterator[Image]:
    with reading(file), tiff.open_images(file) as images:
        if len(images) > 1 and images[0].format == "OME-TIFF":
            raise InputError(
                f"{file} holds or lists {len(images)} series, not one plane: give the file itself"
            )
        images[0].verify()
        yield images[0]


def _image(folder: Path, found: Arrangement) -> Image:
    files, lengths = found.files, found.lengths
    with _plane(files[0]) as first:
        shape = (*lengths, *first.shape)

    def read_plane(position: Shape, index: Index) -> Array:
        with _plane(files[flat_position(position, lengths)]) as plane:
            return plane.read(index)

    return Image(
        "folder of TIFF planes",
        found.axes + first.axes,
        shape,
        first.dtype,
        blockwise(shape, first.dtype, len(lengths), read_plane),
        cache(lambda channel: _describe(found, first, channel)),
        lambda: _verify(folder, found, first),
        found.name,
    )


def _verify(folder: Path, found: Arrangement, first: Image) -> None:
    if any(n > 1 and axis not in "YXCS" for axis, n in zip(first.axes, first.shape)):
        raise InputError(
            f"{folder} holds whole stacks such as {found.files[0].name}, not single planes: give "
            "the files themselves"
        )
    if not found.complete:
        raise InputError(
            f"the file names in {folder}, such as {found.files[0].name}, do not spell one complete "
            "stack: restore any missing plane, keep one stack in the folder, or label the numbers "
            "as in t0_c1_z12.tif"
        )
    for file in found.files[1:]:
        with _plane(file) as plane:
            if (plane.shape, plane.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"{file} holds {plane.shape} {plane.dtype}, but {found.files[0].name} holds "
                    f"{first.shape} {first.dtype}: keep only one stack's planes in the folder"
                )


def _describe(found: Arrangement, first: Image, channel: int) -> Metadata:
    """Describe a channel by its first plane, with the z step from the focus of all its planes."""
    outer, inner = divmod(channel, prod(n for a, n in zip(first.axes, first.shape) if a == "C"))
    channels = [length for axis, length in zip(found.axes, found.lengths) if axis == "C"]
    steps = iter(np.unravel_index(outer, channels or [1]))
    depth = "Z" if "Z" in found.axes else "Q"
    index = [slice(None) if a == depth else next(steps) if a == "C" else 0 for a in found.axes]
    files = np.ravel(np.array(found.files).reshape(found.lengths)[tuple(index)])

    def describe_plane(file: Path) -> Metadata:
        with _plane(file) as plane:
            return plane.describe(inner)

    metadata = describe_plane(files[0])
    if header := _sidecar(files[0].parent):
        state_micromanager(metadata, header)
    if metadata.focus is not None:
        positions = np.array([describe_plane(file).focus for file in files], float)
        metadata.state_positions(list(positions), "um", "planes' z positions")
    metadata.notes += found.notes
    if len(found.channel_names) > 1 or not metadata.channel_names:
        metadata.channel_names = found.channel_names
    return metadata
