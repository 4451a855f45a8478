"""A folder of TIFF files with one plane each."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from math import prod
from pathlib import Path

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.readers import reading, tiff
from splitpsf.io.readers.base import Image, Index, Metadata, blockwise, flat_position

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_WHOLE_NUMBER = re.compile(r"\d+")
_LABELS = {
    "Z": ("z", "slice", "plane"),
    "C": ("c", "ch", "channel", "w"),
    "T": ("t", "time", "frame"),
    "P": ("p", "pos", "position", "s", "series", "xy"),
}


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield one image for each pattern of file names."""
    files = sorted(
        file
        for file in path.iterdir()
        if file.suffix.lower() in {".tif", ".tiff"} and not file.name.startswith(".")
    )
    if not files:
        raise InputError(f"{path} holds no TIFF planes: give a stack, or the folder of its planes")
    with reading(files[0]):
        one_data_set = len(files) == 1 or tiff.member_names(files[0]) >= {f.name for f in files}
    if one_data_set:
        with tiff.open_images(files[0]) as images:
            yield images
        return
    groups = defaultdict(list)
    for file in files:
        groups[_NUMBER.sub("#", file.stem).lower()].append(file)
    if len(groups) == len(files):
        files.sort(key=lambda file: _natural_key(file.stem))
        yield [_image(path, "", "Q", (len(files),), files, [])]
    else:
        ordered = sorted(groups.items(), key=lambda group: -len(group[1]))
        yield [_image(path, pattern, *_arranged(path, group)) for pattern, group in ordered]


def _natural_key(name: str) -> list[str | int]:
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)]


def _arranged(folder: Path, files: list[Path]) -> tuple[str, Shape, list[Path], list[str]]:
    """Return the axes and shape that the numbers in the names spell, the sorted files, notes."""
    fields = _varying_numbers(files, _NUMBER)
    if len(set(zip(*(values for _, values in fields)))) < len(files):
        fields = _varying_numbers(files, _WHOLE_NUMBER)  # "1.1" and "1.10" are no decimals.
    counts = [len(set(values)) for _, values in fields]
    if len(files) in counts:
        # One number tells the planes apart; others, such as a time stamp, come along with it.
        unique = [field for field, count in zip(fields, counts) if count == len(files)]
        fields = [next((field for field in unique if field[0] == "Z"), unique[0])]
        counts = [len(files)]
    axes = "".join(axis for axis, _ in fields)
    keys = list(zip(*(values for _, values in fields))) or [()]
    if not len(set(keys)) == prod(counts) == len(files) or len(set(axes)) < len(axes):
        raise InputError(
            f"the file names in {folder} do not spell one complete stack: restore any missing "
            "plane, keep one stack in the folder, or label the numbers as in t0_c1_z12.tif"
        )
    notes = []
    for axis, values in fields:
        steps = [after - before for before, after in pairwise(sorted(set(values)))]
        if axis in "ZQ" and max(steps) > 1.5 * min(steps):
            notes.append("The numbers in the file names are uneven: a plane may be missing.")
    return axes, tuple(counts), [file for _, file in sorted(zip(keys, files))], notes


def _varying_numbers(files: list[Path], number: re.Pattern[str]) -> list[tuple[str, list[float]]]:
    """Return each number that differs between the names, with the axis that its label names."""
    fields = []
    columns = zip(*(number.findall(file.stem) for file in files))
    for before, texts in zip(number.split(files[0].stem), columns):
        # A hyphen before every number is a separator, and before only some a minus sign.
        sign = -1 if all(text.startswith("-") for text in texts) else 1
        values = [sign * float(text) for text in texts]
        label = ["", *re.findall("[a-z]+", before.lower())][-1]
        axis = next((axis for axis, labels in _LABELS.items() if label in labels), "Q")
        if len(set(values)) > 1:
            fields.append((axis, values))
    # A lone counter is the third axis, even if a word such as "series" or "c" stands before it.
    if len(fields) == 1 and (fields[0][0] == "P" or (fields[0][0] == "C" and len(files) > 8)):
        return [("Q", fields[0][1])]
    return fields


@contextmanager
def _plane(file: Path) -> Iterator[Image]:
    with reading(file), tiff.open_images(file) as images:
        images[0].verify()
        yield images[0]


def _image(
    folder: Path, name: str, axes: str, lengths: Shape, files: list[Path], notes: list[str]
) -> Image:
    with _plane(files[0]) as first:
        shape = (*lengths, *first.shape)

    def verify() -> None:
        if any(n > 1 and axis not in "YXCS" for axis, n in zip(first.axes, first.shape)):
            raise InputError(
                f"{folder} holds whole stacks such as {files[0].name}, not single planes: give "
                "the files themselves"
            )
        for file in files[1:]:
            with _plane(file) as plane:
                if (plane.shape, plane.dtype) != (first.shape, first.dtype):
                    raise InputError(
                        f"{file} holds {plane.shape} {plane.dtype}, but {files[0].name} holds "
                        f"{first.shape} {first.dtype}: keep only one stack's planes in the folder"
                    )

    def read_plane(position: Shape, index: Index) -> Array:
        with _plane(files[flat_position(position, lengths)]) as plane:
            return plane.read(index)

    def describe(channel: int) -> Metadata:
        step = prod(lengths[axes.index("C") + 1 :]) if "C" in axes else 0
        with _plane(files[channel * step % len(files)]) as plane:
            metadata = plane.describe(0 if step else channel)
        return replace(metadata, notes=metadata.notes + notes)

    read = blockwise(shape, first.dtype, len(lengths), read_plane)
    return Image(
        "folder of TIFF planes", axes + first.axes, shape, first.dtype, read, describe, verify, name
    )
