"""Complex arrays as real ones that alternate real and imaginary parts."""

import numpy as np

from splitpsf._checks import Array


def as_pairs(array: Array) -> Array:
    """Return an array as complex numbers in real pairs, which doubles its last axis."""
    kind = np.result_type(array, np.complex64)
    return np.ascontiguousarray(array, kind).view(np.finfo(kind).dtype)


def as_complex(pairs: Array) -> Array:
    """Undo ``as_pairs``."""
    return np.ascontiguousarray(pairs).view(np.result_type(pairs, np.complex64))
