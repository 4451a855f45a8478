"""A list of terms, checked against each other."""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyproximal
import scipy.sparse

from splitpsf._checks import Array, float_type
from splitpsf.engine import matrices
from splitpsf.engine.coupling import Coupling, find_coupling
from splitpsf.engine.part import Part
from splitpsf.engine.probe import couples_blocks, diagonalise, is_entrywise
from splitpsf.engine.scaling import equilibrate, null_space
from splitpsf.engine.state import State
from splitpsf.engine.term import Term
from splitpsf.engine.unknowns import Unknowns
from splitpsf.engine.vectors import Scale, norm, times, varies
from splitpsf.engine.wrappers import data_arrays
from splitpsf.errors import InputError

# Float32 cannot resolve residuals much under this.
_SINGLE_TOLERANCE = 1e-5
# With its step cut to this share, a prox is the projection on the functional's domain.
_VANISHING = 1e-12
# A constraint counts as met within this many tolerances of its argument's size. Where that size
# vanishes, a share of what the operator could make of x takes its place.
_SLACK, _SMALLEST_IMAGE = 10, 1e-3


class Problem:
    """The problem of minimising ``Σ fᵢ(Aᵢ x)``, as a scheme sees it.

    Attributes
    ----------
    parts
        One for each split, with ``forward``, ``adjoint``, ``prox`` and ``norm``. Unless the scheme
        is ``fully_split``, box constraints share the part of an elementwise term.
    shape, size, dtype
        Those of the unknown. Several unknowns, or complex ones, make one flat, real vector.
    """

    def __init__(
        self, terms: list[Term], *, tol: float, guess: Any, fully_split: bool, real: bool = False
    ) -> None:
        self.tol, self.unknowns = tol, Unknowns(terms, guess, real=real)
        self.shape, self.size = self.unknowns.shape, self.unknowns.size
        self.result_dtype = float_type(np.float32 if self.unknowns.is_single else np.float64)
        self.dtype = self.result_dtype if tol >= _SINGLE_TOLERANCE else float_type(np.float64)
        self.parts = [Part(term, n, self.unknowns, self.dtype) for n, term in enumerate(terms)]
        self._bounds: list[tuple[slice, Array, Array]] = []
        for span in self.unknowns.spans.values():
            self._gather_boxes(span, merge=not fully_split)
        self.matched = all(part.matched for part in self.parts)
        self.compiled = all(part.large for part in self.parts)
        self.columns: Scale = 1.0
        self._find_structure()
        if any(map(varies, (self.columns, *(part.rows for part in self.parts)))):
            self.use_double()

    def _gather_boxes(self, span: slice, *, merge: bool) -> None:
        parts = [part for part in self.parts if part.span == span]
        if not (boxes := {part: part.box for part in parts if part.box is not None}):
            return
        lowers, uppers = zip(*boxes.values())
        lower, upper = reduce(np.maximum, lowers), reduce(np.minimum, uppers)
        if not np.all(lower <= upper):
            names = " and ".join(part.name for part in boxes)
            raise InputError(f"{names}: no x lies between the lower and upper bounds")
        self._bounds.append((span, lower, upper))
        if merge:
            hosts = [part for part in parts if part.accepts_bounds and part not in boxes]
            host = min(hosts or boxes, key=lambda part: bool(part.functional.hasgrad))
            host.add_bounds(lower, upper)
            self.parts = [part for part in self.parts if part is host or part not in boxes]

    def _find_structure(self) -> None:
        """Find a basis for an exact x-step, and equilibrate as far as that basis allows."""
        self.diagonalisation, unknowns = None, self.unknowns
        self.coupling: Coupling | None = None
        if self.matched and len(unknowns.shapes) == 1:
            [shape] = unknowns.shapes.values()
            self.diagonalisation = diagonalise(self.parts, shape, paired=unknowns.is_complex)
        elif self.matched:
            self.coupling = find_coupling(self.parts, unknowns)
        self.entrywise = False
        if self.diagonalisation is not None:
            basis, structures = self.diagonalisation
            self.entrywise = basis.name == "diagonal" and not any(map(couples_blocks, structures))
        if self.diagonalisation is None and self.coupling is None:
            self._find_matrices()
        else:
            for part in self.parts:
                if not (self.entrywise and is_entrywise(part)):
                    part.groups = None
        if self.coupling is not None:
            self.columns = self.coupling.columns()
            for part in self.parts:
                part.set_rows(1.0, self.columns)
        elif self.diagonalisation is None or self.entrywise:
            self.columns = equilibrate(self.parts, self.size)

    def _find_matrices(self) -> None:
        small = matrices.worth_probing(sum(part.size for part in self.parts), self.size)
        for part in self.parts:
            if part.span is not None:
                part.matrix = scipy.sparse.eye_array(
                    part.size, self.size, k=part.span.start
                ).tocsr()
            elif part.matched:
                part.matrix = matrices.held_matrix(part.operator)
                if part.matrix is None and small:
                    part.find_matrix()

    def use_double(self) -> None:
        """Iterate in float64 from now on."""
        self.dtype = float_type(np.float64)
        for part in self.parts:
            part.set_precision(self.dtype)

    @cached_property
    def convex(self) -> bool:
        """Whether all terms are convex, as far as their classes or some probes tell."""
        return all(part.convex for part in self.parts)

    @cached_property
    def null_space(self) -> Array:
        """Orthonormal rows that span what no term's matrix sees of ``x / columns``."""
        return null_space(self.parts, self.size, self.columns)

    def size_of(self, x: Array) -> float:
        """Return the norm of x, with each entry in the units of its column."""
        return norm(times(x, 1 / self.columns))

    def solution(self, state: State) -> Array:
        """Return the best flat estimate in a state: feasible, and sparse if a prox makes it so."""
        pieces = []
        for span in self.unknowns.spans.values():
            direct = [
                (part.constrained, number)
                for number, part in enumerate(self.parts)
                if part.span == span and (part.constrained or _sparsifies(part))
            ]
            piece = (
                state.splits[max(direct, key=lambda pair: pair[0])[1]] if direct else state.x[span]
            )
            for bounded, lower, upper in self._bounds:
                if bounded == span:
                    piece = np.clip(piece, lower, upper)
            pieces.append(piece)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def values(self, x: Array, state: State) -> list[float]:
        """Return each term's value at ``x``, forgiving infeasibility within the tolerance."""
        return [
            self.value(number, part.forward(x), x, state) for number, part in enumerate(self.parts)
        ]

    def value(self, number: int, image: Array, x: Array, state: State) -> float:
        """Return one part's value, given its image of ``x``."""
        part = self.parts[number]
        value = part.value(image)
        # The solution is already clipped to the bounds that a part has taken in.
        if (part.constrained and part.bounds is None) or value == math.inf:
            outside = part.prox(image, state.steps[number] * _VANISHING) - image
            slack = _SLACK * max(self.tol, float(np.finfo(self.dtype).eps))
            size = max(part.size_of(image), _SMALLEST_IMAGE * part.gain * self.size_of(x))
            if part.size_of(outside) > slack * size:
                return math.inf
        return part.value(state.splits[number]) if value == math.inf else value


def _sparsifies(part: Part) -> bool:
    return (not part.functional.hasgrad and not data_arrays(part.functional)) or (
        isinstance(part.functional, pyproximal.L1) and part.functional.g is None
    )
