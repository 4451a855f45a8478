"""Microscope formats that are not read, so that the refusal can name them."""

import shlex
from pathlib import Path

from splitpsf.errors import InputError

_OLE, _HDF5 = b"\xd0\xcf\x11\xe0", b"\x89HDF"
# Name, suffixes, the bytes at the start, and those that follow somewhere.
_FORMATS = (
    ("Olympus OIR", (".oir", ".poir", ".mpoir"), b"OLYMPUSRAWFORMAT", b""),
    ("Olympus OIB", (".oib",), _OLE, "OibInfo".encode("utf-16-le")),
    ("Olympus OIF", (".oif",), b"\xff\xfe[\0", "Acquisition Parameters".encode("utf-16-le")),
    ("Olympus VSI", (".vsi", ".ets"), b"SIS\0", b"ETS\0"),
    ("Imaris", (".ims",), _HDF5, b"Imaris"),
    ("ICS", (".ics", ".ids"), b"\t", b"ics_version"),
)
# These start like a TIFF, in which a reader finds only previews, or like a zipped Zarr.
_DISGUISED = {".vsi", ".ims", ".poir", ".mpoir"}


def refuse_foreign(path: Path, head: bytes, *, signed: bool) -> None:
    """Name such a file, and say how to convert it. ``signed``: it starts as a known format does."""
    suffix = path.suffix.lower()
    if signed and suffix not in _DISGUISED:
        return
    for name, suffixes, start, mark in _FORMATS:
        if suffix in suffixes or (head.startswith(start) and mark in head):
            command = shlex.join(["bfconvert", path.name, f"{path.stem}.ome.tif"])
            raise InputError(
                f"{path} is an {name} file, which splitpsf does not read: convert it to OME-TIFF "
                f"with Bio-Formats, in Fiji (Plugins > Bio-Formats) or by  {command}"
            )
