"""ScanImage TIFF, whose pages run through channels, then frames, then slices, then volumes."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import tifffile

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.readers.base import Image, Index, Metadata, blockwise
from splitpsf.io.readers.tiff_file import page_values, require_page, state_resolution
from splitpsf.io.units import magnitude

Header = dict[str, Any]

_LINE = re.compile(r"^[ \t]*(?:scanimage\.)?(?:SI\d*|state\.acq)\.([\w.]+) *= *(.*)", re.MULTILINE)
_FRAME_NUMBER = re.compile(r'frameNumberAcquisition"?\s*[=:]\s*(\d+)')
# Each setting under its names from the newest release back to release 3.
_NAMES = {
    "channels": "hChannels.channelSave channelsSave",
    "channel count": "numberOfChannelsSave",
    "stack": "hStackManager.enable",
    "slices": "hStackManager.actualNumSlices hStackManager.slicesPerAcq hStackManager.numSlices "
    "stackNumSlices numberOfZSlices",
    "frames": "hStackManager.framesPerSlice acqNumFrames numberOfFrames",
    "averaged": "hScan2D.logAverageFactor acqNumAveragedFrames numAvgFramesSave",
    "all averaged": "averaging",
    "mode": "hStackManager.stackMode",
    "fast": "hFastZ.enable fastZEnable",
    "volume": "hStackManager.numFramesPerVolume",
    "volume with flyback": "hStackManager.numFramesPerVolumeWithFlyback",
    "has flyback": "hFastZ.discardFlybackFrames fastZDiscardFlybackFrames",
    "flyback": "hFastZ.numDiscardFlybackFrames fastZNumDiscardFrames",
    "step": "hStackManager.actualStackZStepSize hStackManager.stackZStepSize stackZStepSize "
    "zStepSize",
    "positions": "hStackManager.zs",
    "corners": "hRoiManager.imagingFovUm",
    "regions": "hRoiManager.mroiEnable",
    "um per degree": "objectiveResolution",
}
_DEFAULT_UM_PER_DEGREE = 15


def read_header(tiff: Any) -> Header:
    """Return the settings that `_NAMES` lists, or nothing if ScanImage did not write the file."""
    if tiff.is_imagej or tiff.is_ome:
        return {}
    page, found = tiff.pages.first, {}
    if page.software.startswith("{"):
        with suppress(ValueError):
            found = _flattened(json.loads(page.software).get("SI", {}))
    wanted = " ".join(_NAMES.values()).split()
    text = f"{page.description}\n{page.software}".replace("\r", "\n")
    found |= {k: tifffile.matlabstr2py(v.strip()) for k, v in _LINE.findall(text) if k in wanted}
    if tiff.is_bigtiff:
        with suppress(ValueError, AttributeError):
            static = tifffile.read_scanimage_metadata(tiff.filehandle)[0]
            found |= {key.removeprefix("SI."): value for key, value in static.items()}
    header = {
        setting: found[name]
        for setting, names in _NAMES.items()
        for name in reversed(names.split())
        if found.get(name) not in (None, [], "")
    }
    return header if header.keys() & {"channels", "channel count", "slices"} else {}


def _flattened(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = prefix + key
        flat |= _flattened(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def _count(header: Header, setting: str, default: int) -> int:
    """Return a whole number. A run that goes on until it is stopped states infinity."""
    value = header.get(setting)
    return int(value) if isinstance(value, int | float) and 1 <= value < math.inf else default


@dataclass(frozen=True)
class _Order:
    """How the saved frames, each with all its channels, make up whole volumes."""

    volumes: int
    slices: int
    repeats: int = 1
    flyback: int = 0
    skipped: int = 0

    @property
    def period(self) -> int:
        return self.slices * self.repeats + self.flyback


def _planned(header: Header, frames: int) -> tuple[int, int, int, int]:
    """Return the slices, saved frames a slice, flyback frames, and frames in one saved frame."""
    repeats = _count(header, "frames", 1)
    averaged = _count(header, "averaged", repeats if header.get("all averaged") else 1)
    fast = header["mode"] == "fast" if "mode" in header else header.get("fast")
    if fast and "mode" not in header:  # These releases leave the frames of a slow stack standing.
        repeats = 1
    repeats = max(repeats // averaged, 1)
    slices = _count(header, "slices", frames // repeats if _count(header, "frames", 0) else 1)
    flyback = _count(header, "flyback", 0) if fast and header.get("has flyback", True) else 0
    if fast and (volume := _count(header, "volume", 0)):
        repeats = max(volume // slices // averaged, 1)
        flyback = _count(header, "volume with flyback", volume + flyback) - volume
    # A slow stack with endless frames never leaves its first slice.
    moves = header.get("stack", True) and (fast or header.get("frames") != math.inf)
    return slices if moves else 1, repeats, flyback, averaged


def _order(tiff: Any, header: Header, frames: int) -> _Order:
    slices, repeats, flyback, averaged = _planned(header, frames)
    if slices <= 1:
        return _Order(frames, 1)
    period = slices * repeats + flyback
    # A long run is split into files, which may start in the middle of a volume.
    number = _FRAME_NUMBER.search(tiff.pages.first.description)
    skipped = -(max(int(number[1]) - 1, 0) // averaged) % period if number else 0
    if volumes := max(frames - skipped + flyback, 0) // period:
        return _Order(volumes, slices, repeats, flyback, skipped)
    if skipped or frames < repeats:
        raise InputError(
            f"{tiff.filehandle.path} holds only a part of one ScanImage volume: save the whole "
            "stack in one file"
        )
    return _Order(1, frames // repeats, repeats)


def image(tiff: Any, header: Header) -> Image:
    """Return the file's one image. The frames of a slice, and the volumes, are its times."""
    first = tiff.pages.first
    saved = np.ravel(header.get("channels", range(1, _count(header, "channel count", 1) + 1)))
    frames = len(tiff.pages) // len(saved)
    order = _order(tiff, header, frames)
    shape = (order.volumes, order.slices, order.repeats, len(saved), *first.shape)
    # The pages' other tags are long, and the same as the first's.
    tiff.pages.useframes = True

    def read_page(position: Shape, index: Index) -> Array:
        volume, z, repeat, channel = position
        frame = order.skipped + volume * order.period + z * order.repeats + repeat
        number = frame * len(saved) + channel
        return page_values(tiff.pages[number], number)[index]

    metadata = Metadata(channel_names=[f"Channel {number}" for number in saved])
    _state_sizes(metadata, header, first, order.slices)
    if order.slices < (planned := _planned(header, frames)[0]):
        metadata.notes.append(f"The file holds only {order.slices} of its {planned} slices.")
    elif (left := len(tiff.pages) - order.volumes * order.period * len(saved)) > 0:
        metadata.notes.append(f"{left} page(s) make up no whole volume, and are left out.")
    read, verify = (
        blockwise(shape, first.dtype, 4, read_page),
        partial(require_page, tiff.pages[-1]),
    )
    axes = "TZTC" + first.axes
    return Image("ScanImage TIFF", axes, shape, first.dtype, read, lambda _: metadata, verify)


def _state_sizes(metadata: Metadata, header: Header, page: Any, slices: int) -> None:
    source = "ScanImage header"
    corners = np.array(header.get("corners", []), float)
    if header.get("regions"):
        metadata.notes.append("Each plane holds ScanImage's regions one below the other.")
    elif corners.shape == (4, 2):
        # The sides of the field, which may be rotated.
        width, height = np.hypot(*np.diff(corners[:3], axis=0).T)
        metadata.state_size("y", height / page.imagelength, "um", source)
        metadata.state_size("x", width / page.imagewidth, "um", source)
    metadata.forget_default_size()
    state_resolution(metadata, page)
    if "x" in metadata.values and header.get("um per degree") == _DEFAULT_UM_PER_DEGREE:
        metadata.size_notes.append(
            "The pixel size rests on ScanImage's default of 15 µm a degree: check it."
        )
    positions = [float(z) for z, _ in groupby(np.ravel(header.get("positions", [])))]
    if len(positions) >= slices > 1:
        metadata.state_positions(positions[:slices], "um", "ScanImage slice positions")
    elif slices > 1:
        metadata.state_size("z", magnitude(header.get("step")), "um", source)
