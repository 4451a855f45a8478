"""Zeiss CZI."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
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


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield one image for each scene, with its tiles composed."""
    library = vendor_library("pylibCZIrw.czi", path)
    _check_segments(path)
    with library.open_czi(str(path)) as file:
        blocks: list[dict[str, int]] = []

        def note_block(number: int, block: Any) -> bool:
            blocks.append(block.coordinate.to_dict())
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
    file: Any, root: ElementTree.Element, blocks: list[dict[str, int]], scene: int | None, box: Any
) -> Image:
    blocks = [block for block in blocks if scene is None or block.get("S") == scene]
    names = [name for name in "BVIRHTCZ" if name in blocks[0]]
    present = {tuple(block[name] for name in names) for block in blocks}
    # A file that was split from a larger one does not count from 0.
    ranges = [range(min(values), max(values) + 1) for values in zip(*present)]
    channels = ranges[names.index("C")] if "C" in names else range(1)
    types = [file.get_channel_pixel_type(channel) for channel in channels]
    dtype = np.result_type(*(_TYPES[name] for name in types))
    samples = 3 if any(name.startswith("Bgr") for name in types) else 1
    shape = (*map(len, ranges), box.h, box.w, samples)

    def read_plane(position: Shape, index: Index) -> Array:
        where = tuple(values[step] for values, step in zip(ranges, position))
        plane = dict(zip(names, where))
        # The library would return zeros.
        if where not in present:
            raise DamagedFileError(f"the plane at {plane} is missing")
        values = file.read(roi=tuple(box), plane=plane, scene=scene)
        return np.broadcast_to(values[..., ::-1], shape[-3:])[index]

    read = blockwise(shape, dtype, len(names), read_plane)
    label = root.find(f"Metadata/Information/Image/Dimensions/S/Scenes/Scene[@Index='{scene}']")
    name = "" if label is None else label.get("Name", "")
    describe = partial(_describe, root, channels)
    return Image("CZI", "".join(names) + "YXS", shape, dtype, read, describe, name=name)


def _describe(root: ElementTree.Element, numbers: range, channel: int) -> Metadata:
    metadata, source = Metadata(), "CZI metadata"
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
