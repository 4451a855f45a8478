"""Leica LIF."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from splitpsf._checks import Array, Shape
from splitpsf.io.readers.base import (
    Image,
    Index,
    Metadata,
    blockwise,
    require_bytes,
    vendor_library,
)
from splitpsf.io.units import in_micrometres, stated

_AXES = {axis: axis for axis in "ZYXTCS"} | {"λ": "C", "Λ": "C"}
_DIMENSIONS = {"1": "x", "2": "y", "3": "z"}
_CONFOCAL = "ATLConfocalSettingDefinition"


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield every image of the project, without raw lifetime data."""
    with vendor_library("liffile", path).LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim]
        for image in images:
            require_bytes(path, image.memory_block.offset + image.memory_block.size)
        yield [_image(image) for image in images]


def _image(image: Any) -> Image:
    # A frame is the two fastest axes, which are z and x in an xz scan.
    inner = list(image.frames.frame_dims)
    outer = [name for name in image.sizes if name not in inner]
    shape = tuple(image.sizes[name] for name in outer + inner)
    axes = "".join(_AXES.get(name, "P") for name in outer + inner)

    def read_frame(position: Shape, index: Index) -> Array:
        return image.frame(**dict(zip(outer, position)))[index]

    read = blockwise(shape, image.dtype, len(outer), read_frame)
    describe = partial(_describe, image.xml_element.find("Data/Image"))
    return Image("LIF", axes, shape, image.dtype, read, describe, name=image.path)


def _describe(root: Element, channel: int) -> Metadata:
    metadata, source = Metadata(), "LIF metadata"
    for dimension in root.findall("ImageDescription/Dimensions/DimensionDescription"):
        axis = _DIMENSIONS.get(dimension.get("DimID", ""))
        steps = int(dimension.get("NumberOfElements", 1)) - 1
        if axis and steps > 0:
            size = abs(float(dimension.get("Length", 0))) / steps
            metadata.state_size(axis, size, dimension.get("Unit"), source)
    channels = root.findall("ImageDescription/Channels/ChannelDescription")
    channels.sort(key=lambda each: int(each.get("BytesInc", 0)))
    metadata.channel_names = [each.get("LUTName", "") for each in channels]
    if channel < len(channels):
        metadata.state_optics(source, bits=channels[channel].get("Resolution"))
    for tag, mode in ((_CONFOCAL, "confocal"), ("ATLCameraSettingDefinition", "widefield")):
        for settings in root.findall(f"Attachment/{tag}"):
            aperture, index = settings.get("NumericalAperture"), settings.get("RefractionIndex")
            metadata.state_optics(source, aperture=aperture, index=index, mode=mode)
    bands = _detection_bands(root)
    if channel < len(bands) == len(channels):
        metadata.channel_names = [
            band.get("DyeName", "").removeprefix("Leica/") or name
            for band, name in zip(bands, metadata.channel_names)
        ]
        left, right = (stated(bands[channel].get(edge)) for edge in ("LeftWorld", "RightWorld"))
        if left and right:
            centre = in_micrometres((left + right) / 2, "nm")
            metadata.state_optics("centre of the LIF detection band", wavelength=centre)
    return metadata


def _detection_bands(root: Element) -> list[Element]:
    """Return the band of each active detector, in the order of the channels."""
    scans = root.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}")
    bands = []
    for scan in scans or root.findall(f"Attachment/{_CONFOCAL}"):
        by_number = {band.get("Channel"): band for band in scan.iter("MultiBand")}
        for detector in scan.findall(".//Detector[@IsActive='1']"):
            # The detector of transmitted light has a channel but no band.
            bands.append(by_number.get(detector.get("Channel"), Element("MultiBand")))
    return bands
