"""Operator splitting for inverse problems, and PSF calibration from bead stacks."""

from typing import TYPE_CHECKING

from splitpsf._lazy import lazy_attributes

if TYPE_CHECKING:
    from splitpsf.engine import Term, solve
    from splitpsf.functionals import Poisson, Prox, Smooth

__all__ = ["Poisson", "Prox", "Smooth", "Term", "solve"]
__version__ = "0.2.0"
__getattr__ = lazy_attributes(
    __name__,
    dict.fromkeys(("Poisson", "Prox", "Smooth"), "functionals")
    | dict.fromkeys(("Term", "solve"), "engine")
    | {name: name for name in ("engine", "functionals", "io", "operators", "optics", "problems")}
    | {name: name for name in ("regularisers", "testing")},
)
