"""One term of an objective, as the user states it."""

import cmath
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Complex, Real
from typing import Any, TypeAlias

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg
from pylops import LinearOperator
from pyproximal import ProxOperator

from splitpsf._checks import positive_number
from splitpsf.errors import InputError
from splitpsf.operators import Structure
from splitpsf.operators.matrix import Matrix

# What multiplies an unknown: an operator, or a multiple of the identity.
Factor: TypeAlias = LinearOperator | complex


@dataclass(frozen=True, eq=False)
class Term:
    """The function ``x ↦ functional(operator @ x)``.

    Attributes
    ----------
    functional
        Any PyProximal functional with a correct prox, or with a gradient alone.
    operator
        A PyLops or SciPy linear operator, a NumPy array, a SciPy sparse matrix, or a number for
        that multiple of the identity. None is the identity. These act on the unknown ``"x"``. A
        mapping from names of unknowns to any of them sums their images, and a bare name is the
        identity on that unknown.
    structure
        The basis that diagonalises the operator, if you know it. The engine probes for one anyway.
    step
        Fixes this term's step (the prox's ``tau``). Only a denoiser should need it.
    name
        What messages call the term.
    approximate_adjoint
        Accept an adjoint that is only close to the true one, up to a factor, as many
        back-projectors are. On all but small problems the answer is then the point at which the
        terms balance under that adjoint, which is as near the optimum as the pair is matched.
    """

    functional: ProxOperator
    operator: Any = None
    _: KW_ONLY
    structure: Structure | None = None
    step: float | None = None
    name: str | None = None
    approximate_adjoint: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.functional, ProxOperator):
            raise InputError(
                "functional must be a pyproximal.ProxOperator, not "
                f"{type(self.functional).__name__}: it comes before the operator, and "
                "splitpsf.Prox or splitpsf.Smooth wraps plain functions"
            )
        self.factors()
        if self.step is not None:
            positive_number("step", self.step)

    def factors(self) -> dict[str, Factor]:
        """Return what multiplies each of this term's unknowns."""
        given = self.operator
        if isinstance(given, str):
            given = {given: 1}
        elif not isinstance(given, Mapping):
            given = {"x": given}
        if not given or not all(isinstance(name, str) and name for name in given):
            raise InputError(f"operator must map names of unknowns to operators, not {list(given)}")
        return {name: _factor(each) for name, each in given.items()}


def _factor(given: object) -> Factor:
    if given is None:
        return 1.0
    if isinstance(given, LinearOperator):
        return given
    if isinstance(given, Complex) and cmath.isfinite(given):
        return float(given) if isinstance(given, Real) else complex(given)
    if isinstance(given, np.ndarray) or scipy.sparse.issparse(given):
        return Matrix(given)
    if isinstance(given, scipy.sparse.linalg.LinearOperator):
        rows, columns = map(int, given.shape)
        kind = given.dtype if given.dtype.kind in "fc" else np.dtype(float)
        return pylops.FunctionOperator(given.matvec, given.rmatvec, rows, columns, dtype=kind)
    raise InputError(
        "operator must be a PyLops or SciPy linear operator, a NumPy array, a SciPy sparse matrix "
        f"or a finite number, not {type(given).__name__}"
    )


def checked_terms(terms: Iterable[Term]) -> list[Term]:
    """Return the terms as a list that is not empty."""
    stated = list(terms) if isinstance(terms, Iterable) else []
    for number, term in enumerate(stated):
        if isinstance(term, list | tuple) and term and isinstance(term[0], Term):
            raise InputError(f"terms[{number}] is itself a list of terms: put a * before it")
    if not stated or not all(isinstance(term, Term) for term in stated):
        raise InputError("terms must be a list of at least one Term(functional, operator)")
    return stated
