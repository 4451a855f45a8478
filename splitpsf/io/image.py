"""Images out, as ImageJ TIFF."""

import warnings
from fractions import Fraction

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from splitpsf._checks import Array, per_axis, positive
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike, staged_outputs

_LARGEST_TERM = 2**32 - 1


def write_image(
    path: PathLike, array: ArrayLike, voxel_size: ArrayLike, *, overwrite: bool = False
) -> None:
    """Write an image atomically, as an ImageJ TIFF that carries its voxel size.

    Parameters
    ----------
    path
        The file to write.
    array
        Values with axes (x), (y, x) or (z, y, x). uint8 and uint16 are kept, and all else is
        stored as float32.
    voxel_size
        In µm: one number, one for each axis, or (z, y, x) for an array of any dimension.
    overwrite
        Whether an existing file may be replaced.
    """
    values = _storable(array)
    sizes = positive("voxel_size", voxel_size)
    if sizes.shape != (3,):
        sizes = per_axis("voxel_size", sizes, values.ndim)
    x_size, y_size = sizes[-1], sizes[-2:][0]
    metadata: dict[str, object] = {"axes": "ZYXS", "unit": "um"}
    if len(sizes) == 3:
        metadata["spacing"] = float(sizes[0])
    with staged_outputs([path], overwrite=overwrite) as (temporary,), warnings.catch_warnings():
        # Beyond 4 GB only the first plane gets a header, which is ImageJ's own way.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            temporary,
            # Without the last axis, an x of length 1 would be taken for it.
            values.reshape(*(1,) * (3 - values.ndim), *values.shape, 1),
            imagej=True,
            photometric="minisblack",
            resolution=(resolution(x_size), resolution(y_size)),
            metadata=metadata,
        )


def _storable(array: ArrayLike) -> Array:
    values = np.asarray(array)
    if not 1 <= values.ndim <= 3 or values.size == 0:
        raise InputError(f"array must have 1 to 3 axes, none empty, but has shape {values.shape}")
    if values.dtype.kind not in "buif":
        raise InputError(f"array must hold real numbers, not {values.dtype}")
    if values.dtype.kind == "u" and values.dtype.itemsize <= 2:
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    try:
        with np.errstate(over="raise", under="ignore"):
            return values.astype(np.float32, copy=False)
    except FloatingPointError:
        raise InputError("array holds values too large for float32: scale it down") from None


def resolution(size: float) -> tuple[int, int]:
    """Return pixels per µm as the ratio of two 32-bit integers that TIFF stores."""
    if not 1e-9 <= size <= 1e9:
        raise InputError(f"a TIFF cannot store a voxel_size of {size:g}: give it in µm")
    ratio = Fraction(size).limit_denominator(int(_LARGEST_TERM / max(size, 1.0)))
    return ratio.denominator, ratio.numerator
