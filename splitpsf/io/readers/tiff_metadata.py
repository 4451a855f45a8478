"""The voxel size and optics of a TIFF, from each dialect in order of trust."""

import math
import re
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from splitpsf.io.readers.base import Metadata
from splitpsf.io.units import in_micrometres, stated, unit_length

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def describe(tiff: Any, series: Any, channel: int) -> Metadata:
    """Return what the file states about one channel of one series."""
    metadata = Metadata()
    if tiff.is_ome:
        with suppress(ElementTree.ParseError):
            _ome(metadata, ElementTree.fromstring(tiff.ome_metadata), tiff, series, channel)
    if tiff.is_lsm:
        _lsm(metadata, tiff.lsm_metadata, channel)
    if tiff.is_micromanager:
        _micromanager(metadata, tiff)
    metadata.forget_default_size()
    _amira(metadata, series)
    if tiff.is_imagej:
        _imagej(metadata, tiff.imagej_metadata or {}, series.keyframe, "ImageJ header")
    elif series.kind == "shaped":
        header = tiff.shaped_metadata[_number(tiff, series)]
        _imagej(metadata, header, series.keyframe, "JSON description")
    for axis in "yx":
        size, unit = _tagged_size(series.keyframe, axis), _tagged_unit(series.keyframe)
        metadata.state_size(axis, size, unit, "TIFF resolution tags")
    return metadata


def _number(tiff: Any, series: Any) -> int:
    return next(number for number, other in enumerate(tiff.series) if other is series)


def _tagged_size(page: Any, axis: str) -> float | None:
    pixels, units = page.tags.valueof(f"{axis.upper()}Resolution", (0, 0))[:2]
    return units / pixels if pixels else None


def _tagged_unit(page: Any) -> str | None:
    return _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))


def _imagej(metadata: Metadata, header: dict[str, Any], page: Any, source: str) -> None:
    unit = header.get("unit")
    metadata.state_size("z", _magnitude(header.get("spacing")), header.get("zunit", unit), source)
    # Some programs count pixels per cm in the tags while the header names µm for z.
    if unit_length(unit) == 1 and _tagged_unit(page) in {"cm", "mm"}:
        return
    metadata.state_size("y", _tagged_size(page, "y"), header.get("yunit", unit), source)
    metadata.state_size("x", _tagged_size(page, "x"), unit, source)
    if metadata.values.get("x") == metadata.values.get("y") == 1:
        metadata.size_notes.append(
            "The stated pixel size of exactly 1 µm may be a default: check it."
        )


def _magnitude(step: Any) -> float | None:
    """Return the size of a z step, which is negative in a stack that was taken downwards."""
    return stated(str(step).lstrip("-"))


def _amira(metadata: Metadata, series: Any) -> None:
    box = re.search(
        r"BoundingBox((?:\s+[-+]?[\d.]+(?:[eE][-+]?\d+)?){6})", series.keyframe.description
    )
    if box is None:
        return
    bounds = [float(word) for word in box[1].split()]
    planes = math.prod(n for axis, n in zip(series.axes, series.shape) if axis in "ZIQ")
    lengths = (series.keyframe.imagewidth, series.keyframe.imagelength, planes)
    for axis, low, high, length in zip("xyz", bounds[::2], bounds[1::2], lengths):
        # The box joins the centres of the outermost voxels.
        if length > 1:
            metadata.state_size(axis, abs(high - low) / (length - 1), "um", "Amira BoundingBox")
    metadata.forget_default_size()


def _ome(
    metadata: Metadata, root: ElementTree.Element, tiff: Any, series: Any, channel: int
) -> None:
    source = "OME-XML"
    images = [image for image in root.findall("{*}Image") if image.find("{*}Pixels") is not None]
    if not images:
        return
    named = [image for image in images if image.get("Name") == series.name]
    image = named[0] if len(named) == 1 else images[min(_number(tiff, series), len(images) - 1)]
    pixels = _attributes(image, "{*}Pixels")
    for axis in "zyx":
        key = f"PhysicalSize{axis.upper()}"
        metadata.state_size(
            axis, _magnitude(pixels.get(key)), pixels.get(f"{key}Unit", "um"), source
        )

    # PYME keeps the z step in an annotation of its own.
    if (sizes := root.find(".//{*}XMLAnnotation//{*}voxelsize")) is not None:
        unit = _attributes(sizes, "{*}units").get("value", "um")
        for axis in "zyx":
            size = _attributes(sizes, "{*}" + axis).get("value")
            metadata.state_size(axis, size, unit, "PYME annotation")

    channels = [element.attrib for element in image.findall("{*}Pixels/{*}Channel")]
    metadata.channel_names = [each.get("Name") or each.get("Fluor", "") for each in channels]
    chosen = channels[channel] if channel < len(channels) else {}
    settings = _attributes(image, "{*}ObjectiveSettings")
    objectives = [element.attrib for element in root.findall("{*}Instrument/{*}Objective")]
    if len(objectives) > 1:
        objectives = [each for each in objectives if each.get("ID") == settings.get("ID")]
    metadata.state_optics(
        source,
        wavelength=in_micrometres(
            chosen.get("EmissionWavelength"), chosen.get("EmissionWavelengthUnit", "nm")
        ),
        aperture=objectives[0].get("LensNA") if len(objectives) == 1 else None,
        index=settings.get("RefractiveIndex"),
        mode=chosen.get("AcquisitionMode"),
        bits=pixels.get("SignificantBits"),
    )


def _attributes(parent: ElementTree.Element, path: str) -> dict[str, str]:
    element = parent.find(path)
    return {} if element is None else element.attrib


def _lsm(metadata: Metadata, header: dict[str, Any], channel: int) -> None:
    source = "LSM header"
    for axis in "zyx":
        metadata.state_size(axis, header.get(f"VoxelSize{axis.upper()}"), "m", source)
    metadata.channel_names = list(_section(header, "ChannelColors").get("ColorNames", []))
    objective = str(_section(header, "ScanInformation").get("Objective", ""))
    aperture = re.search(r"x\s*/\s*(\d\.\d+)", objective)
    metadata.state_optics(source, aperture=aperture and aperture[1], mode="confocal")
    bands = header.get("ChannelWavelength")
    if getattr(bands, "ndim", 0) == 2 and bands is not None and channel < len(bands):
        centre = in_micrometres(bands[channel].mean(), "m")
        metadata.state_optics("centre of the LSM detection band", wavelength=centre)


def _micromanager(metadata: Metadata, tiff: Any) -> None:
    source = "Micro-Manager metadata"
    summary = _section(tiff.micromanager_metadata or {}, "Summary")
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata")
    header = (plane if isinstance(plane, dict) else {}) | summary
    metadata.state_size("z", _magnitude(header.get("z-step_um")), "um", source)
    for axis in "yx":
        size = stated(header.get("PixelSizeUm")) or header.get("PixelSize_um")
        metadata.state_size(axis, size, "um", source)
    metadata.channel_names = metadata.channel_names or list(summary.get("ChNames") or [])
    metadata.state_optics(source, bits=header.get("BitDepth"))


def _section(header: dict[str, Any], name: str) -> dict[str, Any]:
    section = header.get(name)
    return section if isinstance(section, dict) else {}
