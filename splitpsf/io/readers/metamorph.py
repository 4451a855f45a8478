"""MetaMorph's two kinds of TIFF: STK, and MetaSeries with XML on each page."""

import html
import math
import re
from typing import Any

import numpy as np

from splitpsf.io.readers.base import Metadata

# Its XML is often ill-formed, since users' text goes in as it is.
_PROPERTY = re.compile(r'<(?:custom-)?prop\s+id="([^"]*)"[^>]*?\svalue="([^"]*)"')
_UIC2_TAG, _UIC2_WORDS = 33629, 6
_MIXED = "The planes were taken at different wavelengths: save each channel as its own stack."


def describe(metadata: Metadata, tiff: Any) -> None:
    """Record what either kind of header states."""
    if _properties(tiff.pages.first):
        _metaseries(metadata, tiff)
    if tiff.pages.first.is_stk:
        _stk(metadata, tiff)


def moves_in_z(page: Any) -> bool:
    """Return whether the focus changes after the first page of a MetaSeries file."""
    if not _properties(page) or len(page.parent.pages) < 2:
        return False
    first, second, last = (_focus(_properties(page.parent.pages[n].aspage())) for n in (0, 1, -1))
    # Noise on the reading of a resting stage does not add up from page to page.
    return abs(last - first) > abs(second - first) * (len(page.parent.pages) - 1) / 2 > 0


def _properties(page: Any) -> dict[str, str]:
    if not page.description.startswith("<MetaData>"):
        return {}
    return {name: html.unescape(value) for name, value in _PROPERTY.findall(page.description)}


def _focus(properties: dict[str, str]) -> float:
    try:
        return float(properties.get("z-position") or properties["ImageXpress Micro Z"])
    except (KeyError, ValueError):
        return math.nan


def _metaseries(metadata: Metadata, tiff: Any) -> None:
    source, first = "MetaSeries header", _properties(tiff.pages.first)
    if first.get("spatial-calibration-state", "on").lower() == "on":
        for axis in "yx":
            size = first.get(f"spatial-calibration-{axis}")
            metadata.state_size(axis, size, first.get("spatial-calibration-units"), source)
    metadata.state_optics(source, aperture=first.get("_MagNA_"), index=first.get("_MagRI_"))
    pages = [_properties(page.aspage()) for page in tiff.pages]
    if len(pages) == 1:
        metadata.focus = _focus(first)
    metadata.state_positions([_focus(page) for page in pages], "um", "MetaSeries z positions")
    if len({page["wavelength"] for page in pages if "wavelength" in page}) > 1:
        metadata.notes.append(_MIXED)


def _stk(metadata: Metadata, tiff: Any) -> None:
    header, source = tiff.stk_metadata, "STK header"
    calibrated = header.get("SpatialCalibration", True)
    unit = header.get("CalibrationUnits") if calibrated else None
    for axis in "yx":
        metadata.state_size(axis, header.get(f"{axis.upper()}Calibration"), unit, source)
    if len(set(header.get("Wavelengths", ()))) > 1 and np.isfinite(header["Wavelengths"]).all():
        metadata.notes.append(_MIXED)
    if (tag := tiff.pages.first.tags.get(_UIC2_TAG)) is None or tag.count < 2:
        return
    # tifffile reads these fractions without their sign, and a stack may go downwards.
    tiff.filehandle.seek(tag.valueoffset)
    words = tiff.filehandle.read_array("<i4", _UIC2_WORDS * tag.count).reshape(tag.count, -1)
    steps = words[:, 0] / words[:, 1]
    # There is one distance too many, and either end may hold a 0 for it.
    steps = steps[:-1] if steps[0] else steps[1:]
    if "x" not in metadata.values:
        unit = None if (steps == 1).all() else "um"  # The default distance is 1.
    metadata.state_positions([0, *np.cumsum(steps)], unit, "STK plane distances")
