"""One term of an objective, as the user states it."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

from pylops import LinearOperator
from pyproximal import ProxOperator

from splitpsf._checks import positive_number
from splitpsf.errors import InputError
from splitpsf.operators import Structure


@dataclass(frozen=True, eq=False)
class Term:
    """The function ``x ↦ functional(operator @ x)``.

    Attributes
    ----------
    functional
        Any PyProximal functional with a correct prox.
    operator
        Any real PyLops operator. None is the identity.
    structure
        The basis that diagonalises the operator, if you know it. The engine probes for one anyway.
    step
        Fixes this term's step (the prox's ``tau``). Only a denoiser should need it.
    name
        What messages call the term.
    """

    functional: ProxOperator
    operator: LinearOperator | None = None
    _: KW_ONLY
    structure: Structure | None = None
    step: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.functional, ProxOperator):
            raise InputError(
                "functional must be a pyproximal.ProxOperator, not "
                f"{type(self.functional).__name__}: it comes before the operator, and "
                "splitpsf.Prox wraps a plain function"
            )
        if not isinstance(self.operator, LinearOperator | None):
            raise InputError(
                f"operator must be a pylops.LinearOperator, not {type(self.operator).__name__}: "
                "pylops.MatrixMult wraps a matrix"
            )
        if self.step is not None:
            positive_number("step", self.step)


def checked_terms(terms: Iterable[Term]) -> list[Term]:
    """Return the terms as a list that is not empty."""
    stated = list(terms) if isinstance(terms, Iterable) else []
    if not stated or not all(isinstance(term, Term) for term in stated):
        raise InputError("terms must be a list of at least one Term(functional, operator)")
    return stated
