"""Small helpers for flat, real arrays."""

import math
from typing import TypeGuard

import numpy as np

from splitpsf._checks import Array, Shape

# One number for all entries of a vector, or one for each.
Scale = float | Array

EPS = float(np.finfo(np.float64).eps)
# A sum of squares in float32 has neither overflowed nor lost digits to underflow in this range.
_SAFE_SQUARES = 1e-25, 1e35


def norm(vector: Array) -> float:
    """Return the Euclidean norm of a flat array."""
    if vector.dtype == np.float64:
        return math.sqrt(vector @ vector)
    with np.errstate(over="ignore"):
        square = float(vector @ vector)
    low, high = _SAFE_SQUARES
    # As whole numbers, zeros are quick to recognise.
    if low < square < high or not (square or vector.view(f"u{vector.itemsize}").max(initial=0)):
        return math.sqrt(square)
    return norm(vector.astype(np.float64))


def noise(size: int, *, seed: int) -> Array:
    """Return a reproducible probe with entries between −1 and 1."""
    probe = np.random.default_rng(seed).random(size)
    probe *= 2
    probe -= 1
    return probe


def varies(scale: Scale) -> TypeGuard[Array]:
    """Say whether a scale has a number for each entry."""
    return isinstance(scale, np.ndarray)


def times(vector: Array, scale: Scale) -> Array:
    """Return the product in the vector's type. At a scale of 1 that is the vector itself."""
    if not varies(scale) and scale == 1:
        return vector
    return (vector * scale).astype(vector.dtype, copy=False)


def ratio(error: float, scale: float) -> float:
    """Return a relative error, which is 0 if there is no error at all."""
    return 0.0 if not error else error / scale if scale else math.inf


def clash(first: Shape, second: Shape) -> bool:
    """Say whether two shapes cannot be views of one array, as a transposed one cannot."""
    long_first, long_second = ([n for n in shape if n > 1] for shape in (first, second))
    same_axes = len(long_first) == len(long_second)
    return math.prod(first) != math.prod(second) or (same_axes and long_first != long_second)
