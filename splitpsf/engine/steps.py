"""A first step for each term, found without the user and whatever the data's scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import Part
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.vectors import norm, times, varies

# The search covers 15 decades each way, coarsely: the tuner does the rest. Rows in units of their
# own need half as many again.
_SEARCH_FACTOR, _SEARCH_LENGTH, _LONG_SEARCH = 32.0, 10, 15
# A move under this share of the point is mostly rounding, so the search starts that much higher.
_FAINT = 1e-12
# A prox has reached a minimiser if the next longer step takes it less than this much farther.
_ARRIVED = 1.2
# Stands in for a move of zero, as a share of the half way, when logarithms are interpolated.
_NO_MOVE = 1e-9
# A step stays within this factor of its first value, so that a problem with no optimum ends in
# a warning and not in an overflow.
LARGEST_DRIFT = 1e6


@dataclass(frozen=True)
class Scales:
    """What the terms say about their own sizes.

    Attributes
    ----------
    steps
        For each part, a step to go with its ``metric``.
    x_size, pull
        The size of an x that would explain the data, and how hard they pull on an x of 0.
    """

    steps: tuple[float, ...]
    x_size: float
    pull: float


def _half_way(part: Part, point: Array, *, step_only: bool = False) -> tuple[float | None, Array]:
    """Return the step at which the prox goes half-way to a minimiser, and that minimiser.

    The step is None if it makes no difference, as for a constraint or at a minimiser. With
    ``step_only`` the point may stand in for the minimiser.
    """
    if part.term.step is None and isinstance(part.proximal, SmoothProximal):
        return _by_curvature(part, part.proximal, point)
    if varies(part.rows):
        return _half_way_of_most(part, point)
    if part.term.step is not None:
        return part.term.step, part.prox(point, part.term.step)
    step = longest = None
    if part.passes is not None:
        step, longest = _search(*part.passes.sampled_prox(point))
    # A sample can miss the few entries that matter. A constraint shows in it, but has no step.
    if longest is None:
        step, longest = _search(partial(part.prox, point), point)
    return step, point if longest is None or step_only else part.prox(point, longest)


def _search(prox: Callable[[float], Array], point: Array) -> tuple[float | None, float | None]:
    """Return the step that goes half-way, and one that goes all the way, if the prox moves."""

    def move(step: float) -> float:
        return norm(prox(step) - point)

    step = 1.0
    moves = {step: move(step)}
    if moves[step] < _FAINT * norm(point):
        step /= _FAINT
        moves = {step: move(step)}
    if moves[step] == 0:
        return None, None
    for _ in range(_SEARCH_LENGTH):
        step *= _SEARCH_FACTOR
        moves[step] = move(step)
        if moves[step] < _ARRIVED * moves[step / _SEARCH_FACTOR]:
            break
    else:
        return None, None
    half, longest, step = moves[step] / 2, step, min(moves)
    for _ in range(_SEARCH_LENGTH):
        if moves[step] < half:
            steps = sorted(moves)
            logs = np.log([max(moves[each], _NO_MOVE * half) for each in steps])
            return math.exp(np.interp(math.log(half), logs, np.log(steps))), longest
        step /= _SEARCH_FACTOR
        moves[step] = move(step)
    return None, longest


def _half_way_of_most(part: Part, point: Array) -> tuple[float | None, Array]:
    """The same where rows have scales of their own: the median over the entries."""
    ladder = _SEARCH_FACTOR ** np.arange(_LONG_SEARCH, -_LONG_SEARCH - 1, -1)
    far, next_far = (part.prox(point, step) for step in ladder[:2])
    whole = np.abs(far - point)
    arrived = whole < _ARRIVED * np.abs(next_far - point)
    steps, waiting = np.full(part.size, np.nan), arrived.copy()
    for step in ladder[2:]:
        if not waiting.any():
            break
        move = np.abs(part.prox(point, step) - point)
        found = waiting & (move < whole / 2)
        steps[found] = (
            step * whole[found] / np.maximum(2 * move[found], whole[found] / _SEARCH_FACTOR)
        )
        waiting &= ~found
    known = (steps * part.rows**2)[np.isfinite(steps)]
    return float(np.median(known)) if known.size else None, np.where(arrived, far, point)


def _by_curvature(part: Part, smooth: SmoothProximal, point: Array) -> tuple[float | None, Array]:
    """The same for a smooth term, from its quadratic model, which spares the inner solves."""
    at = point if smooth.gradient(point) is not None else smooth.last
    slope, curvature = smooth.gradient(at), smooth.curvature(at, each=part.groups is not None)
    curved = np.broadcast_to(curvature, part.size) > 0
    if slope is None or not (curved.any() and slope.any()):
        return None, point
    steps = 1 / np.where(curved, curvature, np.inf)
    # Where f is nearly flat, the model overshoots by far. Backtrack until the slope agrees.
    for _ in range(2 * _LONG_SEARCH):
        beyond = smooth.gradient(at - steps * slope / 2)
        if beyond is not None and beyond @ (steps * slope) >= 0:
            break
        steps = steps / _SEARCH_FACTOR
    return float(np.median((steps * part.rows**2)[curved])), (at - steps * slope).astype(
        point.dtype
    )


def initial_scales(problem: Problem) -> Scales:
    """Return a first step for each term, and the size of x."""
    parts, steps, guess = problem.parts, [], np.zeros(problem.size, problem.dtype)
    pull = 0.0
    for part in parts:
        if part.passes is not None and part.passes.likes_zero:
            steps.append(part.term.step)
            continue
        step, data = _half_way(part, np.zeros(part.size, problem.dtype))
        steps.append(step)
        if not norm(data):
            continue
        # A faint row with an ordinary datum must not call for a huge x.
        weights = np.minimum(part.rows, 1.0) if varies(part.rows) else 1.0
        force = times(part.adjoint(times(data, weights**2)), problem.columns)
        if size := norm(force):
            direction = times(force / size, problem.columns)
            guess = guess + direction * (size / norm(times(part.forward(direction), weights)) ** 2)
            pull = max(pull, size / step if step else 0.0)
    # Terms that show no data at 0 may show their scale where the user starts.
    probe = guess if guess.any() else problem.unknowns.first(problem.dtype)
    for index, part in enumerate(parts):
        if steps[index] is None:
            image = part.forward(probe)
            steps[index], data = _half_way(part, image, step_only=bool(pull))
            if not pull and (step := steps[index]):
                pull = part.gain * part.size_of(data - image) / step
    # A constraint has no scale of its own, so it gets the others' share of the x-step.
    shares = [step / part.gain**2 for part, step in zip(parts, steps) if step]
    share = math.exp(np.mean(np.log(shares))) if shares else 1.0
    return Scales(
        tuple(step or share * part.gain**2 for part, step in zip(parts, steps)),
        problem.size_of(guess),
        pull,
    )
