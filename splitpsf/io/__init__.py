"""Stacks in; models, images and tables out."""

from typing import TYPE_CHECKING

from splitpsf._lazy import lazy_attributes

if TYPE_CHECKING:
    from splitpsf.io.image import write_image
    from splitpsf.io.info import Stack, StackInfo
    from splitpsf.io.model import PSFFile, read_psf, write_psf
    from splitpsf.io.stack import inspect_stack, read_frames, read_stack
    from splitpsf.io.tables import write_localisations

__all__ = [
    "PSFFile",
    "Stack",
    "StackInfo",
    "inspect_stack",
    "read_frames",
    "read_psf",
    "read_stack",
    "write_image",
    "write_localisations",
    "write_psf",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "PSFFile": "model",
        "Stack": "info",
        "StackInfo": "info",
        "inspect_stack": "stack",
        "read_frames": "stack",
        "read_psf": "model",
        "read_stack": "stack",
        "write_image": "image",
        "write_localisations": "tables",
        "write_psf": "model",
    },
)
