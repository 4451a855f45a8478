"""Lengths as files spell them, converted to µm, and the sizes that a voxel can have."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from splitpsf.errors import InputError

INCH = 25_400.0
#: In µm. No focus drive or scanner takes finer steps.
FINEST = 0.001
#: In µm. A pixel is at most the camera's own, unmagnified. The same numbers in nanometres are where
#: the usual pixels and steps begin, so a size in the wrong unit falls outside.
COARSEST = {"z": 100.0, "y": 20.0, "x": 20.0}

_SPELLINGS = {
    1e-6: "pm picometer",
    1e-4: "å a ang angstrom ångström",
    1e-3: "nm nanometer",
    # The last three are a micro sign that passed through a wrong encoding.
    1.0: "um μm μ mum micron micrometer μmeter âμm \ufffdm ?m",
    1e3: "mm millimeter",
    1e4: "cm centimeter",
    1e6: "m meter",
    INCH: "in inch inche",
}
_MICROMETRES = {word: length for length, words in _SPELLINGS.items() for word in words.split()}


def unit_length(unit: object) -> float | None:
    """Return the length of a named unit in µm, or None if it is no known length."""
    text = html.unescape(str(unit)).replace("Î¼", "μ")
    text = re.sub(r"\\+(?:u|x)([0-9a-fA-F]{2,4})", lambda match: chr(int(match[1], 16)), text)
    text = unicodedata.normalize("NFKC", text).strip("\"' \t\r\n").lower().replace("metre", "meter")
    # "ms" is no plural of "m".
    return _MICROMETRES.get(text.removesuffix("s") if len(text) > 4 else text)


def stated(value: Any) -> float | None:
    """Return a header's value as a positive number. Zero, NaN and text all mean "not stated"."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def magnitude(step: Any) -> float | None:
    """Return the size of a stated step, which is negative in a stack that was taken downwards."""
    return stated(str(step).lstrip("-"))


def in_micrometres(value: Any, unit: object) -> float | None:
    """Return a stated length in µm, or None if the value or its unit says nothing."""
    number, length = stated(value), unit_length(unit)
    if number is None or length is None:
        return None
    # Rounding keeps 700 nm from turning into 0.7000000000000001.
    return stated(f"{number * length:.14g}")


def is_print_resolution(size: float) -> bool:
    """Return whether a pixel size in µm is a screen's or a printer's, such as 72 dpi."""
    usual = (72, 96, 150, 300, 600, 1200, 2400)
    return any(math.isclose(INCH / size, dots, rel_tol=3e-4) for dots in usual)


def is_plausible(axis: str, size: float) -> bool:
    """Return whether a light microscope can have this voxel size in µm along "z", "y" or "x"."""
    return FINEST <= size < COARSEST[axis]


def check_voxel_size(sizes: Iterable[float], name: str = "--voxel-size") -> None:
    """Refuse a voxel size in µm, whose last axis is x, that no light microscope has."""
    given = dict(zip("xyz", reversed([float(size) for size in sizes])))
    wrong = [axis for axis, size in given.items() if not is_plausible(axis, size)]
    if not wrong:
        return

    def spelt(values: dict[str, float]) -> str:
        return " ".join(f"{size:g}" for size in reversed(values.values()))

    remedy = "give --voxel-size Z Y X in µm"
    for unit, length in (("nanometres", 1e-3), ("millimetres", 1e3), ("metres", 1e6)):
        # The wrong ones show the unit. The others share it, unless they then become implausible.
        converted = {a: s * length if is_plausible(a, s * length) else s for a, s in given.items()}
        if all(is_plausible(axis, size) for axis, size in converted.items()):
            remedy = f"if it is in {unit}, give --voxel-size {spelt(converted)}"
            break
    raise InputError(
        f"{name} {spelt(given)} is implausible in µm (a light microscope's pixel is from "
        f"{FINEST:g} to under {COARSEST['x']:g} µm, and its z step under {COARSEST['z']:g} µm): "
        + remedy
    )
