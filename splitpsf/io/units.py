"""Lengths as files spell them, converted to µm."""

import html
import math
import re
import unicodedata
from typing import Any

INCH = 25_400.0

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
