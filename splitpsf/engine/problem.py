"""A list of terms, checked against each other."""

import math
from functools import reduce

import numpy as np
import pyproximal

from splitpsf._checks import Array, Shape, float_type
from splitpsf.engine.part import Part, clash, norm
from splitpsf.engine.probe import diagonalise
from splitpsf.engine.state import State
from splitpsf.engine.term import Term
from splitpsf.engine.wrappers import data_arrays
from splitpsf.errors import InputError

# Float32 cannot resolve residuals much under this.
_SINGLE_TOLERANCE = 1e-5


class Problem:
    """The problem of minimising ``Σ fᵢ(Aᵢ x)``, as a scheme sees it.

    Attributes
    ----------
    parts
        One for each split, with ``forward``, ``adjoint``, ``prox`` and ``norm``. Unless the scheme
        is ``fully_split``, box constraints share the part of an elementwise term.
    shape, size, dtype
        Those of the unknown.
    """

    def __init__(
        self, terms: list[Term], *, tol: float, guess: Array | None, fully_split: bool
    ) -> None:
        self.tol = tol
        self.shape = _unknown_shape(terms, guess)
        self.size = math.prod(self.shape)
        self.result_dtype = float_type(np.float32 if _is_single(terms, guess) else np.float64)
        self.dtype = self.result_dtype if tol >= _SINGLE_TOLERANCE else float_type(np.float64)
        self.parts = [Part(term, n, self.shape, self.dtype) for n, term in enumerate(terms)]
        self._bounds = self._intersect_boxes()
        if self._bounds is not None and not fully_split:
            boxes = [part for part in self.parts if part.box is not None]
            hosts = [part for part in self.parts if part.accepts_bounds and part not in boxes]
            host = min(hosts or boxes, key=lambda part: bool(part.functional.hasgrad))
            host.add_bounds(*self._bounds)
            self.parts = [part for part in self.parts if part is host or part not in boxes]
        self.diagonalisation = diagonalise(self.parts, self.shape)

    def solution(self, state: State) -> Array:
        """Return the best flat estimate in a state: feasible, and sparse if a prox makes it so."""
        direct = [
            (part.constrained, split)
            for part, split in zip(self.parts, state.splits)
            if part.operator is None and (part.constrained or _sparsifies(part))
        ]
        x = max(direct, key=lambda pair: pair[0])[1] if direct else state.x
        return x if self._bounds is None else np.clip(x, *self._bounds)

    def values(self, x: Array, state: State) -> list[float]:
        """Return each term's value at ``x``, forgiving infeasibility within the tolerance."""
        values = []
        for part, step, split in zip(self.parts, state.steps, state.splits):
            image = part.forward(x)
            value = part.value(image)
            # The solution is already clipped to the bounds that a part has taken in.
            if (part.constrained and part.bounds is None) or value == np.inf:
                # With a vanishing step, a prox is the projection onto the functional's domain.
                nearest = part.prox(image, step * 1e-12)
                slack = 10 * max(self.tol, float(np.finfo(self.dtype).eps))
                if norm(nearest - image) > slack * max(norm(image), 1e-3 * part.norm * norm(x)):
                    value = np.inf
                elif value == np.inf:
                    value = part.value(split)
            values.append(value)
        return values

    def _intersect_boxes(self) -> tuple[Array, Array] | None:
        boxes = {part.name: box for part in self.parts if (box := part.box) is not None}
        if not boxes:
            return None
        lowers, uppers = zip(*boxes.values())
        lower, upper = reduce(np.maximum, lowers), reduce(np.minimum, uppers)
        if not np.all(lower <= upper):
            raise InputError(f"{' and '.join(boxes)}: no x lies between the lower and upper bounds")
        return lower, upper


def _sparsifies(part: Part) -> bool:
    return (not part.functional.hasgrad and not data_arrays(part.functional)) or (
        isinstance(part.functional, pyproximal.L1) and part.functional.g is None
    )


def _unknown_shape(terms: list[Term], guess: Array | None) -> Shape:
    shapes = {
        f"the operator of terms[{number}]": tuple(map(int, term.operator.dims))
        for number, term in enumerate(terms)
        if term.operator is not None
    }
    if guess is not None:
        shapes["start"] = guess.shape
    held = [
        array.shape
        for term in terms
        if term.operator is None and getattr(term.functional, "Op", None) is None
        for array in data_arrays(term.functional)
    ]
    held += [
        tuple(inner.dims)
        for term in terms
        if term.operator is None and (inner := getattr(term.functional, "Op", None)) is not None
    ]
    if not shapes and not held:
        raise InputError("no term tells the shape of the unknown: pass start=np.zeros(shape)")
    if not shapes:
        return max(held, key=lambda shape: (math.prod(shape), len(shape)))
    first, shape = max(shapes.items(), key=lambda item: len(item[1]) > 1)
    for other, dims in shapes.items():
        if clash(shape, dims):
            raise InputError(f"the unknown has shape {shape} for {first}, but {dims} for {other}")
    if len(shape) == 1:
        return next((dims for dims in held if len(dims) > 1 and not clash(dims, shape)), shape)
    return shape


def _is_single(terms: list[Term], guess: Array | None) -> bool:
    """Say whether the user's arrays ask for float32."""
    operators = [term.operator for term in terms if term.operator is not None]
    if operators and all(operator.dtype == np.float32 for operator in operators):
        return True
    arrays = [array for term in terms for array in data_arrays(term.functional)]
    kinds = {array.dtype for array in arrays if array.dtype.kind == "f"}
    kinds |= {np.dtype(operator.dtype) for operator in operators if operator.explicit}
    if not kinds and guess is not None:
        kinds = {guess.dtype}
    return kinds == {np.dtype(np.float32)}
