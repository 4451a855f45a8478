"""Measures of how far a candidate is from optimal, none of which depends on a unit.

If each dual yᵢ is a subgradient of fᵢ at zᵢ, then for an optimum x* and ``r = Σ Aᵢᵀ yᵢ``,

    F(x) − F(x*) ≤ Σ [fᵢ(Aᵢ x) − fᵢ(zᵢ) − ⟨yᵢ, Aᵢ x − zᵢ⟩] + ⟨r, x − x*⟩.

So x is optimal if ``Aᵢ x = zᵢ`` and ``r = 0``, and the right-hand side says what the rest is worth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.envelope import Envelope
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.state import State
from splitpsf.engine.steps import Scales
from splitpsf.engine.vectors import EPS, Scale, norm, ratio, times, varies

# Sizes that vanish at the optimum are measured against this share of a size that does not.
_FLOOR = 1e-3
# A residual is a backward error: it is measured against the sizes of the operators and the data.
# But it stays within this factor of the size of what should cancel in it.
_LENIENCE = 100.0
# Where the terms' values cancel, the objective counts as at least this share of their sizes.
_CANCELLED = 0.1
# An objective is zero if it is under this many times the unit roundoff of its first-order terms.
_ROUNDINGS = 100
# With its step so much longer, a prox goes all the way to a minimiser.
_ENDLESS = 1e12


@dataclass(frozen=True, eq=False)
class Residuals:
    """The relative residuals of both conditions, in equilibrated units.

    Attributes
    ----------
    primal, dual
        Of ``Aᵢ x = zᵢ`` for each part, and of ``r = 0``.
    force, scale
        r, and what its norm is measured against.
    blur
        How hard the duals would pull if they were as large as the splits, which round them.
    """

    primal: list[float]
    dual: float
    force: Array
    scale: float
    blur: float

    @property
    def largest(self) -> float:
        return max(*self.primal, self.dual)


def _squares(each: Envelope, image: Array) -> Array:
    """Return the squared sizes of A x, z and their difference, and as pulls, of y and z/γ."""
    rows, step = each.part.rows, each.step
    sizes: list[Scale] = [norm(times(v, rows)) for v in (image, each.split, image - each.split)]
    sizes.append(norm(times(each.dual, 1 / rows)))
    uneven = varies(rows) or varies(step)
    sizes.append(
        norm(times(each.split, 1 / (step * rows))) if uneven else sizes[1] / step / rows**2
    )
    return np.square(np.array(sizes))


def _products(each: Envelope, image: Array) -> Array:
    """Return ``⟨|y|, |z|⟩``, ``⟨y, A x − z⟩``, and the squared size of y."""
    work, lean = np.abs(each.dual) @ np.abs(each.split), each.dual @ (image - each.split)
    return np.array([work, lean, norm(times(each.dual, 1 / each.part.rows)) ** 2], float)


def residuals(
    problem: Problem, scales: Scales, x: Array, pairs: Sequence[Envelope], *, lenient: bool
) -> Residuals:
    """Return the residuals. Only where the objective is checked too may they be ``lenient``."""
    primal, pulls, force, size = [], [], None, problem.size_of(x)
    lenience = _LENIENCE if lenient else 1.0
    bound = blur = 0.0
    for each in pairs:
        part = each.part
        image, split, apart, dual, rounded = np.sqrt(each.along(x)(_squares)).tolist()
        own = max(image, split, _FLOOR * part.gain * max(size, scales.x_size))
        scale = min(max(own, part.gain * size), lenience * own)
        primal.append(ratio(apart, scale))
        bound, blur, pull = max(bound, part.gain * dual), blur + part.gain * rounded, each.pull()
        pulls.append(norm(times(pull, problem.columns)))
        force = pull if force is None else force + pull
    assert force is not None
    own = max(*pulls, _FLOOR * bound, _FLOOR**2 * scales.pull)
    scale = min(max(own, scales.pull), lenience * own)
    return Residuals(primal, ratio(norm(times(force, problem.columns)), scale), force, scale, blur)


@dataclass(frozen=True)
class Objective:
    """The objective's size, and how much of it is in doubt.

    Attributes
    ----------
    scale
        What errors in the objective are measured against.
    mismatch
        The sum in the bound above.
    work, cancelled
        The size of its first-order terms, and that of the products which cancel in ``Aᵢ x``.
    """

    scale: float
    mismatch: float
    work: float
    cancelled: float


def objective(problem: Problem, state: State, pairs: Sequence[Envelope]) -> Objective:
    """Evaluate the terms at the state's solution. One that has no value counts by its work."""
    x, values = problem.solution(state), []
    mismatch = work = cancelled = 0.0
    for number, each in enumerate(pairs):
        part, image = each.part, each.part.forward(x)
        value = problem.value(number, image, x, state)
        own_work, lean, square = each.against(image)(_products).tolist()
        del image
        work += own_work
        if part.span is None:
            cancelled += part.gain * math.sqrt(square / part.size) * problem.size_of(x)
        values.append(own_work if math.isnan(value) else value)
        if not math.isnan(value):
            tangent = part.value(each.split) + lean
            mismatch += abs(value - tangent)
    if not math.isfinite(sum(values) + mismatch):
        return Objective(1.0, math.inf, 0.0, 0.0)
    zero = _ROUNDINGS * EPS * work / problem.tol
    scale = max(abs(sum(values)), _CANCELLED * sum(map(abs, values)), zero)
    return Objective(scale, mismatch, work, cancelled)


def misfit_to_minimisers(
    problem: Problem, x: Array, pairs: Sequence[Envelope], first_size: float, within: float
) -> float:
    """Return how far x is from minimising every term at once, or infinity if not ``within``.

    That is the test of an exact fit, at which the objective and the duals give no scale.
    """
    worst, size = 0.0, max(problem.size_of(x), first_size)
    # The inner solve of a smooth term is costly, so such terms come last.
    for each in sorted(pairs, key=lambda each: isinstance(each.part.proximal, SmoothProximal)):
        part, image = each.part, each.part.forward(x)
        if isinstance(part.proximal, SmoothProximal):
            move = part.size_of(times(each.dual, each.step))
            if move > math.sqrt(within) * part.gain * size:
                return math.inf
        nearest = part.prox(image, part.term.step or each.step * _ENDLESS)
        scale = part.size_of(nearest) or part.gain * size
        if (worst := max(worst, ratio(part.size_of(nearest - image), scale))) > within:
            return math.inf
    return worst
