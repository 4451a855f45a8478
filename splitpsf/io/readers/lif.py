"""Leica LIF. The library opens the container, and the strides in the XML place each pixel."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from splitpsf._checks import Array
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    Metadata,
    blockwise,
    require_bytes,
    vendor_library,
)
from splitpsf.io.units import in_micrometres, magnitude, stated

_EMISSION, _EXCITATION = "5", "9"
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", _EMISSION: "C", _EXCITATION: "C"}
_RED_GREEN_BLUE = ["1", "2", "3"]
_CONFOCAL = "ATLConfocalSettingDefinition"


@dataclass(frozen=True)
class _Dimension:
    """An axis of ``length`` steps that lie ``stride`` bytes apart."""

    code: str
    length: int
    stride: int
    element: Element

    @property
    def step(self) -> float:
        """In the element's unit. The stated extent joins the centres of the outermost steps."""
        return float(self.element.get("Length") or 0) / max(self.length - 1, 1)

    def nanometres(self, number: int) -> float | None:
        place = float(self.element.get("Origin") or 0) + number * self.step
        size = in_micrometres(place, self.element.get("Unit") or "m")
        return size and 1000 * size


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield every image of the project, without raw lifetime data."""
    with vendor_library("liffile", path).LifFile(path) as file:
        root, blocks = file.xml_element, dict(file.memory_blocks)
    images = []
    for name, element in _elements(root, ""):
        memory = element.find("Memory")
        key = "MemBlock_0" if memory is None else memory.get("MemoryBlockID", "MemBlock_0")
        if key not in blocks:
            if memory is not None and memory.get("Size") == "0":  # A setting that was never run.
                continue
            raise DamagedFileError(f"the pixels of {name} are missing")
        require_bytes(path, blocks[key].offset + blocks[key].size)
        # The outermost name is the project's own.
        images.append(_image(path, name.split("/", 1)[-1], element, blocks[key]))
    yield images


def _elements(parent: Element, prefix: str) -> Iterator[tuple[str, Element]]:
    """Yield the images in order. Older releases of the library keep one of two with one name."""
    for element in parent.findall("Element") + parent.findall("*/Element"):
        name = prefix + element.get("Name", "")
        if element.find("Data/Image/ImageDescription/Channels/ChannelDescription") is not None:
            yield name, element
        yield from _elements(element, f"{name}/")


def _image(path: Path, name: str, element: Element, block: Any) -> Image:
    (root,) = element.findall("Data/Image")
    found = [
        _Dimension(
            each.attrib["DimID"],
            int(each.attrib["NumberOfElements"]),
            int(each.attrib["BytesInc"]),
            each,
        )
        for each in root.findall("ImageDescription/Dimensions/DimensionDescription")
    ]
    dimensions = sorted((each for each in found if each.length > 1), key=lambda each: -each.stride)
    detectors = _detectors(root)
    outer = (len(detectors), len(detectors[0]))
    shape = (*outer, *(each.length for each in dimensions))
    strides = [each.stride for each in dimensions]
    dtype = np.result_type(*(_type(each) for colours in detectors for each in colours))

    def read_channel(position: tuple[int, ...], index: Index) -> Array:
        channel = detectors[position[0]][position[1]]
        start, kind = int(channel.get("BytesInc", 0)), _type(channel)
        start += sum(key * step for key, step in zip(index, strides) if isinstance(key, int))
        kept = [each for key, each in zip(index, dimensions) if isinstance(key, slice)]
        extent = sum((each.length - 1) * each.stride for each in kept) + kind.itemsize
        if start + extent > block.size:
            raise DamagedFileError(f"some planes of {name} were never recorded")
        mapped = np.memmap(path, np.uint8, "r", block.offset + start, extent)
        return np.ndarray([d.length for d in kept], kind, mapped, 0, [d.stride for d in kept])

    axes = "CS" + "".join(_AXES.get(each.code, "P") for each in dimensions)
    last = int(detectors[-1][0].get("BytesInc", 0))
    is_short = last + sum((each.length - 1) * each.stride for each in dimensions) >= block.size
    describe = partial(_describe, root, dimensions, [each[0] for each in detectors], is_short)
    read = blockwise(shape, dtype, len(outer), read_channel)
    return Image("LIF", axes, shape, dtype, read, describe, name=name)


def _detectors(root: Element) -> list[list[Element]]:
    """Return the channels in stored order, each alone or with its red, green and blue."""
    channels = root.findall("ImageDescription/Channels/ChannelDescription")
    channels.sort(key=lambda each: int(each.get("BytesInc", 0)))
    triples = [
        sorted(channels[start : start + 3], key=lambda each: each.get("ChannelTag", ""))
        for start in range(0, len(channels), 3)
    ]
    if all([each.get("ChannelTag") for each in triple] == _RED_GREEN_BLUE for triple in triples):
        return triples
    return [[channel] for channel in channels]


def _type(channel: Element) -> np.dtype[Any]:
    size = next(size for size in (1, 2, 4, 8) if int(channel.attrib["Resolution"]) <= 8 * size)
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _describe(
    root: Element,
    dimensions: list[_Dimension],
    detectors: list[Element],
    is_short: bool,
    channel: int,
) -> Metadata:
    metadata, source = Metadata(), "LIF metadata"
    if is_short:
        metadata.notes.append("The image holds fewer planes than its header states.")
    for each in dimensions:
        if (axis := _AXES.get(each.code, "P")) in "ZYX":
            unit = each.element.get("Unit")
            metadata.state_size(axis.lower(), magnitude(each.step), unit, source)
    metadata.forget_default_size()
    for tag, mode in ((_CONFOCAL, "confocal"), ("ATLCameraSettingDefinition", "widefield")):
        for settings in root.findall(f"Attachment/{tag}"):
            aperture, index = settings.get("NumericalAperture"), settings.get("RefractionIndex")
            metadata.state_optics(source, aperture=aperture, index=index, mode=mode)
    scans = [each for each in dimensions if each.code in (_EMISSION, _EXCITATION)]
    channels = list(_channels(root, detectors, scans))
    metadata.channel_names = [name for name, _, _ in channels]
    _, centre, detector = channels[channel]
    metadata.state_optics(source, bits=detector.get("Resolution"))
    metadata.state_optics(
        "centre of the LIF detection band", wavelength=in_micrometres(centre, "nm")
    )
    return metadata


def _channels(
    root: Element, detectors: list[Element], scans: list[_Dimension]
) -> Iterator[tuple[str, float | None, Element]]:
    """Yield the name, the band's centre in nm and the detector of each step of each detector."""
    bands = _detection_bands(root)
    if len(bands) != len(detectors):
        bands = [Element("MultiBand")] * len(detectors)
    scanned = root.find(".//*[@LambdaDetectionBandWidth]")
    width = 0 if scanned is None else stated(scanned.get("LambdaDetectionBandWidth")) or 0
    for detector, band in zip(detectors, bands):
        dye = band.get("DyeName", "").removeprefix("Leica/") or detector.get("LUTName", "")
        left, right = (stated(band.get(edge)) for edge in ("LeftWorld", "RightWorld"))
        for steps in np.ndindex(*(scan.length for scan in scans)):
            words = [dye] if len(detectors) > 1 or not scans else []
            centre = (left + right) / 2 if left and right else None
            for scan, step in zip(scans, steps):
                place = scan.nanometres(step)
                label = f"step {step}" if place is None else f"{place:.0f} nm"
                words.append(label if scan.code == _EMISSION else f"excited at {label}")
                if scan.code == _EMISSION:  # The axis gives the lower edge of each band.
                    centre = place and place + width / 2
            yield " ".join(words), centre, detector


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
