"""The voxel size and optics of a TIFF, from each dialect in order of trust."""

import math
import re
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from splitpsf.io.readers import metamorph, ome_xml
from splitpsf.io.readers.base import Metadata
from splitpsf.io.readers.tiff_file import state_resolution, tagged_size, tagged_unit
from splitpsf.io.units import in_micrometres, magnitude, stated, unit_length


def describe(tiff: Any, series: Any, channel: int) -> Metadata:
    """Return what the file states about one channel of one series."""
    metadata, page = Metadata(), series.keyframe
    if tiff.is_ome:
        with suppress(ElementTree.ParseError):
            _ome(metadata, tiff, series, channel)
    if tiff.is_lsm:
        _lsm(metadata, tiff.lsm_metadata, channel)
    if tiff.is_micromanager:
        summary = _section(tiff.micromanager_metadata or {}, "Summary")
        plane = tiff.pages.first.tags.valueof("MicroManagerMetadata")
        state_micromanager(metadata, (plane if isinstance(plane, dict) else {}) | summary)
    if tiff.is_fluoview:
        _fluoview(metadata, tiff.fluoview_metadata)
    metamorph.describe(metadata, tiff)
    metadata.forget_default_size()
    _amira(metadata, series)
    if tiff.is_imagej:
        _imagej(metadata, tiff.imagej_metadata or {}, series)
    elif series.kind == "shaped":
        header = tiff.shaped_metadata[_number(tiff, series)]
        _named_unit(metadata, header, page, "JSON description")
        metadata.forget_default_size()
    state_resolution(metadata, page)
    return metadata


def _number(tiff: Any, series: Any) -> int:
    return next(number for number, other in enumerate(tiff.series) if other is series)


def _named_unit(metadata: Metadata, header: dict[str, Any], page: Any, source: str) -> None:
    """Read ImageJ's keys, which name the unit of the resolution tags."""
    unit = header.get("unit")
    metadata.state_size("z", magnitude(header.get("spacing")), header.get("zunit", unit), source)
    # Some programs count pixels per cm in the tags while the header names µm for z.
    if unit_length(unit) != 1 or tagged_unit(page) not in {"cm", "mm"}:
        metadata.state_size("y", tagged_size(page, "y"), header.get("yunit", unit), source)
        metadata.state_size("x", tagged_size(page, "x"), unit, source)


def _imagej(metadata: Metadata, header: dict[str, Any], series: Any) -> None:
    _named_unit(metadata, header, series.keyframe, "ImageJ header")
    if series.kind == "imagej" and metadata.values.get("x") == metadata.values.get("y") == 1:
        metadata.size_notes.append(
            "The stated pixel size of exactly 1 µm may be a default: check it."
        )
    else:
        metadata.forget_default_size()
    has_slices = series.kind == "imagej" and _planes(series) > 1
    in_microns = unit_length(header.get("zunit", header.get("unit"))) == 1
    if has_slices and in_microns and "spacing" not in header and "z" not in metadata.values:
        metadata.state("z", 1.0, "ImageJ header, which leaves out a spacing of 1")
        metadata.step_notes.append(
            "The ImageJ header has no spacing, which means a z step of 1 µm, but it may never "
            "have been set: check it."
        )


def _planes(series: Any) -> int:
    return math.prod(n for axis, n in zip(series.axes, series.shape) if axis in "ZIQ")


def _amira(metadata: Metadata, series: Any) -> None:
    box = re.search(
        r"BoundingBox((?:\s+[-+]?[\d.]+(?:[eE][-+]?\d+)?){6})", series.keyframe.description
    )
    if box is None:
        return
    bounds = [float(word) for word in box[1].split()]
    lengths = (series.keyframe.imagewidth, series.keyframe.imagelength, _planes(series))
    for axis, low, high, length in zip("xyz", bounds[::2], bounds[1::2], lengths):
        # The box joins the centres of the outermost voxels.
        if length > 1:
            metadata.state_size(axis, abs(high - low) / (length - 1), "um", "Amira BoundingBox")
    metadata.forget_default_size()


def _ome(metadata: Metadata, tiff: Any, series: Any, channel: int) -> None:
    root = ElementTree.fromstring(tiff.ome_metadata)
    if series.kind != "mmstack" and (name := ome_xml.metadata_file(tiff.ome_metadata)):
        metadata.notes.append(
            f"This file is part of a data set described in {name}, which is missing, so the "
            "other files are not read with it."
        )
    if images := ome_xml.images(root):
        named = [image for image in images if image.get("Name") == series.name]
        number = min(_number(tiff, series), len(images) - 1)
        ome_xml.describe(metadata, root, named[0] if len(named) == 1 else images[number], channel)


def _fluoview(metadata: Metadata, header: dict[str, Any]) -> None:
    for name, length, _origin, step, unit in header.get("Dimensions", []):
        if name.lower() in {"y", "x"} or (name.lower() == "z" and length > 1):
            metadata.state_size(name.lower(), magnitude(step), unit, "FluoView header")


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


def state_micromanager(metadata: Metadata, header: dict[str, Any]) -> None:
    """Record what Micro-Manager's summary and the keys of a plane state."""
    source = "Micro-Manager metadata"
    metadata.state_size("z", magnitude(header.get("z-step_um")), "um", source)
    for axis in "yx":
        size = stated(header.get("PixelSizeUm")) or header.get("PixelSize_um")
        metadata.state_size(axis, size, "um", source)
    metadata.forget_default_size()
    metadata.channel_names = metadata.channel_names or list(header.get("ChNames") or [])
    metadata.state_optics(source, bits=header.get("BitDepth"))


def _section(header: dict[str, Any], name: str) -> dict[str, Any]:
    section = header.get(name)
    return section if isinstance(section, dict) else {}
