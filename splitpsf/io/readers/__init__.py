"""One reader a file format. Each has ``open_images(path)``, which yields a list of `Image`."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from splitpsf.errors import InputError
from splitpsf.io.readers.base import DamagedFileError, Image
from splitpsf.io.readers.foreign import refuse_foreign

# Reader, byte offset, and the bytes that may stand there.
_SIGNATURES = (
    ("tiff", 0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    ("npy", 0, (b"\x93NUMPY",)),
    ("nd2", 0, (b"\xda\xce\xbe\x0a",)),
    ("czi", 0, (b"ZISRAWFILE",)),
    ("lif", 0, (b"\x70\0\0\0",)),
    ("ome_zarr", 0, (b"PK\x03\x04",)),
    ("mrc", 208, (b"MAP ",)),
    ("deltavision", 96, (b"\xa0\xc0", b"\xc0\xa0")),
)
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zattrs")
# Enough for the comment that opens OME-XML, and for the first names in a container.
_HEAD_BYTES = 65_536
_OME_XML = re.compile(rb"(\xef\xbb\xbf)?\s*(?=<).*?<(\w+:)?OME[\s>]", re.DOTALL)


def open_images(path: Path) -> AbstractContextManager[list[Image]]:
    """Open a file or a folder with the reader that its content calls for."""
    return import_module(f"{__name__}.{_reader_name(path)}").open_images(path)


def _reader_name(path: Path) -> str:
    if path.is_dir():
        return "ome_zarr" if any((path / name).exists() for name in ZARR_MARKERS) else "folder"
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path")
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file: save the stack to a file first")
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty: copy or export it again")
    matches = [name for name, start, marks in _SIGNATURES if head.startswith(marks, start)]
    # An MRC file starts with its width, and a width of 112 spells Leica's signature.
    if matches[:1] == ["lif"] and head[8:9] != b"*":
        del matches[0]
    refuse_foreign(path, head, signed=bool(matches))
    if matches:
        return matches[0]
    if _OME_XML.match(head):
        return "ome_set"
    if path.suffix.lower() == ".mrc":  # Older ones have no signature.
        return "mrc"
    if path.suffix.lower() == ".nd2" and head.startswith(b"jP  ", 4):  # Older ones are JPEG 2000.
        return "nd2"
    raise InputError(
        f"{path} is not an image in a known format: give a TIFF, a folder of TIFF planes, or a "
        ".npy, ND2, CZI, LIF, DV, MRC or OME-Zarr stack"
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Keep the format libraries quiet, and turn their failures into `InputError`."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    with warnings.catch_warnings(action="ignore"), ExitStack() as restore:
        for logger in map(logging.getLogger, ("tifffile", "liffile")):
            logger.addFilter(drop)
            restore.callback(logger.removeFilter, drop)
        try:
            yield
        except InputError:
            raise
        except MemoryError as error:
            raise InputError(f"{path} is too large for the free memory: crop it") from error
        # A parser that meets damaged bytes may raise anything at all.
        except Exception as error:
            if isinstance(error, PermissionError):
                raise InputError(f"cannot read {path}: permission denied; allow reading") from error
            cause = " ".join(str(error).split())[:200]
            if not isinstance(error, DamagedFileError):
                cause = f"{type(error).__name__}: {cause}"
            raise InputError(
                f"{path} is truncated or damaged ({cause}): copy or export it again"
            ) from error
