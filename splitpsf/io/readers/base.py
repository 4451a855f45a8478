"""What every reader returns, and the parts that they share."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.units import (
    FINEST,
    INCH,
    in_micrometres,
    is_plausible,
    is_print_resolution,
    stated,
    unit_length,
)

#: For each axis, one position or ``slice(None)``.
Index = tuple[int | slice, ...]
# How far a plane may lie from its even place, in steps. One lost plane puts some at nearly 0.5.
_JITTER = 0.2


class DamagedFileError(Exception):
    """A file holds less than its header promises. The caller adds its name and the remedy."""


@dataclass
class Metadata:
    """What a file states about one channel. The first source to state a value is believed.

    Attributes
    ----------
    size_notes, step_notes
        Remarks on the pixel size and on the z step, which a given voxel size makes moot.
    focus
        The z position of a single plane in µm, from which a folder gets its step.
    """

    values: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    channel_names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    size_notes: list[str] = field(default_factory=list)
    step_notes: list[str] = field(default_factory=list)
    focus: float | None = None

    def state(self, name: str, value: object, source: str) -> None:
        """Record a value, unless it is None or already known."""
        if value is not None and name not in self.values:
            self.values[name], self.sources[name] = value, source

    def state_size(self, axis: str, value: object, unit: object, source: str) -> None:
        """Record the voxel size along "z", "y" or "x", unless it is a placeholder."""
        if axis in self.values or stated(value) is None:
            return
        size = in_micrometres(value, unit)
        notes, name = (
            (self.step_notes, "z step") if axis == "z" else (self.size_notes, "pixel size")
        )
        if size is None:
            if str(unit or "").strip().lower() not in {"", "pixel", "pixels", "px"}:
                notes.append(f"The {name} is ignored: its unit {unit!r} is not known.")
        elif is_print_resolution(size):
            notes.append(f"The stated {INCH / size:.0f} dpi is a placeholder, and is ignored.")
        elif not is_plausible(axis, size):
            notes.append(
                f"The stated {name} of {size:.4g} µm is ignored: no light microscope has it."
            )
        else:
            self.state(axis, size, source)

    def state_positions(self, positions: Sequence[float], unit: object, source: str) -> None:
        """Record the z step that the planes' positions show, or hold it against the known one."""
        if len(positions) < 2 or not np.isfinite(positions).all() or not np.ptp(positions):
            return
        even = np.linspace(positions[0], positions[-1], len(positions))
        step = float(f"{abs(even[1] - even[0]):.9g}")
        size, known = in_micrometres(step, unit), self.values.get("z")
        if np.abs(positions - even).max() >= _JITTER * step:
            self.notes.append(f"The planes are not evenly spaced in z, by the {source}.")
        elif unit_length(unit) is None:
            if known is None:
                self.step_notes.append(f"The planes are {step:g} apart, but in no known unit.")
        elif known is None:
            self.state_size("z", step, unit, source)
        elif size and is_plausible("z", size) and abs(size - known) > _JITTER * known:
            self.step_notes.append(
                f"The stated z step is {known:g} µm, but the {source} are {size:g} µm apart."
            )
            if known == 1:  # The placeholder gives way.
                self.values["z"], self.sources["z"] = size, source

    def state_optics(
        self,
        source: str,
        *,
        wavelength: float | None = None,
        aperture: object = None,
        index: object = None,
        mode: object = None,
        bits: object = None,
    ) -> None:
        """Record what is plausible among a header's optical values. The wavelength is in µm."""
        self.state("wavelength", _within(wavelength, 0.1, 10), source)
        self.state("numerical_aperture", _within(aperture, 0.001, 2), source)
        self.state("refractive_index", _within(index, 1, 3), source)
        self.state("modality", _modality(str(mode).lower()), source)
        depth = _within(bits, 1, 64)
        self.state("significant_bits", None if depth is None else int(depth), source)

    def forget_default_size(self) -> None:
        """Drop a pixel of exactly 1 µm or 1 nm, which programs write when they know none.

        The z step goes too if it is the same. Any other is real: the focus drive knows its steps
        even where nobody has calibrated the objective.
        """
        for default, name in ((1.0, "1 µm"), (FINEST, "1 nm")):
            # Some formats keep sizes in single precision.
            axes = [a for a in "zyx" if math.isclose(self.values.get(a, 0), default, rel_tol=1e-6)]
            if "x" in axes and ("y" in axes or "y" not in self.values):
                for axis in axes:
                    del self.values[axis], self.sources[axis]
                self.size_notes.append(
                    f"The stated pixel size of exactly {name} is ignored as a placeholder."
                )


