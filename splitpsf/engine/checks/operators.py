"""Check an operator's linearity, adjoint and declared structure."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal
from pylops import LinearOperator

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.term import Term
from splitpsf.errors import InputError, SplitPSFWarning
from splitpsf.operators import Structure

# The relative error that rounding can explain in single precision, and in any other. They are the
# engine's own bounds.
_SINGLE_PRECISION, _PRECISION = 5e-5, 1e-6
# A clip or a threshold may show only at some of these sizes.
_SIZES = 1.0, 1e-4, 1e4


def check_operator(operator: Any, *, structure: Structure | None = None, seed: int = 0) -> None:
    """Check that an operator is linear, has the right adjoint, and leaves its input as it is.

    Parameters
    ----------
    operator
        A PyLops or SciPy linear operator, or a matrix.
    structure
        A claim to verify. By default it is the operator's attribute ``structure``, if any.
    """
    term = Term(pyproximal.L2(), operator, structure=structure)
    if not isinstance(a := term.factors().get("x"), LinearOperator):
        raise InputError(f"operator must be a linear operator or a matrix, not {operator!r}")
    name, random = type(operator).__name__.strip("_"), np.random.default_rng(seed)
    within = _SINGLE_PRECISION if a.dtype in (np.float32, np.complex64) else _PRECISION
    forward = _guarded(a.matvec, f"{name}: its product")
    adjoint = _guarded(a.rmatvec, f"{name}: its adjoint")
    complex_out = np.dtype(a.dtype).kind == "c" or np.iscomplexobj(forward(np.ones(a.shape[1])))
    complex_in = complex_out and a.clinear

    def draw(count: int, is_complex: bool) -> Array:
        real = random.normal(size=count)
        return real + 1j * random.normal(size=count) if is_complex else real

    sides = (
        ("it", forward, a.shape[1], complex_in),
        ("its adjoint", adjoint, a.shape[0], complex_out),
    )
    for size in _SIZES:
        for who, product, count, is_complex in sides:
            u, v, factor = draw(count, is_complex), draw(count, is_complex), draw(1, complex_in)
            first, second = size * factor * product(u), product(size * v)
            miss = np.linalg.norm(product(size * (factor * u + v)) - first - second)
            if not miss <= within * (np.linalg.norm(first) + np.linalg.norm(second)):
                raise AssertionError(
                    f"{name}: {who} is not linear: A(a u + v) is {miss:.3g} away from a A u + A v, "
                    f"for entries of size {size:g}"
                )
        x, y = draw(a.shape[1], complex_in), draw(a.shape[0], complex_out)
        image, back = forward(x), adjoint(y)
        left, right = float(np.vdot(y, image).real), float(np.vdot(back, x).real)
        if not abs(left - right) <= within * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise AssertionError(
                f"{name}: its adjoint is wrong: for random x and y, <A x, y> is {left:.6g} but "
                f"<x, Aᴴ y> is {right:.6g}"
            )
    if isinstance(claim := structure or getattr(a, "structure", None), Structure):
        _check_structure(replace(term, structure=claim), name, claim)


def _guarded(product: Callable[[Array], Array], who: str) -> Callable[[Array], Array]:
    def call(vector: Array) -> Array:
        given = vector.copy()
        try:
            result = np.array(product(given)).ravel()
        except (NotImplementedError, ValueError, IndexError, AttributeError) as error:
            raise AssertionError(f"{who} fails: {type(error).__name__}: {error}") from error
        if not np.array_equal(given, vector):
            raise AssertionError(f"{who} overwrites its input")
        if not np.isfinite(result).all():
            raise AssertionError(f"{who} returns NaN or infinity")
        return result

    return call


def _check_structure(term: Term, name: str, claim: Structure) -> None:
    """The engine verifies a claim that a term makes, and warns of a false one."""
    with warnings.catch_warnings(action="error", category=SplitPSFWarning):
        try:
            Problem([term], tol=_PRECISION, guess=None, fully_split=True)
        except SplitPSFWarning:
            raise AssertionError(
                f"{name}: it does not have the {claim.basis!r} structure that is declared for it"
            ) from None
