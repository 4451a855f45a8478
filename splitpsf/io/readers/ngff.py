"""The axes and the voxel size that OME-Zarr's metadata state, from version 0.1 to 0.6."""

from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.io.readers.base import Metadata
from splitpsf.io.units import unit_length

Entry = dict[str, Any]

_TYPES = {"time": "T", "channel": "C", "space": " "}
_SOURCE = "OME-Zarr scale"


def axis_letters(pyramid: Entry, ndim: int) -> str:
    """Return the letter of each axis by its type, and by its name where the type leaves it open."""
    letters = []
    for axis in _axes(pyramid, ndim):
        name, kind = str(axis.get("name")).upper(), axis.get("type")
        if kind in (None, "array"):
            letters.append(name if name in {*"TCZYX"} else "Q")
        elif kind == "space" and name in {*"ZYX"}:
            letters.append(name)
        else:
            letters.append(_TYPES.get(kind, "P"))
    # Other axes of space are in the order z, y, x. So are bare ones, where y and x are lacking.
    free = [letter for letter in "ZYX" if letter not in letters]
    for number in reversed(range(len(letters))):
        if letters[number] == " " or (letters[number] == "Q" and free[-1:] in (["Y"], ["X"])):
            letters[number] = free.pop() if free else "P"
    return "".join(letters)


def state_sizes(metadata: Metadata, pyramid: Entry, letters: str) -> None:
    """Record the voxel size of the finest level."""
    ndim, axes = len(letters), _axes(pyramid, len(letters))
    sizes = _scale(pyramid["datasets"][0].get("coordinateTransformations", []), ndim)
    onward = pyramid.get("coordinateTransformations", [])
    if "coordinateSystems" not in pyramid:
        sizes = sizes * _scale(onward, ndim)
    else:
        sizes, axes = _physical(metadata, pyramid, letters, sizes)
    for letter, size, axis in zip(letters, sizes, axes):
        if letter in "ZYX":
            metadata.state_size(letter.lower(), abs(size), axis.get("unit"), _SOURCE)
    metadata.forget_default_size()


def _physical(
    metadata: Metadata, pyramid: Entry, letters: str, sizes: Array
) -> tuple[Array, list[Entry]]:
    """Choose between the level's own coordinate system and one that is scaled from it."""
    own, space = _own_system(pyramid), [letter in "ZYX" for letter in letters]
    systems = {system["name"]: system["axes"] for system in pyramid["coordinateSystems"]}
    has_unit = any(unit_length(axis.get("unit")) for axis in own["axes"])
    for step in pyramid.get("coordinateTransformations", []):
        name, factors = _name(step.get("output")), _scale([step], len(letters))
        fits = _name(step.get("input")) == own["name"] and len(systems.get(name, ())) == len(
            letters
        )
        if not fits or np.isnan(factors).any():
            continue
        if name == "physical" or not has_unit or (sizes[space] == 1).all():
            return sizes * factors, systems[name]
        if (factors[space] != 1).any():
            metadata.size_notes.append(
                f"The voxel size is that of the coordinate system {own['name']!r}, and differs in "
                f"{name!r}."
            )
    return sizes, own["axes"]


def _axes(pyramid: Entry, ndim: int) -> list[Entry]:
    if "coordinateSystems" in pyramid:
        return _own_system(pyramid)["axes"]
    # Early versions name the axes by bare strings, or not at all.
    axes = pyramid.get("axes") or "tczyx"[-ndim:]
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def _own_system(pyramid: Entry) -> Entry:
    """Return the coordinate system that the levels map into, which 0.6 calls intrinsic."""
    steps = pyramid["datasets"][0].get("coordinateTransformations", [])
    names = [_name(step.get("output")) for step in steps]
    systems = pyramid["coordinateSystems"]
    return next((system for system in systems if system["name"] in names), systems[-1])


def _name(reference: Entry | str | None) -> str | None:
    return reference.get("name") if isinstance(reference, dict) else reference


def _scale(steps: list[Entry], ndim: int) -> Array:
    """Return the factors of a chain of transformations, or NaN if it does more than scale."""
    factors = np.ones(ndim)
    for step in steps:
        if step.get("type") == "sequence":
            factors *= _scale(step["transformations"], ndim)
        elif len(step.get("scale", ())) == ndim:
            factors *= step["scale"]
        elif step.get("type") not in ("translation", "identity"):
            factors *= np.nan
    return factors
