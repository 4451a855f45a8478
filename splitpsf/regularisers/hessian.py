"""The norm of the Hessian (Lysaker, Lundervold and Tai 2003)."""

from collections.abc import Iterable

import pyproximal
from numpy.typing import ArrayLike

from splitpsf.engine import Term
from splitpsf.operators.second_differences import Hessian
from splitpsf.regularisers._common import checked


def hessian(
    shape: int | Iterable[int],
    weight: float,
    *,
    on: str = "x",
    spacing: ArrayLike | None = None,
    periodic: bool = False,
) -> list[Term]:
    """Return ``weight · Σ ‖∇²x‖``, in the Frobenius norm, which keeps slopes and ridges.

    At a reflexive edge a slope meets its mirror image, and so counts as a bend.
    """
    weight, gradient = checked(shape, weight, spacing, periodic)
    bends = Hessian(gradient)
    return [Term(pyproximal.L21(bends.dimsd[0], weight), {on: bends}, name="Hessian")]
