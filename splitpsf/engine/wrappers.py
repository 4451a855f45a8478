"""See through PyProximal's wrappers: to the data that they hold, and to value indicators."""

from collections.abc import Iterator

import numpy as np
import pyproximal
from pyproximal import ProxOperator

from splitpsf._checks import Array, Shape

# The wrappers' classes are private, so each is known by the public call that makes one.
_ANY = pyproximal.Box()
Multiple: type = type(_ANY.postcomposition(1.0))
Shifted: type = type(_ANY.precomposition(1.0, 0.0))
Tilted: type = type(_ANY.affine_addition(np.zeros(1)))
Conjugate: type = type(_ANY.H)
Chain: type = type(_ANY.chain(_ANY))

# The arrays of these are not laid out like their argument.
_OTHER_ARRAYS = (
    pyproximal.Intersection,
    pyproximal.L21,
    pyproximal.L2Convolve,
    pyproximal.Nuclear,
    pyproximal.VStack,
)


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
        if not isinstance(inner, _OTHER_ARRAYS)
        for name, member in vars(inner).items()
        if isinstance(member, np.ndarray) and member.size > 1 and not name.startswith("_")
    ]


def holds_complex(functional: ProxOperator) -> bool:
    """Say whether a functional's data are complex, as PyProximal's attributes name them."""
    return any(
        np.iscomplexobj(getattr(inner, name))
        for inner in nested(functional)
        for name in ("b", "center", "g", "q", "v", "M")
        if isinstance(getattr(inner, name, None), np.ndarray | complex | np.complexfloating)
    )


def shapes_held(functional: ProxOperator) -> list[Shape]:
    """Return the shapes that a functional suggests for its argument."""
    if (inner := getattr(functional, "Op", None)) is not None:
        return [tuple(inner.dims)]
    if isinstance(functional, pyproximal.VStack):
        return [(int(functional.nx),)]
    return [array.shape for array in data_arrays(functional)]


def evaluate(functional: ProxOperator, x: Array) -> tuple[float, bool]:
    """Return the value with every indicator left out, and whether there was one.

    An indicator answers True or False with no tolerance, and wrappers turn that into a number.
    """
    f, kind = functional, type(functional)
    if kind is Multiple:
        value, constrained = evaluate(f.f, x)
        return f.sigma * value, constrained
    if kind is Shifted:
        return evaluate(f.f, f.a * x + f.b)
    if kind is Tilted:
        value, constrained = evaluate(f.f, x)
        return value + float(np.vdot(f.v, x).real), constrained
    if kind in (Conjugate, Chain):
        return np.nan, False
    if kind is pyproximal.Orthogonal:
        return evaluate(f.f, f.Q.matvec(x) + f.b)
    if kind is pyproximal.SingularValuePenalty:
        return evaluate(f.penalty, np.linalg.svd(x.reshape(f.dim), compute_uv=False))
    if isinstance(f, pyproximal.VStack | pyproximal.Sum):
        pieces = [x] * len(f.ops) if isinstance(f, pyproximal.Sum) else stacked_pieces(f, x)
        values, flags = zip(*map(evaluate, f.ops, pieces))
        return sum(values), any(flags)
    try:
        answer = f(x)
    except NotImplementedError:
        return np.nan, False
    return (0.0, True) if isinstance(answer, bool | np.bool_) else (float(np.real(answer)), False)


def stacked_pieces(stack: pyproximal.VStack, x: Array) -> list[Array]:
    """Return the entries that each functional of a stack takes."""
    if hasattr(stack, "nn"):
        return np.split(x, np.cumsum(stack.nn)[:-1])
    return [restriction.matvec(x) for restriction in stack.restr]
