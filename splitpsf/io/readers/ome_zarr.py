"""OME-Zarr at its finest resolution, and plain Zarr arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.io.readers.base import (
    DamagedFileError,
    Image,
    Index,
    Metadata,
    unnamed_axes,
    vendor_library,
)

_BLOSC_HEADER = 16
_TYPES = {"time": "T", "channel": "C"}


@contextmanager
def open_images(path: Path) -> Iterator[list[Image]]:
    """Yield every image in the folder: one, a collection, or the fields of a plate."""
    zarr = vendor_library("zarr", path)
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        axes = unnamed_axes(path, root.shape)
        describe = partial(_describe, root, axes, [], [], {})
        images = [Image("Zarr", axes, root.shape, root.dtype, partial(_read, root), describe)]
    else:
        images = list(_find_images(root))
    if not images:
        raise InputError(f"{path} holds no OME-Zarr image: give the folder of an image or an array")
    yield images


def _find_images(group: Any) -> Iterator[Image]:
    attributes = dict(group.attrs)
    attributes = attributes.get("ome", attributes)
    for pyramid in attributes.get("multiscales", []):
        yield _image(group, pyramid, attributes.get("omero", {}))
    if "multiscales" not in attributes:
        # Shorter names first puts 2 before 10.
        for name in sorted(group.group_keys(), key=lambda name: (len(name), name)):
            yield from _find_images(group[name])


def _image(group: Any, pyramid: dict[str, Any], display: dict[str, Any]) -> Image:
    level = pyramid["datasets"][0]
    array = group[level["path"]]
    # Early versions name the axes by bare strings, or not at all.
    described = [
        {"name": axis} if isinstance(axis, str) else axis
        for axis in pyramid.get("axes") or "tczyx"[-array.ndim :]
    ]
    axes = "".join(
        name
        if (name := axis["name"].upper()) in {*"TCZYX"}
        else _TYPES.get(axis.get("type", ""), "Q")
        for axis in described
    )
    scales = [
        step["scale"]
        for owner in (level, pyramid)
        for step in owner.get("coordinateTransformations", [])
        if "scale" in step
    ]
    sizes = [prod(factors) for factors in zip(*scales)]
    describe = partial(_describe, array, axes, sizes, [a.get("unit") for a in described], display)
    name = group.path or pyramid.get("name") or ""
    return Image(
        "OME-Zarr", axes, array.shape, array.dtype, partial(_read, array), describe, name=name
    )


def _read(array: Any, index: Index) -> Array:
    if array.shards is None and "Blosc" in str([type(codec) for codec in array.compressors[-1:]]):
        _check_blosc_chunks(array, index)
    return np.asarray(array[index])


def _check_blosc_chunks(array: Any, index: Index) -> None:
    """Check each chunk against its stated length, since Blosc decodes a cut one without a word."""
    needed = [
        range(ceil(length / step)) if isinstance(key, slice) else [key // step]
        for key, length, step in zip(index, array.shape, array.chunks)
    ]
    for position in product(*needed):
        chunk = Path(array.store.root, array.path, array.metadata.encode_chunk_key(position))
        if chunk.exists():
            with chunk.open("rb") as stream:
                length = int.from_bytes(stream.read(_BLOSC_HEADER)[12:], "little")
            if chunk.stat().st_size < max(length, _BLOSC_HEADER):
                raise DamagedFileError(f"its chunk {chunk} is cut short")


def _describe(
    array: Any,
    axes: str,
    sizes: list[float],
    units: list[str | None],
    display: dict[str, Any],
    channel: int,
) -> Metadata:
    metadata = Metadata()
    for axis, size, unit in zip(axes, sizes, units):
        if axis in "ZYX":
            metadata.state_size(axis.lower(), size, unit, "OME-Zarr scale")
    metadata.forget_default_size()
    metadata.channel_names = [each.get("label", "") for each in display.get("channels", [])]
    # Writers leave out blank chunks, so a lost chunk cannot be told from a blank one.
    if absent := array.nchunks - array.nchunks_initialized:
        metadata.notes.append(
            f"{absent} of {array.nchunks} chunks are absent and read as {array.fill_value}: "
            "they are blank, or the copy is incomplete."
        )
    return metadata