def _within(value: object, lowest: float, highest: float) -> float | None:
    number = stated(value)
    return number if number is not None and lowest <= number <= highest else None


def _modality(mode: str) -> str | None:
    if any(word in mode for word in ("confocal", "spinningdisk")):
        return "confocal"
    return "widefield" if "widefield" in mode else None


@dataclass(frozen=True)
class Image:
    """One array in a file, not yet read.

    Attributes
    ----------
    axes
        A letter for each axis: Z, Y, X, T, C, S (the colours of RGB) or Q (unnamed). An axis with
        any other letter, such as P for stage positions, is offered as several series.
    read
        Returns a new array with the indexed values, as NumPy's indexing would.
    describe
        Returns the metadata of a position on the C axis.
    verify
        Raises `DamagedFileError` if the headers show that data are missing.
    """

    format: str
    axes: str
    shape: Shape
    dtype: np.dtype[Any]
    read: Callable[[Index], Array]
    describe: Callable[[int], Metadata] = lambda channel: Metadata()
    verify: Callable[[], None] = lambda: None
    name: str = ""


def blockwise(
    shape: Shape, dtype: np.dtype[Any], outer: int, read_block: Callable[[Shape, Index], Array]
) -> Callable[[Index], Array]:
    """Return the ``read`` of an image that is stored in blocks, such as planes.

    ``read_block`` takes a position on the first ``outer`` axes and an index on the others.
    """

    def read(index: Index) -> Array:
        kept = [length for length, key in zip(shape, index) if isinstance(key, slice)]
        result = np.empty(kept, dtype.newbyteorder("="))
        looped = sum(isinstance(key, slice) for key in index[:outer])
        for target in np.ndindex(*kept[:looped]):
            steps = iter(target)
            position = tuple(next(steps) if isinstance(k, slice) else k for k in index[:outer])
            result[target] = read_block(position, index[outer:])
        return result

    return read


def raw_reader(
    path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], *, fortran: bool = False
) -> Callable[[Index], Array]:
    """Return the ``read`` of an uncompressed array that starts at a byte offset."""

    def read(index: Index) -> Array:
        # A map for each read keeps a long movie from piling up in resident memory.
        mapped = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
        return np.array(mapped[index], dtype.newbyteorder("="), order="C")

    return read


def flat_position(position: Shape, shape: Iterable[int]) -> int:
    """Return the number of a block, counted with the last axis fastest."""
    number = 0
    for step, length in zip(position, shape):
        number = number * length + step
    return number


def require_bytes(path: Path, offset: int, shape: Shape = (), itemsize: int = 0) -> None:
    """Check that a file reaches ``offset``, and the end of an array that starts there."""
    needed, size = offset + math.prod(shape) * itemsize, path.stat().st_size
    if size < needed:
        raise DamagedFileError(f"it has {size:,} bytes where its header needs {needed:,}")


def vendor_library(module: str, path: Path) -> Any:
    """Import a library of the ``formats`` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading {path} needs the package {module.partition('.')[0]} ({error}): "
            'run  pip install -e ".[formats]"  in the splitpsf folder'
        ) from error


def unnamed_axes(path: Path, shape: Shape) -> str:
    """Return the letters for a bare array, which must be (x), (y, x) or (z, y, x)."""
    # Trailing axes of length 1 beyond the third are a lone channel.
    used = len(shape)
    while used > 3 and shape[used - 1] == 1:
        used -= 1
    if not shape or sum(length > 1 for length in shape[: max(used - 2, 0)]) > 1:
        raise InputError(
            f"{path} has shape {shape} and does not name its axes: save one (z, y, x) array, or "
            "an ImageJ TIFF or OME-TIFF with named axes"
        )
    return "YX"[-used:].rjust(used, "Q").ljust(len(shape), "C")
