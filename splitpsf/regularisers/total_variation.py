"""Total variation (Rudin, Osher and Fatemi 1992)."""

from collections.abc import Iterable

import pyproximal
from numpy.typing import ArrayLike

from splitpsf.engine import Term
from splitpsf.regularisers._common import checked


def total_variation(
    shape: int | Iterable[int],
    weight: float,
    *,
    on: str = "x",
    spacing: ArrayLike | None = None,
    periodic: bool = False,
) -> list[Term]:
    """Return ``weight · Σ ‖∇x‖``, which keeps edges, and makes stairs of slopes."""
    weight, gradient = checked(shape, weight, spacing, periodic)
    return [
        Term(pyproximal.L21(len(gradient.dims), weight), {on: gradient}, name="total variation")
    ]
