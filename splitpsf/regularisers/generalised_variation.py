"""Total generalised variation of second order (Bredies, Kunisch and Pock 2010)."""

import itertools
from collections.abc import Iterable

import pyproximal
from numpy.typing import ArrayLike

from splitpsf._checks import positive_number
from splitpsf.engine import Term
from splitpsf.operators.second_differences import Strain
from splitpsf.regularisers._common import checked

# Two of these penalties on one unknown must not share their field.
_NUMBERS = itertools.count()


def generalised_variation(
    shape: int | Iterable[int],
    weight: float,
    *,
    on: str = "x",
    spacing: ArrayLike | None = None,
    periodic: bool = False,
    ratio: float = 2.0,
) -> list[Term]:
    """Return ``weight · min over v of Σ ‖∇x − v‖ + ratio ‖E v‖``, which keeps edges and slopes.

    E is the symmetrised gradient, and ``ratio`` is a length in the units of ``spacing``. Unless
    ``periodic``, a plane costs nothing, but no one basis serves x and v, so no x-step is exact.
    """
    weight, gradient = checked(shape, weight, spacing, periodic)
    field, strain = f"_slope{next(_NUMBERS)}", Strain(gradient)
    jumps = pyproximal.L21(len(gradient.dims), weight)
    bends = pyproximal.L21(strain.dimsd[0], weight * positive_number("ratio", ratio))
    return [
        Term(jumps, {on: gradient, field: -1}, name="generalised variation: jumps"),
        Term(bends, {field: strain}, name="generalised variation: bends"),
    ]
