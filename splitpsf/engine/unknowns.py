"""The unknowns that the terms name: their shapes, their type, and their places in one vector."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from pylops import LinearOperator

from splitpsf._checks import Array, Shape, finite
from splitpsf.engine.corrections import faster
from splitpsf.engine.term import Factor, Term
from splitpsf.engine.vectors import clash, noise
from splitpsf.engine.wrappers import data_arrays, holds_complex, shapes_held
from splitpsf.errors import InputError, SplitPSFWarning
from splitpsf.operators.pairs import as_complex, as_pairs

_SINGLE = np.dtype(np.float32), np.dtype(np.complex64)


class Unknowns:
    """All unknowns lie end to end in one flat, real vector. A complex entry is a real pair.

    Attributes
    ----------
    shapes, spans
        For each name, its shape and its slice of the vector.
    factors, complex_factors
        For each term, what multiplies each of its unknowns, and for which names it is complex.
    """

    def __init__(self, terms: list[Term], guess: Any, *, real: bool) -> None:
        self.factors = [{n: faster(f) for n, f in term.factors().items()} for term in terms]
        names = list(dict.fromkeys(name for each in self.factors for name in each))
        self.visible = [name for name in names if not name.startswith("_")]
        if not self.visible:
            raise InputError("every unknown is auxiliary: give one a name that starts without '_'")
        _warn_of_stray_x(terms, self.factors)
        self.guess = _named_guess(guess, names, self.visible)
        self.shapes = _shapes(terms, self.factors, self.guess, names)
        self.complex_factors = [
            {name for name, factor in each.items() if _is_complex(factor)} for each in self.factors
        ]
        self.is_complex = self._choose_complex(terms, real=real)
        self.is_single = _is_single(terms, self.factors, self.guess)
        sizes = [math.prod(self.shapes[name]) * (1 + self.is_complex) for name in names]
        ends = itertools.accumulate(sizes)
        self.spans = {name: slice(end - n, end) for name, n, end in zip(names, sizes, ends)}
        self.size = sum(sizes)

    def _choose_complex(self, terms: list[Term], *, real: bool) -> bool:
        started = any(map(np.iscomplexobj, self.guess.values()))
        # An operator that is linear over the reals alone, such as a real FFT, has a real domain.
        real = real or any(
            not getattr(factors[name], "clinear", True)
            for factors, names in zip(self.factors, self.complex_factors)
            for name in names
        )
        if real and started:
            raise InputError("start must be real, since the unknown is")
        held = any(holds_complex(term.functional) for term in terms)
        return not real and (started or held or any(self.complex_factors))

    @property
    def shape(self) -> Shape:
        """That of a lone real unknown, or else that of the flat vector."""
        lone = len(self.shapes) == 1 and not self.is_complex
        return self.shapes[self.visible[0]] if lone else (self.size,)

    def first(self, dtype: np.dtype) -> Array:
        """Return the vector to start from, which is 0 where there is no guess."""
        x = np.zeros(self.size, dtype)
        for name, array in self.guess.items():
            x[self.spans[name]] = as_pairs(array.ravel()) if self.is_complex else array.ravel()
        return x

    def unpack(self, x: Array) -> Any:
        """Return views of a vector as the user names them: a dict, or a plain array for "x"."""
        pieces = {name: x[self.spans[name]] for name in self.visible}
        arrays = {
            name: (as_complex(piece) if self.is_complex else piece).reshape(self.shapes[name])
            for name, piece in pieces.items()
        }
        return arrays["x"] if self.visible == ["x"] else arrays


def _warn_of_stray_x(terms: list[Term], factors: list[dict[str, Factor]]) -> None:
    """A term that was meant for a named unknown, but names none, makes an ``"x"`` of its own."""
    names = [{name for name in each if not name.startswith("_")} for each in factors]
    named = sorted(set().union(*names) - {"x"})
    on_x = [(term, each) for term, each in zip(terms, names) if "x" in each]
    tied = any(len(each) > 1 or data_arrays(term.functional) for term, each in on_x)
    if named and on_x and not tied:
        warnings.warn(
            f"terms act on an unknown 'x' with no data, and no term in common with {named}. "
            "If they were meant for one of those, name it: Term(f, {name: A}), or on=name",
            SplitPSFWarning,
            stacklevel=5,
        )


def _named_guess(guess: Any, names: list[str], visible: list[str]) -> dict[str, Array]:
    if guess is None:
        return {}
    if not isinstance(guess, Mapping):
        if len(visible) > 1:
            raise InputError(f"start must be a dict with an array for any of {visible}")
        guess = {visible[0]: guess}
    if strangers := [name for name in guess if name not in names]:
        raise InputError(f"start names {strangers}, but the terms' unknowns are {names}")
    arrays = {}
    for name, given in guess.items():
        try:
            array = np.asarray(given)
        except ValueError as error:
            raise InputError("start must be a regular array of numbers") from error
        checked = finite("start", np.abs(array) if np.iscomplexobj(array) else array)
        arrays[name] = array if array.dtype.kind in "fc" else checked
    return arrays


def _is_complex(factor: Factor) -> bool:
    """Say whether a factor is complex. An operator's ``dtype`` may hide that it is."""
    if not isinstance(factor, LinearOperator):
        return isinstance(factor, complex)
    if np.dtype(factor.dtype).kind == "c":
        return True
    if factor.explicit or type(factor).__module__.startswith("splitpsf"):
        return np.iscomplexobj(getattr(factor, "A", 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.iscomplexobj(factor.matvec(noise(factor.shape[1], seed=2)))


def _shapes(
    terms: list[Term], factors: list[dict[str, Factor]], guess: dict[str, Array], names: list[str]
) -> dict[str, Shape]:
    """Take each shape from the operators and the start, or else from what is added to it."""
    firm: dict[str, dict[str, Shape]] = {name: {} for name in names}
    hints: dict[str, list[Shape]] = {name: [] for name in names}
    for number, (term, each) in enumerate(zip(terms, factors)):
        operators = {name: f for name, f in each.items() if isinstance(f, LinearOperator)}
        images = [tuple(map(int, operator.dimsd)) for operator in operators.values()]
        for name in each:
            if name in operators:
                dims = tuple(map(int, operators[name].dims))
                firm[name][f"the operator of terms[{number}]"] = dims
            else:
                hints[name] += images + shapes_held(term.functional)
    for name, array in guess.items():
        firm[name]["start"] = array.shape
    shapes: dict[str, Shape] = {}
    # Unknowns that are added as they are have one shape, and each round passes it on by a term.
    for _ in names:
        shapes = {n: _agreed(n, firm[n], hints[n]) for n in names if firm[n] or hints[n]}
        for each in factors:
            added = [name for name, f in each.items() if not isinstance(f, LinearOperator)]
            for name in added:
                hints[name] += [shapes[other] for other in added if other in shapes]
    for name in names:
        if name not in shapes:
            start = "np.zeros(shape)" if len(names) == 1 else f"{{{name!r}: np.zeros(shape)}}"
            raise InputError(f"no term tells the shape of the unknown {name!r}: pass start={start}")
    return shapes


def _agreed(name: str, firm: dict[str, Shape], hints: list[Shape]) -> Shape:
    if not firm:
        return max(hints, key=lambda shape: (math.prod(shape), len(shape)))
    first, shape = max(firm.items(), key=lambda item: len(item[1]) > 1)
    for other, dims in firm.items():
        if clash(shape, dims):
            raise InputError(
                f"the unknown {name!r} has shape {shape} for {first}, but {dims} for {other}"
            )
    if len(shape) == 1:
        return next((dims for dims in hints if len(dims) > 1 and not clash(dims, shape)), shape)
    return shape


def _is_single(
    terms: list[Term], factors: list[dict[str, Factor]], guess: dict[str, Array]
) -> bool:
    """Say whether the user's arrays ask for single precision."""
    operators = [f for each in factors for f in each.values() if isinstance(f, LinearOperator)]
    if operators and all(operator.dtype in _SINGLE for operator in operators):
        return True
    arrays = [array for term in terms for array in data_arrays(term.functional)]
    kinds = {array.dtype for array in arrays if array.dtype.kind in "fc"}
    kinds |= {np.dtype(operator.dtype) for operator in operators if operator.explicit}
    kinds = kinds or {array.dtype for array in guess.values()}
    return bool(kinds) and kinds <= set(_SINGLE)
