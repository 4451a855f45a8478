"""From the axes of a file to series, channels, times and z, y, x."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from numbers import Integral
from pathlib import Path

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.io.readers.base import Image, Metadata

_COLOURS = ("red", "green", "blue", "alpha")
_LISTED = 20


@dataclass(frozen=True)
class Layout:
    """The part that each axis of an image plays.

    Attributes
    ----------
    roles
        For each axis "Z", "Y", "X", "T", "C" (channel) or "P" (series).
    z_origin
        The file's own letter for the axis that serves as z, if there is one.
    """

    image: Image
    roles: str
    z_origin: str

    @classmethod
    def of(cls, image: Image, *, time_as_z: bool = False) -> "Layout":
        """Assign the axes. Without a z axis the last unnamed one serves, or else time may."""
        letters = "".join(
            a if n != 1 else "-" for a, n in zip(image.axes, image.shape, strict=True)
        )
        roles = [axis if axis in "ZYXTC" else "C" if axis == "S" else "P" for axis in letters]
        z_origin = next((axis for axis in ("ZQT" if time_as_z else "ZQ") if axis in letters), "")
        if z_origin:
            roles[letters.rindex(z_origin)] = "Z"
        return cls(image, "".join(roles), z_origin)

    def count(self, role: str) -> int:
        """Return the number of positions on the axes with this role."""
        return math.prod(self._lengths(role))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The lengths along z, y and x."""
        return self.count("Z"), self.count("Y"), self.count("X")

    @property
    def is_colour(self) -> bool:
        """Whether the channels are just the colours of an RGB image."""
        return 1 < self._colours == self.count("C")

    @property
    def _colours(self) -> int:
        return math.prod(n for axis, n in zip(self.image.axes, self.image.shape) if axis == "S")

    def _lengths(self, role: str) -> list[int]:
        return [length for other, length in zip(self.roles, self.image.shape) if other == role]

    def metadata(self, channel: int) -> Metadata:
        """Return what the file states about a channel."""
        return self.image.describe(channel // self._colours)

    def channel_names(self) -> tuple[str, ...]:
        """Return a name for each channel, made up where the file has none."""
        if self.is_colour:
            return _COLOURS[: self._colours]
        names, count = self.metadata(0).channel_names, self.count("C")
        names = names if len(names) == count else [""] * count
        return tuple(str(name or f"channel {number}") for number, name in enumerate(names))

    def read(self, position: int, channel: int, time: int) -> Array:
        """Read one (z, y, x) array."""
        steps = {
            role: iter(np.unravel_index(number, self._lengths(role) or [1]))
            for role, number in zip("PCT", (position, channel, time))
        }
        index = tuple(int(next(steps[r])) if r in steps else slice(None) for r in self.roles)
        kept = [role for role in self.roles if role in "ZYX"]
        order = sorted(range(len(kept)), key=lambda axis: "ZYX".index(kept[axis]))
        values = self.image.read(index).transpose(order).reshape(self.shape)
        return np.ascontiguousarray(values, values.dtype.newbyteorder("="))

    def live_colour(self, position: int, times: Sequence[int]) -> int | None:
        """Return the one colour that holds a picture, or None if several differ."""
        candidates = {0, 1, 2}
        for time in times:
            colours = {colour: self.read(position, colour, time) for colour in range(3)}
            live = [colour for colour, values in colours.items() if _varies(values)]
            # Grey, cyan and magenta pictures repeat the same values in several colours.
            if not all(np.array_equal(colours[live[0]], colours[c], True) for c in live[1:]):
                return None
            candidates &= set(live) or candidates
        return min(candidates, default=None)


def _varies(values: Array) -> bool:
    """Return whether the values differ, leaving aside NaN, as in the gaps of a mosaic."""
    return bool(np.fmin.reduce(values, None) < np.fmax.reduce(values, None))


def series_names(images: Sequence[Image]) -> tuple[str, ...]:
    """Return a name for each position of each image."""
    names = []
    for number, image in enumerate(images):
        name, count = image.name or f"image {number}", Layout.of(image).count("P")
        names += [name] if count == 1 else [f"{name}, position {step}" for step in range(count)]
    return tuple(names)


def find_series(images: Sequence[Image], series: int) -> tuple[Image, int]:
    """Return the image that holds a series, and the series' position in it."""
    starts = [0, *accumulate(Layout.of(image).count("P") for image in images)]
    number = bisect_right(starts, series) - 1
    return images[number], series - starts[number]


def check_choice(path: Path, flag: str, choice: int | None, count: int) -> int:
    """Return a valid choice among ``count``; the first if none was made."""
    if choice is None:
        return 0
    if not isinstance(choice, Integral) or not 0 <= int(choice) < count:
        valid = "0" if count == 1 else f"a whole number from 0 to {count - 1}"
        raise InputError(f"{path} has no {flag} {choice!r}: --{flag} must be {valid}")
    return int(choice)


def listing(names: Sequence[str]) -> str:
    """Return numbered names for a message."""
    shown = [f"{number}: {name!r}" for number, name in enumerate(names[:_LISTED])]
    return ", ".join(shown) + (f", and {len(names) - _LISTED} more" if names[_LISTED:] else "")
