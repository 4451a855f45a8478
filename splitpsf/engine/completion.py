"""Derive splits and Bregman variables for a scheme that keeps only x, or x and duals."""

from dataclasses import replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.vectors import times
from splitpsf.errors import InputError


def completed(problem: Problem, state: State) -> State:
    """Return the state with a split and a subgradient for each part, by one prox at most."""
    if state.given is None:
        return state
    parts, x = problem.parts, np.asarray(state.x, problem.dtype)
    if len(state.given) != len(parts):
        raise InputError(f"duals has {len(state.given)} entries, but there are {len(parts)} parts")
    images, duals = [part.forward(x) for part in parts], list(state.given)
    pairs: dict[int, tuple[Array, Array]] = {}
    for i, part in enumerate(parts):
        if duals[i] is None and part.smooth:
            duals[i] = part.gradient(images[i])
            if np.isfinite(duals[i]).all():
                pairs[i] = images[i], duals[i]
            else:
                duals[i] = np.zeros_like(images[i])
    balanced = _balance(problem, duals)
    for i, part in enumerate(parts):
        if i not in pairs:
            step = part.term.step or state.steps[i] * part.metric
            point = images[i] + times(np.asarray(duals[i], x.dtype), step)
            split = part.prox(point, step)
            # That split is a gradient step ahead of x, which may be too long to be an estimate.
            pairs[i] = images[i] if i in balanced else split, times(point - split, 1 / step)
    splits = tuple(pairs[i][0] for i in range(len(parts)))
    bregman = tuple(times(pairs[i][1], step) for i, step in enumerate(state.steps))
    return replace(state, x=x, splits=splits, bregman=bregman, given=None)


def _balance(problem: Problem, duals: list[Array | None]) -> list[int]:
    """Fill in the missing duals so that they cancel the others, and return their places."""
    parts, missing = problem.parts, [i for i, dual in enumerate(duals) if dual is None]
    starts = {span.start for i in missing if (span := parts[i].span) is not None}
    if len(starts) < len(missing) and (len(missing) > 1 or parts[missing[0]].tightness is None):
        names = " and ".join(parts[i].name for i in missing)
        raise InputError(
            f"the scheme gives no dual for {names}. It may leave out those of smooth parts, and "
            "that of one part whose prox acts on x: pass the others in state.at(x, duals=...)."
        )
    if missing:
        pulls = (part.adjoint(y) for part, y in zip(parts, duals) if y is not None)
        force = sum(pulls, np.zeros(problem.size, problem.dtype))
        for i in missing:
            duals[i] = parts[i].forward(force) / -(parts[i].tightness or 1.0)
    return missing
