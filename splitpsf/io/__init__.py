"""Stacks in; models, images and tables out."""

from typing import TYPE_CHECKING

from splitpsf._lazy import lazy_attributes

if TYPE_CHECKING:
    from splitpsf.io.atomic import check_outputs, staged_outputs
    from splitpsf.io.image import write_image
    from splitpsf.io.info import Stack, StackInfo
    from splitpsf.io.stack import inspect_stack, read_frames, read_stack

__all__ = [
    "Stack",
    "StackInfo",
    "check_outputs",
    "inspect_stack",
    "read_frames",
    "read_stack",
    "staged_outputs",
    "write_image",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "Stack": "info",
        "StackInfo": "info",
        "check_outputs": "atomic",
        "inspect_stack": "stack",
        "read_frames": "stack",
        "read_stack": "stack",
        "staged_outputs": "atomic",
        "write_image": "image",
    },
)
