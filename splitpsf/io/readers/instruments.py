"""The names that plate readers and Micro-Manager 1.4 give their planes."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from splitpsf.io.readers.names import Arrangement, Field, natural_key, on_grid

Parts = dict[str, str]

# The groups z, c and t are axes. An action is a part of Yokogawa's protocol, with its own channels
# and planes. All other groups tell the series apart.
_SCHEMES = (
    # Opera and Operetta
    r"(?P<plate>.*?)(?P<well>r\d+c\d+)f(?P<field>\d+)p(?P<z>\d+)(?:rc(?P<record>\d+))?-ch(?P<c>\d+)"
    r"(?:(?:sk|t)(?P<t>\d+))?(?:fk(?P<kinetic>\d+))?(?:fl(?P<lifetime>\d+))?",
    # Yokogawa's CellVoyager, and its CQ1
    r"(?P<plate>.*?)_?(?P<well>[A-Z]{1,2}\d+)_T(?P<t>\d+)F(?P<field>\d+)L(?P<timeline>\d+)"
    r"A(?P<action>\d+)Z(?P<z>\d+)C(?P<c>\d+)",
    r"(?P<plate>.*?)(?P<well>W\d+)F(?P<field>\d+)T(?P<t>\d+)Z(?P<z>\d+)C(?P<c>\d+)",
    # Micro-Manager 1.4, with a folder for each position
    r"(?:(?P<well>.*)/)?img_(?P<t>\d{9})_(?P<c>.*)_(?P<z>\d{3,})",
)
_GUID = r"[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}"
# Nothing parts the last number from the GUID, whose fixed length tells where it starts.
_IMAGEXPRESS = (
    r"(?:TimePoint_(?P<t>\d+)/)?(?:ZStep_(?P<z>\d+)/)?(?:(?P<plate>[^/]*)_)?"
    rf"(?P<well>(?-i:[A-Z]){{1,2}}\d\d)(?:_s(?P<field>\d+))?(?:_w(?P<c>\d+))?(?:_?{_GUID})?"
)
# A name that ends in a letter and two digits needs one of these to be ImageXpress's.
_IMAGEXPRESS_MARK = re.compile(rf"/|_[A-P]\d\d_[sw]\d|{_GUID}")
_SERIES = ("plate", "well", "field", "timeline", "record", "kinetic", "lifetime")


def arrange(names: dict[Path, str], channel_order: Sequence[str]) -> list[Arrangement]:
    """Return an arrangement for each well and field, or none if the names follow no scheme."""
    parts = _parsed(names)
    notes = []
    if strays := [file.name for file in names if file not in parts]:
        notes.append(
            f"{len(strays)} file(s) named unlike the planes, such as {strays[0]}, are left out."
        )
    series: dict[tuple[str, ...], dict[Path, Parts]] = defaultdict(dict)
    for file, found in parts.items():
        series[tuple(found.get(key, "") for key in _SERIES)][file] = found
    varying = [len(set(column)) > 1 for column in zip(*series)]
    arrangements: list[Arrangement] = []
    for key in sorted(series, key=lambda key: [natural_key(text) for text in key]):
        words = [
            text if kind in ("plate", "well") else f"{kind} {text.lstrip('0') or 0}"
            for kind, text, varies in zip(_SERIES, key, varying)
            if text and (varies or kind in ("well", "field"))
        ]
        arrangements += _stacks(" ".join(words), series[key], channel_order, notes)
    return arrangements


def _parsed(names: dict[Path, str]) -> dict[Path, Parts]:
    def matching(scheme: str, files: dict[Path, str]) -> dict[Path, Parts]:
        matches = (
            (file, re.fullmatch(scheme, name, re.IGNORECASE)) for file, name in files.items()
        )
        return {file: match.groupdict("") for file, match in matches if match}

    for scheme in _SCHEMES:
        if parts := matching(scheme, names):
            return parts
    parts = matching(_IMAGEXPRESS, {f: n for f, n in names.items() if _IMAGEXPRESS_MARK.search(n)})
    return parts if 2 * len(parts) >= len(names) else {}


def _stacks(
    name: str, parts: dict[Path, Parts], channel_order: Sequence[str], notes: list[str]
) -> Iterator[Arrangement]:
    """Yield a field's stack, or several if its channels were set to take different planes."""
    channels: dict[tuple[str, str], list[Path]] = defaultdict(list)
    for file, found in parts.items():
        channels[found["c"], found.get("action", "")].append(file)

    def rank(key: tuple[str, str]) -> tuple[int, list[str | int]]:
        return [*channel_order, key[0]].index(key[0]), natural_key(" ".join(key))

    planes = {key: frozenset(parts[file]["z"] for file in channels[key]) for key in channels}
    stacks: dict[frozenset[str], list[tuple[str, str]]] = defaultdict(list)
    for key in sorted(channels, key=rank):
        # Within one action a channel takes every plane or just one. Anything else is a loss.
        peers = [z for other, z in planes.items() if other[1] == key[1] and len(z) > 1]
        stacks[planes[key].union(*peers) if len(planes[key]) > 1 else planes[key]].append(key)
    for keys in sorted(stacks.values(), key=lambda keys: -len(planes[keys[0]])):
        files = [file for key in keys for file in channels[key]]
        fields = [Field(a, [int(parts[file][a.lower()] or 0) for file in files]) for a in "TZ"]
        fields.append(Field("C", [n for n, key in enumerate(keys) for _ in channels[key]]))
        labels = [f"ch{int(c)}" if c.isdigit() and len(c) < 3 else c for c, _ in keys]
        title = name if len(stacks) == 1 else f"{name} ({', '.join(labels)})".lstrip()
        yield replace(on_grid(title, files, fields, notes), channel_names=labels)
