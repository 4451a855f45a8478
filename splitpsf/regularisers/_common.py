"""The arguments that all regularisers share."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from splitpsf._checks import non_negative
from splitpsf.errors import InputError
from splitpsf.operators import Differences


def checked(
    shape: int | Iterable[int], weight: float, spacing: ArrayLike | None, periodic: bool
) -> tuple[float, Differences]:
    """Return the weight as a float, and the gradient on this grid."""
    if (array := non_negative("weight", weight)).ndim:
        raise InputError(f"weight must be one number, not an array of shape {array.shape}")
    gradient = Differences(shape, spacing=1.0 if spacing is None else spacing, periodic=periodic)
    return float(array), gradient
