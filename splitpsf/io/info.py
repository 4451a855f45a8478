"""A stack, and what is known about it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError


@dataclass(frozen=True, kw_only=True)
class StackInfo:
    """What a file states about one series and channel. Lengths are in µm; None is "not stated".

    Attributes
    ----------
    shape, voxel_size
        Along z, y and x, for one channel at one time.
    channels, times, series
        How many there are. Stage positions and tiles count as series.
    channel_index, series_index
        The channel and the series described.
    wavelength
        The channel's emission wavelength.
    modality
        "widefield", "confocal" or None.
    z_assumed
        Whether z is really an unnamed axis or the time axis.
    sources
        For each known field, where its value came from.
    notes
        Caveats to show to the user, as sentences.
    """

    path: Path
    format: str
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    voxel_size: tuple[float | None, float | None, float | None]
    channels: int
    times: int
    series: int
    channel_names: tuple[str, ...]
    series_names: tuple[str, ...]
    channel_index: int
    series_index: int
    wavelength: float | None
    numerical_aperture: float | None
    refractive_index: float | None
    modality: str | None
    significant_bits: int | None
    z_assumed: bool
    sources: Mapping[str, str]
    notes: tuple[str, ...]

    def require_voxel_size(self) -> tuple[float, float, float]:
        """Return the voxel size (z, y, x) in µm, or raise `InputError` to ask for it.

        A single plane needs no z size and takes that of y. A single row takes that of x.
        """
        z, y, x = self.voxel_size
        if y is None and self.shape[1] == 1:
            y = x
        if z is None and self.shape[0] == 1:
            z = y
        if z is not None and y is not None and x is not None:
            return z, y, x
        sizes = dict(zip("zyx", (z, y, x)))
        missing = ", ".join(axis for axis, size in sizes.items() if size is None)
        known = ", ".join(f"{axis} is {size:g} µm" for axis, size in sizes.items() if size)
        raise InputError(
            f"{self.path} states no usable voxel size for {missing}"
            + (f" ({known})" if known else "")
            + ": give it in µm with --voxel-size Z Y X"
            + "".join(f". {note[:-1]}" for note in self.notes if "ignored" in note)
        )

    def to_dict(self) -> dict[str, Any]:
        """Return every field in the types of JSON."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {"path": str(self.path), "dtype": self.dtype.name, "sources": dict(self.sources)}
        return {
            key: list(each) if isinstance(each, tuple) else each for key, each in values.items()
        }


@dataclass(frozen=True, eq=False)
class Stack:
    """One channel of a file at one time.

    Attributes
    ----------
    data
        Grey values with axes z, y, x, in the file's own type and native byte order.
    info
        What the file states about them.
    """

    data: Array
    info: StackInfo

    def require_voxel_size(self) -> tuple[float, float, float]:
        """Return the voxel size (z, y, x) in µm, or raise `InputError` to ask for it."""
        return self.info.require_voxel_size()
