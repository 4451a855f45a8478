"""Deconvolve one window of counts, and stop when the picture has settled."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.deconvolution.canvas import Canvas
from splitpsf.deconvolution.observation import Window
from splitpsf.deconvolution.pilot import Character, Pilot, find_pilot
from splitpsf.deconvolution.regularisers import (
    FINE,
    Regulariser,
    default_name,
    default_weight,
    penalty_of,
)
from splitpsf.engine import Term, solve
from splitpsf.engine.driver import Iterate, unchecked_iterates
from splitpsf.problems.deconvolution import deconvolution_terms

# The picture has settled once the last third of the iterations changed it by less than a share of
# its norm. Past the first share the error of the default regularisers falls by under 3%. The others
# have to find their steps first, and creep meanwhile.
_LOOK_BACK, _SETTLED, _SETTLED_WHILE_TUNING = 1.5, 0.1, 0.01
_FEWEST_ITERATIONS = 4
# In a larger image, every other voxel of each axis shows the change as well.
_WATCHED_VOXELS = 200_000

Tick = Callable[[int], None]


@dataclass(frozen=True)
class Settings:
    """What to minimise and how far. None is to be chosen from the sample."""

    regulariser: str | Regulariser | None
    weight: float | None
    tol: float | None
    max_iterations: int
    character: Character | None = None


@dataclass(frozen=True, eq=False)
class Restored:
    """The sources within a window, and the settings that gave them."""

    x: Array
    settings: Settings
    converged: bool
    iterations: int


def chosen(canvas: Canvas, window: Window, settings: Settings) -> tuple[Settings, Pilot]:
    """Return the settings with nothing left to choose, and the pilot."""
    excess, count, typical = window.excess_and_levels()
    pilot = find_pilot(canvas, excess, count, typical, settings.character)
    regulariser = settings.regulariser or default_name(pilot.character)
    weight = settings.weight or default_weight(regulariser, canvas, pilot.character)
    found = replace(settings, regulariser=regulariser, weight=weight, character=pilot.character)
    return found, pilot


def restore(
    canvas: Canvas, window: Window, settings: Settings, tick: Tick | None = None
) -> Restored:
    """Return the sources within a window."""
    settings, pilot = chosen(canvas, window, settings)
    assert settings.regulariser is not None and settings.weight is not None
    if not (window.counts > window.background).any():
        return Restored(np.zeros(window.counts.shape, np.float32), settings, True, 0)
    penalty = penalty_of(settings.regulariser, settings.weight, canvas, pilot)
    level = canvas.padded(window.background, 0) if window.background.ndim else window.background
    counts = canvas.padded(window.counts, np.nan)
    terms = deconvolution_terms(counts, level, canvas.blur, penalty.terms)
    tick = tick or (lambda _iteration: None)
    if penalty.steps is None or settings.tol is not None:
        start = pilot.sources
        del counts, pilot
        x, converged, iterations = _solved(terms, start, canvas, settings, tick)
    else:
        fixed = [t if t.functional.hasgrad and i else replace(t, step=step)
                 for i, (t, step) in enumerate(zip(terms, penalty.steps))]  # fmt: skip
        states = unchecked_iterates(fixed, pilot.sources, penalty.steps, {0: pilot.light})
        del counts, pilot
        x, converged, iterations = _settled(states, canvas, settings, tick)
    return Restored(np.maximum(x[canvas.image], 0), settings, converged, iterations)


class _Watch:
    """Compares each picture with the one of a while ago."""

    def __init__(self, canvas: Canvas, share: float) -> None:
        seen = math.prod(span.stop - span.start for span in canvas.image)
        stride = 1 + (seen > _WATCHED_VOXELS)
        self.box = tuple(slice(span.start, span.stop, stride) for span in canvas.image)
        self.shape, self.share = canvas.grid.shape, share
        self.past: list[tuple[int, Array]] = []

    def settled(self, iteration: int, x: Array) -> bool:
        # Later on a picture in so many is enough, which bounds the memory.
        if self.past and iteration < self.past[-1][0] * _LOOK_BACK ** (1 / 8):
            return False
        picture = np.maximum(x.reshape(self.shape)[self.box], 0).ravel()
        self.past.append((iteration, picture))
        while len(self.past) > 1 and self.past[1][0] * _LOOK_BACK <= iteration:
            del self.past[0]
        change = np.linalg.norm(picture - self.past[0][1])
        return iteration >= _FEWEST_ITERATIONS and change <= self.share * np.linalg.norm(picture)


def _settled(
    states: Iterator, canvas: Canvas, settings: Settings, tick: Tick
) -> tuple[Array, bool, int]:
    """Iterate with steps that are known. The last split begins with the sources."""
    watch, size = _Watch(canvas, _SETTLED), math.prod(canvas.grid.shape)
    for iteration, state in enumerate(states, start=1):
        tick(iteration)
        x = state.splits[-1][:size] if settings.regulariser == FINE else state.x
        if (done := watch.settled(iteration, x)) or iteration == settings.max_iterations:
            break
    return state.splits[-1][:size].reshape(canvas.grid.shape), done, iteration


def _solved(
    terms: list[Term], start: Array, canvas: Canvas, settings: Settings, tick: Tick
) -> tuple[Array, bool, int]:
    """Let the engine find the steps, and stop at the tolerance if there is one."""
    watch, settled = _Watch(canvas, _SETTLED_WHILE_TUNING), False

    def stop(at: Iterate) -> bool:
        nonlocal settled
        tick(at.iteration)
        settled = settings.tol is None and watch.settled(at.iteration, _sources(at.x))
        # A worker's warning would not reach the caller, so stop before the engine gives one.
        return settled or at.iteration == settings.max_iterations

    tolerance = {} if settings.tol is None else {"tol": settings.tol}
    limit = settings.max_iterations
    result = solve(terms, start={"x": start}, max_iterations=limit, callback=stop, **tolerance)
    return _sources(result.x), settled or result.converged, result.iterations


def _sources(x: Array | dict[str, Array]) -> Array:
    return x["x"] if isinstance(x, dict) else x
