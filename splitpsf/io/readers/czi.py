"""Zeiss CZI."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    Metadata,
    blockwise,
    require_bytes,
    vendor_library,
)
from splitpsf.io.units import in_micrometres

_TYPES = {
    "Gray8": np.uint8,
    "Gray16": np.uint16,
    "Gray32Float": np.float32,
    "Bgr24": np.uint8,
    "Bgr48": np.uint16,
    "Bgr96Float": np.float32,
}
_SEGMENT_HEADER = struct.Struct("<16sqq")
# Top, bottom, left and right, in the pixels of the whole document.
_Tile = tuple[int, int, int, int]


class _Block(NamedTuple):
    plane: dict[str, int]
    tile: _Tile
    reduced: bool


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield one image for each scene, with its tiles composed and NaN between them."""
    library = vendor_library("pylibCZIrw.czi", path)
    _check_segments(path)
    with library.open_czi(str(path)) as file:
        blocks: list[_Block] = []

        def note_block(number: int, block: Any) -> bool:
            place = block.logicalRect
            tile = (place.y, place.y + place.h, place.x, place.x + place.w)
            reduced = block.physicalSize.w < place.w or block.physicalSize.h < place.h
            blocks.append(_Block(block.coordinate.to_dict(), tile, reduced))
            return True

        file.enumerate_subblocks(note_block)
        root = ElementTree.fromstring(file.raw_metadata or "<ImageDocument/>")
        scenes = file.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
        yield [_image(file, root, blocks, scene, scenes[scene]) for scene in sorted(scenes)]


def _check_segments(path: Path) -> None:
    """Walk the chain of segments, since the library notices a cut only when it reads there."""
    offset = 0
    with path.open("rb") as stream:
        while header := stream.read(_SEGMENT_HEADER.size):
            if not b"ZISRAW".startswith(header[:6]) and not header.startswith(b"DELETED"):
                return
            require_bytes(path, offset + _SEGMENT_HEADER.size)
            _, allocated, used = _SEGMENT_HEADER.unpack(header)
            require_bytes(path, offset + _SEGMENT_HEADER.size + used)
            offset = stream.seek(offset + _SEGMENT_HEADER.size + max(allocated, 0))


def _image(
    file: Any, root: ElementTree.Element, blocks: list[_Block], scene: int | None, box: Any
) -> Image:
    blocks = [block for block in blocks if scene is None or block.plane.get("S") == scene]
    names = [name for name in "BVIRHTCZ" if name in blocks[0].plane]
    tiles: dict[Shape, set[_Tile]] = defaultdict(set)
    # The coarser levels of a pyramid reach over the gaps.
    for block in [block for block in blocks if not block.reduced] or blocks:
        tiles[tuple(block.plane[name] for name in names)].add(block.tile)
    has_gaps = any(_gaps(each, box) for each in set(map(frozenset, tiles.values())))
    # A file that was split from a larger one does not count from 0.
    ranges = [range(min(values), max(values) + 1) for values in zip(*tiles)]
    channels = ranges[names.index("C")] if "C" in names else range(1)
    types = [file.get_channel_pixel_type(channel) for channel in channels]
    dtype = np.result_type(*(_TYPES[name] for name in types), np.float32 if has_gaps else np.uint8)
    samples = 3 if any(name.startswith("Bgr") for name in types) else 1
    shape = (*map(len, ranges), box.h, box.w, samples)

    def read_plane(position: Shape, index: Index) -> Array:
        where = tuple(values[step] for values, step in zip(ranges, position))
        plane = dict(zip(names, where))
        # The library would return zeros, as it does in the gaps.
        if where not in tiles:
            raise DamagedFileError(f"the plane at {plane} is missing")
        values = file.read(roi=tuple(box), plane=plane, scene=scene).astype(dtype, copy=False)
        for gap in _gaps(tiles[where], box) if has_gaps else ():
            values[gap] = np.nan
        return np.broadcast_to(values[..., ::-1], shape[-3:])[index]

    read = blockwise(shape, dtype, len(names), read_plane)
    label = root.find(f"Metadata/Information/Image/Dimensions/S/Scenes/Scene[@Index='{scene}']")
    name = "" if label is None else label.get("Name", "")
    describe = partial(_describe, root, channels, has_gaps)
    return Image("CZI", "".join(names) + "YXS", shape, dtype, read, describe, name=name)


def _gaps(tiles: Iterable[_Tile], box: Any) -> list[tuple[slice, slice]]:
    """Return the rectangles of a scene that no tile covers."""
    edges = np.array(list(tiles)) - [box.y, box.y, box.x, box.x]
    edges = edges.clip(0, [box.h, box.h, box.w, box.w])
    # The tiles' edges cut the scene into cells, each of which is covered wholly or not at all.
    rows, columns = np.union1d(edges[:, :2], [0, box.h]), np.union1d(edges[:, 2:], [0, box.w])
    bare = np.ones((len(rows) - 1, len(columns) - 1), bool)
    for down, across in zip(rows.searchsorted(edges[:, :2]), columns.searchsorted(edges[:, 2:])):
        bare[slice(*down), slice(*across)] = False
    return [(slice(*rows[i : i + 2]), slice(*columns[j : j + 2])) for i, j in np.argwhere(bare)]


def _describe(root: ElementTree.Element, numbers: range, has_gaps: bool, channel: int) -> Metadata:
    metadata, source = Metadata(), "CZI metadata"
    if has_gaps:
        metadata.notes.append(
            "The tiles of this mosaic leave gaps. Nothing was recorded there, so they read as NaN."
        )
    for axis in "zyx":
        size = root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis.upper()}']/Value")
        metadata.state_size(axis, size, "m", source)
    metadata.forget_default_size()
    image = "Metadata/Information/Image"
    channels = root.findall(f"{image}/Dimensions/Channels/Channel")
    if len(channels) > len(numbers):
        channels = channels[numbers.start : numbers.stop]
    metadata.channel_names = [each.get("Name", "") for each in channels]
    if channel < len(channels):
        chosen = channels[channel]
        metadata.state_optics(
            source,
            wavelength=in_micrometres(chosen.findtext("EmissionWavelength"), "nm"),
            mode=chosen.findtext("AcquisitionMode"),
            bits=chosen.findtext("ComponentBitCount"),
        )
    metadata.state_optics(
        source,
        index=root.findtext(f"{image}/ObjectiveSettings/RefractiveIndex"),
        bits=root.findtext(f"{image}/ComponentBitCount"),
    )
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = root.find(f"{image}/ObjectiveSettings/ObjectiveRef")
    if len(objectives) > 1 and used is not None:
        objectives = [each for each in objectives if each.get("Id") == used.get("Id")]
    if len(objectives) == 1:
        metadata.state_optics(
            source,
            aperture=objectives[0].findtext("LensNA"),
            index=objectives[0].findtext("ImmersionRefractiveIndex"),
        )
    return metadata
