"""A quadratic penalty on differences (Tikhonov)."""

from collections.abc import Iterable

import pyproximal
from numpy.typing import ArrayLike

from splitpsf.engine import Term
from splitpsf.errors import InputError
from splitpsf.operators.second_differences import Hessian
from splitpsf.regularisers._common import checked


def smoothness(
    shape: int | Iterable[int],
    weight: float,
    *,
    on: str = "x",
    spacing: ArrayLike | None = None,
    periodic: bool = False,
    order: int = 1,
) -> list[Term]:
    """Return ``weight/2 · Σ ‖∇x‖²``, or at ``order=2`` the same of the Hessian ``∇²x``."""
    weight, gradient = checked(shape, weight, spacing, periodic)
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order!r}")
    operator = gradient if order == 1 else Hessian(gradient)
    return [Term(pyproximal.L2(sigma=weight), {on: operator}, name="smoothness")]
