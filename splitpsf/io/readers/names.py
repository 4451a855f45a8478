"""The axes that the numbers in the names of a folder's planes spell."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from splitpsf._checks import Shape

# A dash may stand before the sign.
_NUMBER = re.compile(r"-?[-+]?\d+(?:\.\d+)?")
_WHOLE_NUMBER = re.compile(r"\d+")
_LABELS = {
    "Z": ("z", "slice", "plane", "zstep", "zpos"),
    "C": ("c", "ch", "channel", "w"),
    "T": ("t", "time", "frame", "timepoint"),
    "P": ("p", "pos", "position", "s", "series", "xy", "well", "field", "fld", "site", "tile"),
}
# More channels than this are likelier to be the planes of a stack whose name ends in "c".
_MOST_CHANNELS = 8


@dataclass(frozen=True)
class Arrangement:
    """Files in the order of their axes, last axis fastest. ``complete`` is false if none fits."""

    name: str
    axes: str
    lengths: Shape
    files: list[Path]
    notes: list[str] = field(default_factory=list)
    channel_names: list[str] = field(default_factory=list)
    complete: bool = True


class Field(NamedTuple):
    """An axis, and each file's place on it."""

    axis: str
    values: Sequence[Any]

    @property
    def length(self) -> int:
        return len(set(self.values))


def on_grid(name: str, files: list[Path], fields: list[Field], notes: list[str]) -> Arrangement:
    """Arrange files of which there must be one for each combination of the fields."""
    axes = "".join(each.axis for each in fields)
    if not _is_grid(fields, len(files)) or any(axes.count(axis) > 1 for axis in "ZQ"):
        return Arrangement(name, "", (), files[:1], complete=False)
    notes = notes + [note for each in fields if each.axis in "ZQ" for note in _gaps(each.values)]
    files = [file for _, file in sorted(zip(_keys(fields, len(files)), files))]
    return Arrangement(name, axes, tuple(each.length for each in fields), files, notes)


def natural_key(name: str) -> list[str | int]:
    """Sort z2 before z10."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)]


def arrange(names: dict[Path, str]) -> list[Arrangement]:
    """Return an arrangement for each pattern of names, the one with most files first."""
    groups: dict[str, dict[Path, str]] = defaultdict(dict)
    for file, name in names.items():
        name = name.lower().replace("\N{MINUS SIGN}", "-")
        groups[_NUMBER.sub("#", name)][file] = name
    if len(groups) == len(names):
        files = sorted(names, key=lambda file: natural_key(names[file]))
        return [Arrangement("", "Q", (len(files),), files)]
    found = []
    for pattern, group in sorted(groups.items(), key=lambda group: -len(group[1])):
        notes: list[str] = []
        fields = _varying_numbers(list(group.values()), _NUMBER, notes)
        if len(set(_keys(fields, len(group)))) < len(group):
            # "1.1" and "1.10" are no decimals.
            fields = _varying_numbers(list(group.values()), _WHOLE_NUMBER, notes := [])
        fields = _axes_among(_without_repeats(fields), len(group), notes)
        found.append(on_grid(pattern, list(group), fields, notes))
    return found


def _keys(fields: list[Field], count: int) -> list[tuple[Any, ...]]:
    return list(zip(*(each.values for each in fields))) or [()] * count


def _is_grid(fields: list[Field], count: int) -> bool:
    return len(set(_keys(fields, count))) == prod(each.length for each in fields) == count


def _gaps(values: Iterable[float]) -> list[str]:
    steps = [after - before for before, after in pairwise(sorted(set(values)))]
    if steps and max(steps) > 1.5 * min(steps):
        return ["The numbers in the file names are uneven: a plane may be missing."]
    return []


def _varying_numbers(names: list[str], number: re.Pattern[str], notes: list[str]) -> list[Field]:
    """Return each number that differs between the names, with the axis that its label names."""
    fields = []
    for before, texts in zip(number.split(names[0]), zip(*map(number.findall, names))):
        label = ["", *re.findall("[a-z]+", before)][-1]
        axis = next((axis for axis, labels in _LABELS.items() if label in labels), "Q")
        if len(set(texts)) > 1:
            fields.append(Field(axis, _signed(before, texts, notes)))
    return [each for each in fields if each.length > 1]


def _signed(before: str, texts: Sequence[str], notes: list[str]) -> list[float]:
    """Return the numbers, telling a minus sign from a dash that only parts the name."""
    if any(text.startswith(("--", "-+")) for text in texts):
        return [float(text.removeprefix("-")) for text in texts]
    values = [float(text) for text in texts]
    # A sign comes before only some of the numbers, or after another separator.
    if not all(text.startswith("-") for text in texts) or before.endswith((*"_ =(",)):
        return values
    is_position = any("." in text for text in texts) or re.search("(?<![a-z])z$", before)
    if is_position and 0 not in values:
        notes.append(
            "The dash before each number in the file names is not taken as a minus sign. If it "
            "is one, z runs the wrong way: put _ before it."
        )
    return [-value for value in values]


def _without_repeats(fields: list[Field]) -> list[Field]:
    """Keep one of the numbers that change together, such as a plane's index and its position."""
    kept: list[Field] = []
    for each in sorted(fields, key=lambda each: "ZCTPQ".index(each.axis)):
        twins = [k for k in kept if k.length == each.length == len(set(zip(k.values, each.values)))]
        # A channel that changes with z is no label of the plane: files are missing.
        if not twins or (each.axis == "C" and twins[0].axis == "Z"):
            kept.append(each)
    return [each for each in fields if any(each is other for other in kept)]


def _axes_among(fields: list[Field], count: int, notes: list[str]) -> list[Field]:
    """Return the numbers that are axes, as against running counters and time stamps."""
    if len(fields) == 1:
        # A lone counter is the third axis, even if a word such as "series" or "c" stands before it.
        (only,) = fields
        plain = only.axis == "P" or (only.axis == "C" and count > _MOST_CHANNELS)
        return [Field("Q", only.values)] if plain else fields
    counter = next((each for each in fields if each.length == count), None)
    others = [each for each in fields if each is not counter]
    labelled = [each for each in others if each.axis != "Q"]
    if counter is not None and counter.axis in "ZC":
        return fields if any(each.axis in "ZCP" for each in labelled) else [counter]
    for axes in (others, labelled):
        if _is_grid(axes, count):
            return axes
    if counter is None:
        return fields
    # The counter may be all that orders the planes within each channel.
    runs = defaultdict(list)
    outer = labelled or [Field("P", each.values) for each in others]
    for key, value in sorted(zip(_keys(outer, count), counter.values)):
        runs[key].append(value)
    ranks = {value: rank for run in runs.values() for rank, value in enumerate(run)}
    axis = "T" if counter.axis == "T" or any(each.axis == "Z" for each in outer) else "Q"
    inner = Field(axis, [ranks[value] for value in counter.values])
    if labelled or _is_grid([*outer, inner], count):
        notes += [note for run in runs.values() for note in _gaps(run)]
        return [*outer, inner]
    notes.append("The planes are ordered by a counter, and other numbers in the names are ignored.")
    return [Field("T" if counter.axis == "T" else "Q", counter.values)]
