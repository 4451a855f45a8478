"""A function known by its value and its gradient."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from pyproximal import ProxOperator

from splitpsf._checks import Array, positive
from splitpsf.errors import InputError
from splitpsf.operators.pairs import as_complex, as_pairs

# A value and a gradient, on flat real arrays. Outside the domain the value is infinite.
Oracle = Callable[[Array], tuple[float, Array]]

# The customary memory of L-BFGS and share of the promised fall that Armijo's rule demands.
_MEMORY, _ARMIJO = 10, 1e-4
_MOST_STEPS = 200
# Enough quarterings to cross the range between any two sensible units.
_MOST_BACKTRACKS = 50
_EPS = float(np.finfo(float).eps)
# Values that differ by less than this share may differ by rounding alone.
_VALUE_NOISE = 1e-10


class Smooth(ProxOperator):
    """A differentiable function, which needs neither a prox nor a Lipschitz constant.

    Its prox is found by quasi-Newton steps whose lengths come from backtracking.

    Parameters
    ----------
    value
        Returns ``f(x)``: a real number, or infinity or NaN outside the domain. The engine passes
        ``x`` in the shape of the term's operator, or of the unknown.
    gradient
        Returns ``∇f(x)``. For a complex x that is ``∂f/∂Re x + i ∂f/∂Im x``.
    """

    def __init__(self, value: Callable[[Array], float], gradient: Callable[[Array], Array]) -> None:
        if not (callable(value) and callable(gradient)):
            raise InputError("Smooth takes two functions of x: its value and its gradient")
        super().__init__(None, True)
        self.value, self.gradient = value, gradient

    def __call__(self, x: Array) -> float:
        return float(np.real(self.value(x)))

    def grad(self, x: Array) -> Array:
        return np.reshape(self.gradient(x), np.shape(x))

    def prox(self, x: Array, tau: float) -> Array:
        """Return the minimiser of ``tau·f + ½‖· − x‖²``, by an inner iteration."""
        paired = np.iscomplexobj(x)
        point = (as_pairs(x) if paired else x).astype(float).ravel()
        oracle = self.oracle(x.shape, paired=paired)
        step = float(positive("tau", tau))
        found = descend(oracle, point, step, inside(oracle, point), reduction=_EPS)
        return (as_complex(found) if paired else found).reshape(x.shape)

    def oracle(self, shape: tuple[int, ...], *, paired: bool) -> Oracle:
        """Return both functions as one of flat real arrays, which it leaves as they are."""

        def both(point: Array) -> tuple[float, Array]:
            x = (as_complex(point) if paired else point).reshape(shape)
            with np.errstate(all="ignore"):
                if not math.isfinite(value := self(x.copy())):
                    return math.inf, point
                slope = self.grad(x.copy())
            slope = np.array(as_pairs(slope) if paired else slope.real, float).ravel()
            return (value if np.isfinite(slope).all() else math.inf), slope

        return both


def inside(oracle: Oracle, point: Array) -> Array:
    """Return a point of the domain, if possible this one."""
    for level in (None, 0.0, 0.5, 2.0, -0.5):
        candidate = point if level is None else np.full(point.size, level)
        if oracle(candidate)[0] < math.inf:
            return candidate
    raise ValueError("its value or gradient is not finite at any point tried")


def descend(
    oracle: Oracle,
    point: Array,
    step: float | Array,
    start: Array,
    *,
    reduction: float,
    curvature: float | Array = 0.0,
) -> Array:
    """Minimise ``f(z) + Σ (z − point)²/(2 step)`` by L-BFGS, until the slope is so much reduced.

    ``curvature`` estimates the diagonal of the Hessian of f.
    """

    def total(z: Array) -> tuple[float, Array]:
        value, slope = oracle(z)
        pull = (z - point) / step
        return value + float(pull @ (z - point)) / 2, slope + pull

    scale = step / (1 + step * curvature)
    z, (value, slope) = start, total(start)
    past: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    goal = reduction**2 * float(slope @ (scale * slope))
    for _ in range(_MOST_STEPS):
        direction = -_inverse_hessian(slope, past, scale)
        if slope @ (scale * slope) <= goal or np.all(np.abs(direction) <= 4 * _EPS * np.abs(z)):
            break
        if (found := _backtrack(total, z, value, slope, direction)) is None:
            break
        move, change = found[0] - z, found[2] - slope
        if move @ change > 0:
            past.append((move, change))
        z, value, slope = found
    return z


def _inverse_hessian(slope: Array, past: deque[tuple[Array, Array]], scale: float | Array) -> Array:
    """The two loops of Nocedal (1980)."""
    shares = []
    for move, change in reversed(past):
        shares.append(move @ slope / (move @ change))
        slope = slope - shares[-1] * change
    result = scale * slope
    if past:
        move, change = past[-1]
        result *= move @ change / (change @ (scale * change))
    for (move, change), share in zip(past, reversed(shares)):
        result += (share - change @ result / (move @ change)) * move
    return result


def _backtrack(
    total: Oracle, z: Array, value: float, slope: Array, direction: Array
) -> tuple[Array, float, Array] | None:
    """Shorten a step until the value falls, judged by the slope where rounding hides the fall."""
    for _ in range(_MOST_BACKTRACKS):
        if np.array_equal(trial := z + direction, z):
            break
        (new_value, new_slope), promise = total(trial), float(slope @ direction)
        level = abs(new_value - value) <= _VALUE_NOISE * abs(value)
        if new_slope @ direction < -promise if level else new_value <= value + _ARMIJO * promise:
            return trial, new_value, new_slope
        direction = direction / 4
    return None
