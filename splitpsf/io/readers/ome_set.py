"""OME-TIFF in several files, with the XML in each, in a master, or in a companion file.

The XML says which page of which file holds each plane. That is followed here, since tifffile
follows no pointer to the XML, and drops an image whose file is absent, which renumbers the rest.
"""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.io.readers import ome_xml, reading
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    Metadata,
    blockwise,
    flat_position,
)
from splitpsf.io.readers.tiff_file import open_tiff, page_values, require_page, state_resolution

_TYPES = {"bit": "?", "float": "f4", "double": "f8", "complex": "c8", "double-complex": "c16"}
_SUFFIXES = {".tif", ".tiff", ".tf2", ".tf8", ".btf", ".ome"}
# Well under the 256 open files that macOS allows a process.
_MOST_OPEN = 64


class _Member(NamedTuple):
    """A file as the XML refers to it. Either part may be empty."""

    name: str
    uuid: str


class _Run(NamedTuple):
    """Consecutive planes on consecutive pages. Without a length it reaches the end of the file."""

    plane: int
    page: int
    length: int
    member: _Member


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield the images that a companion file describes."""
    root = ElementTree.parse(path).getroot()
    if root.find(".//{*}TiffData/{*}UUID") is None:
        raise InputError(
            f"{path} is OME-XML that names no TIFF file: give the OME-TIFF itself, or convert it "
            "to one with Bio-Formats"
        )
    with OmeSet(path, root, embedded=False) as members:
        yield members.images()


def _header(path: Path) -> Element | None:
    """Return the OME-XML of a TIFF or a companion file, if it has any."""
    with suppress(OSError, ElementTree.ParseError, tifffile.TiffFileError):
        if not _is_tiff(path):
            return ElementTree.parse(path).getroot()
        with tifffile.TiffFile(path) as tiff:
            return ElementTree.fromstring(tiff.ome_metadata or "")
    return None


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) in (b"II", b"MM")


def _uuid(root: Element | None) -> str:
    return "" if root is None else root.get("UUID", "").strip().lower()


def _member(data: Element) -> _Member:
    element = data.find("{*}UUID")
    if element is None:
        return _Member("", "")
    return _Member(
        element.get("FileName", "").replace("\\", "/"), (element.text or "").strip().lower()
    )


class OmeSet(AbstractContextManager["OmeSet"]):
    """The files that the XML in ``path`` refers to. Leaving the context closes them."""

    def __init__(self, path: Path, root: Element, *, embedded: bool) -> None:
        self.path, self.root = path, root
        self.members = {_member(data) for data in root.findall(".//{*}TiffData")}
        self.own = self._own_members() if embedded else set()
        self.found: dict[_Member, tuple[Path | None, bool]] = {}
        self.open: OrderedDict[Path, tuple[ExitStack, Any]] = OrderedDict()

    @classmethod
    def around(cls, path: Path, text: str) -> "OmeSet | None":
        """Return the set of a TIFF with this header, or None if the file stands alone."""
        try:
            root = ElementTree.fromstring(text)
        except ElementTree.ParseError:
            return None
        found = cls(path, root, embedded=True)
        if (pointer := root.find("{*}BinaryOnly")) is None:
            # tifffile knows a file for itself by the header's UUID, or without one by its name.
            known = all(
                each.uuid in {"", _uuid(root)} if _uuid(root) else each.name in {"", path.name}
                for each in found.members
            )
            return None if known and found.members == found.own else found
        master = _Member(pointer.get("MetadataFile", ""), pointer.get("UUID", "").strip().lower())
        file, _ = found._locate(master)
        if file is None:
            return None
        if (whole := _header(file)) is None or not ome_xml.images(whole):
            raise DamagedFileError(f"{file.name}, which states its axes, holds no whole OME-XML")
        found = cls(file, whole, embedded=_is_tiff(file))
        if not any(path.name == Path(m.name).name or m.uuid == _uuid(root) for m in found.members):
            raise InputError(
                f"{path} says that {file.name} describes it, but is not listed there: put the "
                "files of each data set in a folder of their own"
            )
        return found

    def _own_members(self) -> set[_Member]:
        """Return the references to the file that holds the XML, which may have been renamed."""
        named = {each for each in self.members if each.name or each.uuid}
        own = {each for each in named if each.name.lower() == self.path.name.lower()}
        same = {each for each in named if each.uuid and each.uuid == _uuid(self.root)}
        if len(same) == 1 and same != own:
            # The UUID beats the name, unless the writer gave every file the same one.
            (listed,) = same
            if not own or _uuid(_header(self.path.parent / listed.name)) != listed.uuid:
                own = same
        if not own and len(named) == 1:
            (only,) = named
            if not _uuid(self.root) or not (self.path.parent / only.name).is_file():
                own = named
        return own | (self.members - named)

    @cached_property
    def _by_uuid(self) -> dict[str, list[Path]]:
        files: dict[str, list[Path]] = {}
        for file in self.path.parent.iterdir():
            if file.suffix.lower() in _SUFFIXES and file.is_file():
                files.setdefault(_uuid(_header(file)), []).append(file)
        return files

    def _locate(self, member: _Member) -> tuple[Path | None, bool]:
        """Return a member's file, by name or else by UUID, and whether it has a strange UUID."""
        if member in self.own:
            return self.path, False
        if member not in self.found:
            places = (self.path.parent / n for n in (member.name, PurePosixPath(member.name).name))
            file = next((place for place in places if place.is_file()), None)
            uuid = "" if file is None else _uuid(_header(file))
            if member.uuid and (file is None or uuid not in {"", member.uuid}):
                renamed = self._by_uuid.get(member.uuid, [])
                if len(renamed) == 1:
                    file, uuid = renamed[0], member.uuid
            self.found[member] = file, bool(member.uuid) and uuid not in {"", member.uuid}
        return self.found[member]

    def names(self) -> set[str]:
        """Return the names of the files that are present."""
        files = [self.path.parent / member.name for member in self.members]
        if not all(file.is_file() for file in files):
            files = [file for member in self.members if (file := self._locate(member)[0])]
        return {self.path.name, *(file.name for file in files)}

    def _tiff(self, file: Path) -> Any:
        if file not in self.open:
            if len(self.open) == _MOST_OPEN:
                self.open.popitem(last=False)[1][0].close()
            with reading(file):
                holder = ExitStack()
                self.open[file] = holder, holder.enter_context(open_tiff(file))
        return self.open[file][1]

    def __exit__(self, *_: object) -> None:
        for holder, _tiff in self.open.values():
            holder.close()

    def images(self) -> list[Image]:
        """Return every image, even one whose files are absent, so that each keeps its number."""
        return [self._image(element) for element in ome_xml.images(self.root)]

    def _image(self, element: Element) -> Image:
        (pixels,) = element.findall("{*}Pixels")
        size = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in "XYZCT"}
        channels = pixels.findall("{*}Channel")
        samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
        size["C"] = max(size["C"] // samples, 1)
        order = pixels.attrib["DimensionOrder"][:1:-1]
        runs = sorted(_runs(pixels, order, [size[axis] for axis in order]))
        axes, outer = _with_modulo(self.root, element, {axis: size[axis] for axis in order})
        shape = (*outer, size["Y"], size["X"], samples)
        kind = (pixels.get("Type") or pixels.attrib["PixelType"]).lower()
        dtype = np.dtype(_TYPES.get(kind, kind))
        members = list(dict.fromkeys(run.member for run in runs))

        def read_plane(position: Shape, index: Index) -> Array:
            values = self._plane(runs, flat_position(position, outer))
            if values.shape != shape[-3:] or not np.can_cast(values.dtype, dtype):
                raise DamagedFileError(
                    f"a plane holds {values.shape[:2]} {values.dtype}, where the OME-XML states "
                    f"{shape[-3:-1]} {dtype}"
                )
            return values[index]

        return Image(
            "OME-TIFF",
            axes + ("YXS" if samples in {1, 3, 4} else "YXC"),
            shape,
            dtype,
            blockwise(shape, dtype, len(outer), read_plane),
            lambda channel: self._describe(element, members, channel),
            lambda: self._verify(members),
            element.get("Name", ""),
        )

    def _plane(self, runs: list[_Run], number: int) -> Array:
        """Return a plane with the axes y, x and sample."""
        place = bisect_right(runs, number, key=lambda run: run.plane) - 1
        run = runs[place] if place >= 0 else None
        if run is None or 0 < run.length <= number - run.plane:
            raise DamagedFileError(f"plane {number} is missing")
        if (file := self._locate(run.member)[0]) is None:
            raise InputError(
                f"{self.path} is incomplete (plane {number} is missing with its file "
                f"{run.member.name or run.member.uuid}): put that file in the same folder"
            )
        pages, wanted = self._tiff(file).pages, run.page + number - run.plane
        with reading(file):
            page: Any = pages[wanted] if wanted < len(pages) else None
            values = page_values(page, number)
        _, _, height, width, _ = page.shaped
        if page.axes.startswith("S"):
            values = np.moveaxis(values, 0, -1)
        return values.reshape(height, width, -1)

    def _files(self, members: list[_Member]) -> list[Path]:
        return [file for member in members if (file := self._locate(member)[0])]

    def _verify(self, members: list[_Member]) -> None:
        for file in self._files(members):
            with reading(file):
                require_page(self._tiff(file).pages[-1])

    def _describe(self, element: Element, members: list[_Member], channel: int) -> Metadata:
        metadata = Metadata()
        ome_xml.describe(metadata, self.root, element, channel)
        files = self._files(members)
        if files:
            state_resolution(metadata, self._tiff(files[0]).pages.first)
        if absent := [member.name for member in members if self._locate(member)[0] is None]:
            metadata.notes.append(f"{len(absent)} file(s) are missing, such as {absent[0]}.")
        if strange := [member.name for member in members if self._locate(member)[1]]:
            metadata.notes.append(
                f"{strange[0]} has another UUID than the OME-XML lists for it: it may belong to "
                "another data set."
            )
        return metadata


def _runs(pixels: Element, order: str, lengths: list[int]) -> Iterator[_Run]:
    for data in pixels.findall("{*}TiffData"):
        first = tuple(int(data.get(f"First{axis}", 0)) for axis in order)
        length = data.get("PlaneCount") or data.get("NumPlanes") or int("IFD" in data.attrib)
        # A cropped export may keep the entries of planes that it no longer has.
        if all(0 <= step < limit for step, limit in zip(first, lengths)):
            plane = flat_position(first, lengths)
            yield _Run(plane, int(data.get("IFD", 0)), int(length), _member(data))


def _with_modulo(root: Element, image: Element, size: dict[str, int]) -> tuple[str, Shape]:
    """Return the axes and lengths, parting any such as phase that is folded into Z, C or T."""
    linked = {each.get("ID") for each in image.findall(".//{*}AnnotationRef")}
    notes = [each for each in root.findall(".//{*}XMLAnnotation") if each.get("ID") in linked]
    axes, lengths = "", []
    for axis, length in size.items():
        folded = [each for note in notes for each in note.findall(f".//{{*}}ModuloAlong{axis}")]
        inner = 1
        if folded and "Start" in folded[0].attrib:
            span = float(folded[0].attrib["End"]) - float(folded[0].attrib["Start"])
            inner = round(span / float(folded[0].get("Step", 1))) + 1
        elif folded:
            inner = len(folded[0].findall("{*}Label"))
        if inner < 1 or length % inner:
            raise DamagedFileError(f"its {length} steps in {axis} are no multiple of {inner}")
        axes += axis + ("C" if folded and folded[0].get("Type") == "lambda" else "P")
        lengths += [length // inner, inner]
    return axes, tuple(lengths)
