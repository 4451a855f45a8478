"""Total variation with a rounded tip."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from splitpsf._checks import positive_number
from splitpsf.engine import Term
from splitpsf.functionals.norms import HuberL21
from splitpsf.regularisers._common import checked

# When denoising, the best weight is about the noise, and slopes well under that are not edges.
_SHARE = 0.25


def huber_variation(
    shape: int | Iterable[int],
    weight: float,
    *,
    on: str = "x",
    spacing: ArrayLike | None = None,
    periodic: bool = False,
    threshold: float | None = None,
) -> list[Term]:
    """Return ``weight · Σ h(‖∇x‖)``, which keeps edges, and is smooth.

    h(t) is ``t²/(2 threshold)`` up to the threshold, and ``t − threshold/2`` beyond. The default,
    a quarter of the weight, suits a plain least-squares fit. For another data term, set it to the
    steepest slope that is no edge.
    """
    weight, gradient = checked(shape, weight, spacing, periodic)
    default = _SHARE * weight or 1.0
    knee = default if threshold is None else positive_number("threshold", threshold)
    return [
        Term(HuberL21(len(gradient.dims), weight, knee), {on: gradient}, name="Huber variation")
    ]
