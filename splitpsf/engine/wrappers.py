"""See through PyProximal's wrappers: to value indicators, and to find faulty proxes."""

import copy
import warnings
from collections.abc import Iterator

import numpy as np
import pyproximal
from pyproximal import ProxOperator

from splitpsf import functionals
from splitpsf._checks import Array
from splitpsf.errors import InputError, SplitPSFWarning

_CORRECTED = {
    pyproximal.Huber: functionals.Huber,
    pyproximal.Log1: functionals.Log1,
    pyproximal.SCAD: functionals.SCAD,
}


def nested(functional: ProxOperator) -> Iterator[ProxOperator]:
    """Yield the functional and every functional that it wraps."""
    yield functional
    for member in vars(functional).values():
        for inner in member if isinstance(member, list | tuple) else [member]:
            if isinstance(inner, ProxOperator):
                yield from nested(inner)


def data_arrays(functional: ProxOperator) -> list[Array]:
    """Return the arrays of more than one entry that a functional holds in public attributes."""
    return [
        member
        for inner in nested(functional)
        for name, member in vars(inner).items()
        if isinstance(member, np.ndarray) and member.size > 1 and not name.startswith("_")
    ]


def evaluate(functional: ProxOperator, x: Array) -> tuple[float, bool]:
    """Return the value with every indicator left out, and whether there was one.

    An indicator answers True or False with no tolerance, and wrappers turn that into a number.
    """
    f = functional
    match type(f).__name__:
        case "_PostcompositionOperator":
            value, constrained = evaluate(f.f, x)
            return f.sigma * value, constrained
        case "_PrecompositionOperator":
            return evaluate(f.f, f.a * x + f.b)
        case "_SumOperator":
            value, constrained = evaluate(f.f, x)
            return value + float(np.vdot(f.v, x)), constrained
        case "_AdjointOperator" | "_ChainOperator":
            return np.nan, False
    if isinstance(f, pyproximal.VStack | pyproximal.Sum):
        if isinstance(f, pyproximal.Sum):
            pieces = [x] * len(f.ops)
        elif hasattr(f, "nn"):
            pieces = np.split(x, f.xend[:-1])
        else:
            pieces = [restriction.matvec(x) for restriction in f.restr]
        values, flags = zip(*map(evaluate, f.ops, pieces))
        return sum(values), any(flags)
    try:
        answer = f(x)
    except NotImplementedError:
        return np.nan, False
    return (0.0, True) if isinstance(answer, bool | np.bool_) else (float(answer), False)


def corrected(functional: ProxOperator, name: str) -> ProxOperator:
    """Warn of any prox known to be wrong or inexact, and swap in a right one where we have it."""
    kind = type(functional)
    if kind in _CORRECTED:
        _warn(
            f"{name}: the prox of pyproximal.{kind.__name__} misses the minimiser, so "
            f"splitpsf.functionals.{kind.__name__} is used in its place. Use that to silence this."
        )
        replacement = object.__new__(_CORRECTED[kind])
        vars(replacement).update(vars(functional))
        return replacement
    if isinstance(functional, pyproximal.L1) and callable(functional.sigma):
        raise InputError(
            f"{name}: an L1 whose sigma is a function changes with every call, so it has no "
            "optimum. Give a number or an array, and build a new L1 to reweight."
        )
    if kind is pyproximal.TV:
        _warn(
            f"{name}: the prox of pyproximal.TV is an inexact inner loop. "
            "Term(pyproximal.L21(ndim, sigma), Differences(shape)) is exact and faster."
        )
    if kind is pyproximal.L2 and functional.Op is not None:
        if functional.b is None:
            _warn(f"{name}: pyproximal.L2 ignores Op when b is None. Write Term(L2(), Op).")
        elif not functional.Op.explicit:
            _warn(f"{name}: L2(Op=Op, b=b) hides an inexact inner solve. Write Term(L2(b=b), Op).")
    # A copy, so that neither a swap nor a prox's own counters touch the caller's object.
    result = copy.copy(functional) if kind.__module__.startswith("pyproximal") else functional
    if result is not functional:
        for key in ("f", "g"):
            if isinstance(inner := getattr(result, key, None), ProxOperator):
                setattr(result, key, corrected(inner, name))
        if isinstance(result, pyproximal.VStack):
            result.ops = [corrected(inner, name) for inner in result.ops]
        if isinstance(result, pyproximal.Sum):
            result = _corrected_sum(result, name)
    return result


def _corrected_sum(total: pyproximal.Sum, name: str) -> ProxOperator:
    _warn(f"{name}: the prox of pyproximal.Sum is an inexact inner loop. Give each part a Term.")
    return pyproximal.Sum(
        [corrected(inner, name) for inner in total.ops],
        weights=total.w,
        niter=total.niter,
        tol=total.tol,
        use_original_tau=total.use_original_tau,
    )


def _warn(message: str) -> None:
    warnings.warn(message, SplitPSFWarning, stacklevel=6)
