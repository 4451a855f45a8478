"""Stacks in; models, images and tables out."""

from typing import TYPE_CHECKING

from splitpsf._lazy import lazy_attributes

if TYPE_CHECKING:
    from splitpsf.io.atomic import check_outputs, staged_outputs
    from splitpsf.io.image import write_image

__all__ = ["check_outputs", "staged_outputs", "write_image"]

__getattr__ = lazy_attributes(
    __name__,
    {
        "check_outputs": "atomic",
        "staged_outputs": "atomic",
        "write_image": "image",
    },
)
