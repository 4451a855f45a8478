"""Argument checks whose errors name the argument."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from splitpsf.errors import InputError

Array = NDArray[Any]
Shape = tuple[int, ...]


def real_array(name: str, value: ArrayLike, *, booleans: bool = False) -> Array:
    """Return ``value`` as an array of real numbers, in its own type and not copied. NaN passes."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be a regular array of numbers") from error
    if array.dtype.kind not in ("buif" if booleans else "uif"):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def boolean_mask(mask: ArrayLike) -> Array:
    """Return ``mask`` as an array, if it is boolean."""
    flags = np.asarray(mask)
    if flags.dtype != bool:
        raise InputError(f"mask must be boolean (True where to ignore), not {flags.dtype}")
    return flags


def finite(name: str, value: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return ``value`` as an array of real, finite numbers."""
    if np.iscomplexobj(value if isinstance(value, np.ndarray) else 0):
        raise InputError(f"{name} must be real, not complex")
    try:
        array = np.asarray(value, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a regular array of numbers") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def non_negative(name: str, value: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return ``value`` as a finite array with no negative entry."""
    array = finite(name, value, dtype)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, but holds {array.min():g}")
    return array


def positive(name: str, value: ArrayLike) -> Array:
    """Return ``value`` as a finite array of entries above zero."""
    array = finite(name, value)
    if (array <= 0).any():
        raise InputError(f"{name} must be positive, but holds {array.min():g}")
    return array


def positive_number(name: str, value: float) -> float:
    """Return ``value`` as one float above zero."""
    array = positive(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def whole_number(name: str, value: int, minimum: int = 1) -> int:
    """Return ``value`` as an int of at least ``minimum``."""
    if not isinstance(value, Integral) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def per_axis(name: str, value: Array, ndim: int) -> Array:
    """Return one entry for each axis, repeating a single number."""
    if value.shape not in {(), (ndim,)}:
        raise InputError(f"{name} needs one value, or one for each of {ndim} axes: got {value}")
    return np.broadcast_to(value, (ndim,)).copy()


def broadcast(name: str, value: Array, shape: Shape) -> Array:
    """Return a read-only view of ``value`` with the given shape."""
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise InputError(f"{name} has shape {value.shape}, which does not fit {shape}") from None


def grid_shape(shape: int | Iterable[int], name: str = "shape") -> Shape:
    """Return the shape of a grid of one to three axes."""
    lengths = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not 1 <= len(lengths) <= 3:
        raise InputError(f"{name} must have 1 to 3 axes, not {len(lengths)}")
    return tuple(whole_number(f"each length of {name}", length) for length in lengths)


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    options = list(choices)
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def float_type(dtype: DTypeLike) -> np.dtype[Any]:
    """Return ``dtype`` if it is float32 or float64."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def working_type(array: ArrayLike) -> np.dtype[Any]:
    """Return float32 for float32 data, and float64 for anything else."""
    return np.dtype(np.float32 if getattr(array, "dtype", None) == np.float32 else np.float64)
