"""Damped Fisher scoring within bounds, for the parameters of one window. It is compiled."""

from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, helper
from splitpsf.localisation.spline import Table, Triple
from splitpsf.localisation.window import Window, deviance, padded, products, render

LAST_STEP = 0.01  # The squared length, in standard errors, of a step that is taken on trust.
RIDGE = 1e-6  # On a unit diagonal: the rounding of a Fisher matrix summed in single precision.
_ROUNDING = 1e-6  # The share of a deviance under which a change of it cannot be seen.
_LOCAL = 1e3  # Over a step of a greater squared length, the curvature is no longer one number.
_JUMP = 10  # The most by which one step changes a curvature, or lowers a height.
_RETRY, _HOPELESS = 0.03, 1e6  # The damping after a first failure, and that at which to give up.

# The rows of `State.vectors`. A parameter whose longest step is 0 is held.
POINT, LOW, HIGH, LONGEST, MOVABLE, STEP, TRIAL, PREDICTED = range(8)


class State(NamedTuple):
    """Working memory. The first three matrices have the downhill gradient as a last row."""

    fisher: Array
    curvature: Array
    trial: Array
    inverse: Array
    vectors: Array


def state_for(count: int) -> State:
    fisher, curvature, trial, inverse = np.zeros((4, count + 1, count))
    return State(fisher, curvature, trial, inverse, np.zeros((PREDICTED + 1, count)))


def _invert_loops(matrix: Array, free: Array, count: int, ridge: float, out: Array) -> None:
    for i in range(count):
        for j in range(count):
            out[i, j] = matrix[i, j]
        out[i, i] *= 1 + ridge
    for k in range(count):
        # Gauss-Jordan elimination, in which a pivot of 0 takes a parameter out.
        pivot = 1 / out[k, k] if free[k] and out[k, k] > 1e-30 else 0.0
        out[k, k] = 1
        for j in range(count):
            out[k, j] *= pivot
        for i in range(count):
            if i != k:
                factor, out[i, k] = out[i, k], 0.0
                for j in range(count):
                    out[i, j] -= factor * out[k, j]


@helper(loops=_invert_loops, **TIGHT)
def invert(matrix: Array, free: Array, count: int, ridge: float, out: Array) -> None:
    """Invert the part of a matrix that is free and informative, its diagonal raised by a share."""
    diagonal = np.diagonal(matrix)[:count]
    scales = np.where((free[:count] != 0) & (diagonal > 1e-30), diagonal, np.inf) ** -0.5
    unit = np.nan_to_num(matrix[:count, :count] * scales * scales[:, None])
    np.fill_diagonal(unit, 1 + ridge)
    out[:count, :count] = np.linalg.inv(unit) * scales * scales[:, None]


def _multiply_loops(matrix: Array, vector: Array, count: int, out: Array) -> float:
    total = 0.0
    for i in range(count):
        entry = 0.0
        for j in range(count):
            entry += matrix[i, j] * vector[j]
        out[i] = entry
        total += entry * vector[i]
    return total


@helper(loops=_multiply_loops, **TIGHT)
def _multiply(matrix: Array, vector: Array, count: int, out: Array) -> float:
    """Write a matrix's product with a vector, and return the quadratic form."""
    out[:count] = matrix[:count, :count] @ vector[:count]
    return float(out[:count] @ vector[:count])


@helper(**TIGHT)
def direction(state: State, matrix: Array, count: int, ridge: float) -> float:
    """Find the step, holding what it would push over a bound. Return its squared length."""
    v, slope, length = state.vectors, matrix[count], 0.0
    for i in range(count):
        v[MOVABLE, i], v[STEP, i] = v[LONGEST, i] > 0, slope[i]
    for attempt in range(2):
        changed = attempt == 0
        for i in range(count):
            room = v[HIGH, i] - v[POINT, i] if v[STEP, i] > 0 else v[POINT, i] - v[LOW, i]
            if v[MOVABLE, i] and room <= 0:
                v[MOVABLE, i], changed = 0, True
        if changed:
            invert(matrix, v[MOVABLE], count, ridge, state.inverse)
            length = _multiply(state.inverse, slope, count, v[STEP])
    return length


@helper(**TIGHT)
def _propose(v: Array, emitters: int, count: int) -> float:
    """Set the trial point, and return the step's length as a share of the longest allowed."""
    share = 0.0
    for i in range(count):
        if v[LONGEST, i] > 0:
            share = max(share, abs(v[STEP, i]) / v[LONGEST, i])
    for i in range(count):
        # With no light left, an emitter could not find its way back.
        low = max(v[LOW, i], v[POINT, i] / _JUMP) if i < 4 * emitters and i % 4 == 0 else v[LOW, i]
        v[TRIAL, i] = min(max(v[POINT, i] + v[STEP, i] / max(share, 1.0), low), v[HIGH, i])
        v[STEP, i] = v[TRIAL, i] - v[POINT, i]
    return share


@helper(**TIGHT)
def _accept(state: State, count: int) -> None:
    """Move to the trial. Correct the curvature along the step: it is off wherever the model is."""
    v, change, seen = state.vectors, state.vectors[MOVABLE], 0.0
    expected = _multiply(state.trial, v[STEP], count, v[PREDICTED])
    for i in range(count):
        change[i] = state.fisher[count, i] - state.trial[count, i]
        seen += change[i] * v[STEP, i]
    usable = expected / _JUMP < seen < _JUMP * expected and expected < _LOCAL
    for i in range(count):
        more, less = (change[i] / seen, v[PREDICTED, i] / expected) if usable else (0.0, 0.0)
        for j in range(count):
            entry = state.fisher[i, j] = state.trial[i, j]
            state.curvature[i, j] = entry + more * change[j] - less * v[PREDICTED, j]
        state.fisher[count, i] = state.curvature[count, i] = state.trial[count, i]
        v[POINT, i] = v[TRIAL, i]


@helper(**TIGHT)
def descend(
    table: Table, window: Window, box: Triple, state: State, emitters: int, count: int, steps: int
) -> tuple[float, bool, float]:
    """Improve the point. Return its deviance, if it settled, and the next step's squared length.

    ``state.fisher`` is then that of the point.
    """
    v, best, damping, left = state.vectors, np.inf, 0.0, np.inf
    for i in range(count):
        v[TRIAL, i], v[STEP, i] = v[POINT, i], 0.0
    for step in range(steps + 1):
        render(table, window, box, v[TRIAL], emitters, count)
        misfit = deviance(window.values, padded(box))
        if misfit < best or step == 0:
            products(window, count, padded(box), state.trial)
            _accept(state, count)
            best, damping = misfit, damping / _JUMP if damping > _RETRY / _JUMP else 0.0
            left = direction(state, state.curvature, count, RIDGE)
            if left < LAST_STEP + _ROUNDING * best:
                # Along a flat valley even a long step gains nothing, and cannot be taken on trust.
                if _propose(v, emitters, count) < 1 / _JUMP:
                    for i in range(count):
                        v[POINT, i] = v[TRIAL, i]
                return best, True, left
        else:
            damping = max(_JUMP * damping, _RETRY)
        if damping > _HOPELESS or not left < np.inf:
            break
        if damping:
            direction(state, state.curvature, count, damping)
        _propose(v, emitters, count)
    return best, False, left
