"""OME-Zarr at its finest resolution, and plain Zarr arrays, in a folder or a zip file."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from itertools import product
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.io.readers import ZARR_MARKERS, ngff
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    Metadata,
    unnamed_axes,
    vendor_library,
)

Folder = Path | zipfile.Path

_BLOSC_HEADER = 16
_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield every image in the store: one, a collection, or the fields of a plate."""
    with ExitStack() as files:
        folder: Folder = path
        inside = ""
        if path.is_file():
            folder = zipfile.Path(files.enter_context(zipfile.ZipFile(path)))
            inside = _root_in_zip(path, folder.root.namelist())
        zarr = vendor_library("zarr", path)
        if path.is_file():
            store = files.enter_context(closing(zarr.storage.ZipStore(path, mode="r")))
        else:
            store = zarr.storage.LocalStore(path, read_only=True)
        root = zarr.open(store, path=inside, mode="r")
        if isinstance(root, zarr.Array):
            axes, read = unnamed_axes(path, root.shape), partial(_read, folder, root)
            metadata = cache(lambda: Metadata(notes=_absent_chunks(folder, root)))
            images = [Image("Zarr", axes, root.shape, root.dtype, read, lambda _: metadata())]
        else:
            images = list(_find_images(folder, root, inside))
        if not images:
            raise InputError(
                f"{path} holds no OME-Zarr image: give the folder of an image or an array"
            )
        yield images


def _root_in_zip(path: Path, names: list[str]) -> str:
    """Return where the store starts, since zipping a folder puts its name before every key."""
    parts = [name.rpartition("/") for name in names]
    roots = {folder for folder, _, name in parts if name in ZARR_MARKERS}
    outermost = min(roots, key=len, default=None)
    if outermost is None or any(
        outermost and not f"{r}/".startswith(f"{outermost}/") for r in roots
    ):
        raise InputError(
            f"{path} is a zip file, and not one of a single Zarr store: unpack it, and give the "
            "stack that it holds"
        )
    return outermost


def _find_images(folder: Folder, group: Any, inside: str) -> Iterator[Image]:
    attributes = dict(group.attrs)
    attributes = attributes.get("ome", attributes)
    for pyramid in attributes.get("multiscales", []):
        name = group.path.removeprefix(inside).lstrip("/") or pyramid.get("name") or ""
        array = group[pyramid["datasets"][0]["path"]]
        yield _image(folder, array, pyramid, attributes.get("omero", {}), name)
    if "multiscales" not in attributes:
        # Shorter names first puts 2 before 10.
        for name in sorted(group.group_keys(), key=lambda name: (len(name), name)):
            yield from _find_images(folder, group[name], inside)


def _image(
    folder: Folder, array: Any, pyramid: dict[str, Any], display: dict[str, Any], name: str
) -> Image:
    axes = ngff.axis_letters(pyramid, array.ndim)
    if len(axes) != array.ndim:
        raise DamagedFileError(f"it names {len(axes)} axes for an array of {array.ndim}")

    @cache
    def describe() -> Metadata:
        metadata = Metadata(notes=_absent_chunks(folder, array))
        ngff.state_sizes(metadata, pyramid, axes)
        metadata.channel_names = [each.get("label", "") for each in display.get("channels", [])]
        return metadata

    read = partial(_read, folder, array)
    return Image("OME-Zarr", axes, array.shape, array.dtype, read, lambda _: describe(), name=name)


def _read(folder: Folder, array: Any, index: Index) -> Array:
    if array.shards is None and "Blosc" in str([type(codec) for codec in array.compressors[-1:]]):
        _check_blosc_chunks(folder, array, index)
    return np.asarray(array[index])


def _check_blosc_chunks(folder: Folder, array: Any, index: Index) -> None:
    """Check each chunk against its stated length, since Blosc decodes a cut one without a word."""
    needed = [
        range(ceil(length / step)) if isinstance(key, slice) else [key // step]
        for key, length, step in zip(index, array.shape, array.chunks)
    ]
    for position in product(*needed):
        chunk = folder / array.path / array.metadata.encode_chunk_key(position)
        if chunk.exists():
            with chunk.open("rb") as stream:
                length = int.from_bytes(stream.read(_BLOSC_HEADER)[12:], "little")
                if stream.seek(0, os.SEEK_END) < max(length, _BLOSC_HEADER):
                    raise DamagedFileError(f"its chunk {chunk} is cut short")


def _absent_chunks(folder: Folder, array: Any) -> list[str]:
    """Return a note on absent files. Writers leave out blank ones, so a lost one looks the same."""
    if isinstance(folder, Path):
        start = folder / array.path
        keys = {file.relative_to(start).as_posix() for file in start.rglob("*") if file.is_file()}
    else:
        prefix = f"{array.path}/".lstrip("/")
        keys = {n.removeprefix(prefix) for n in folder.root.namelist() if n.startswith(prefix)}
    # A shard is one file, whose own index tells which of its chunks are blank.
    total = prod(ceil(n / step) for n, step in zip(array.shape, array.shards or array.chunks))
    absent = total - sum(_CHUNK_KEY.fullmatch(key) is not None for key in keys)
    if absent <= 0:
        return []
    return [
        f"{absent} of {total} {'shards' if array.shards else 'chunks'} are absent and read as "
        f"{array.fill_value}: they are blank, or the copy is incomplete."
    ]
