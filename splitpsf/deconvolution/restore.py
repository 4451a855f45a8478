"""Deconvolve one window of counts, and stop when the picture has settled."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyproximal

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
from splitpsf.deconvolution.uniform import as_if_uniform
from splitpsf.engine import State, Term, solve
from splitpsf.engine.driver import Iterate, unchecked_iterates
from splitpsf.engine.vectors import norm
from splitpsf.problems.deconvolution import deconvolution_terms

# A run takes at least so many iterations: more on a small canvas, where they cost next to nothing,
# up to this many voxels in all.
_FEWEST_ITERATIONS, _FREE_VOXELS = (3, 24), 6e6
# With known steps, what still moves long after these many iterations is what the counts leave open,
# or what a wrong PSF cannot explain. Going on would not improve it, so it counts less and less.
_PATIENCE = 20
# Late in a run, only one picture in so many of the iterations so far is looked at.
_THINNING = 20
# In a larger image, every other voxel of each axis shows the change as well.
_WATCHED_VOXELS = 200_000
# A picture counts as at least this share of the pilot's noise, or an empty one would never settle.
_FAINT = 0.3
# One voxel in so many finds the level that takes off a surplus of light, to this share of it.
_SPARSELY, _CLOSE, _MOST_ROUNDS = 29, 1e-3, 20
_RINGING = 0.02  # Of the brightest source: how high an early iterate's ripples stand about it.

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
    pilot = find_pilot(canvas, *window.excess_and_levels(), settings.character)
    regulariser = settings.regulariser or default_name(pilot.character)
    weight = settings.weight or default_weight(regulariser, canvas, pilot.character)
    found = replace(settings, regulariser=regulariser, weight=weight, character=pilot.character)
    return found, pilot


def restore(
    canvas: Canvas, window: Window, settings: Settings, tick: Tick | None = None
) -> Restored:
    """Return the sources within a window."""
    window = as_if_uniform(canvas, window)
    settings, pilot = chosen(canvas, window, settings)
    assert settings.regulariser is not None and settings.weight is not None
    if not (window.counts > window.background).any():
        return Restored(np.zeros(window.counts.shape, np.float32), settings, True, 0)
    penalty = penalty_of(settings.regulariser, settings.weight, canvas, pilot)
    level = canvas.padded(window.background, 0) if window.background.ndim else window.background
    counts = canvas.padded(window.counts, np.nan)
    terms = deconvolution_terms(counts, level, canvas.blur, penalty.terms)
    tick = tick or (lambda _iteration: None)
    watch = _Watch(canvas, penalty.settled, pilot.character.noise, patient=penalty.steps is None)
    if penalty.steps is None or settings.tol is not None:
        start = pilot.sources
        del counts, pilot
        x, converged, iterations = _solved(terms, start, watch, settings, tick)
    else:
        fixed = list(map(_with_step, terms, penalty.steps))
        states = unchecked_iterates(fixed, pilot.sources, penalty.steps, {0: pilot.light})
        photons = float(pilot.light[canvas.image].sum()) + window.shortfall
        del counts, pilot
        last, converged, iterations = _settled(states, watch, settings, tick)
        del states
        x = _without_surplus(last, canvas, photons)
    return Restored(x, settings, converged, iterations)


def _with_step(term: Term, step: float) -> Term:
    """Fix a term's step, unless it is a quadratic, which joins the x-step."""
    return term if isinstance(term.functional, pyproximal.L2) else replace(term, step=step)


class _Watch:
    """Compares each picture with the one of a while ago."""

    def __init__(self, canvas: Canvas, share: float, noise: float, *, patient: bool) -> None:
        seen = math.prod(span.stop - span.start for span in canvas.image)
        stride = 1 + (seen > _WATCHED_VOXELS)
        self.box = tuple(slice(span.start, span.stop, stride) for span in canvas.image)
        self.shape, self.image, self.share = canvas.grid.shape, canvas.image, share
        self.faint = _FAINT * noise * math.sqrt(seen / stride**canvas.grid.ndim)
        self.fewest = np.clip(_FREE_VOXELS // math.prod(self.shape), *_FEWEST_ITERATIONS)
        self.patience = math.inf if patient else _PATIENCE
        self.past: list[tuple[int, Array]] = []

    def settled(self, iteration: int, x: Array) -> bool:
        # Over-relaxed steps swing to and fro, so the iterations compared are an even number apart.
        spacing = 1 if iteration < 2 * _THINNING else 2 * (iteration // (2 * _THINNING))
        if iteration % spacing:
            return False
        picture = np.maximum(x.reshape(self.shape)[self.box], 0).ravel()
        self.past.append((iteration, picture))
        while len(self.past) > 1 and self.past[1][0] <= iteration - 2 * math.ceil(iteration / 6):
            del self.past[0]
        change = norm(picture - self.past[0][1]) / (1 + (iteration / self.patience) ** 2)
        return iteration >= self.fewest and change <= self.share * max(norm(picture), self.faint)


def _settled(
    states: Iterator[State], watch: _Watch, settings: Settings, tick: Tick
) -> tuple[State, bool, int]:
    """Iterate with steps that are known. The last split begins with the sources."""
    size = math.prod(watch.shape)
    for iteration, state in enumerate(states, start=1):
        tick(iteration)
        x = state.splits[-1][:size] if settings.regulariser == FINE else state.x
        if (done := watch.settled(iteration, x)) or iteration == settings.max_iterations:
            break
    return state, done, iteration


def _without_surplus(state: State, canvas: Canvas, photons: float) -> Array:
    """Return the sources in the image, lowered alike if they alone explain more than its photons.

    Until a run has converged, cutting off what is negative adds light. No more than that is to go,
    and no voxel loses more than noise or ringing could have given it. A greater surplus comes from
    too high a background, and taking it off would erase the sources.
    """
    fitted, seen = state.x.reshape(canvas.grid.shape), canvas.seen[canvas.image]
    x = state.splits[-1][: state.x.size].reshape(canvas.grid.shape)[canvas.image]
    photons = max(photons, float(np.multiply(fitted[canvas.image], seen).sum()))
    stride = _SPARSELY if x.size > _WATCHED_VOXELS else 1
    some, shares = (each.flat[::stride].astype(float) for each in (x, seen))
    surplus, level = (float(np.multiply(x, seen).sum()) - photons) * some.size / x.size, 0.0
    # Newton's steps on a concave function, which come from below.
    for _ in range(_MOST_ROUNDS if surplus > 0 else 0):
        missing, slope = surplus - shares @ np.minimum(some, level), shares @ (some > level)
        if missing <= _CLOSE * surplus or not slope > 0:
            break
        level += missing / slope
    level = min(level, max(-float(fitted.min()), _RINGING * float(x.max())))
    return np.maximum(x - x.dtype.type(level), 0)


def _solved(
    terms: list[Term], start: Array, watch: _Watch, settings: Settings, tick: Tick
) -> tuple[Array, bool, int]:
    """Let the engine find the steps, and stop at the tolerance if there is one."""
    settled = False

    def stop(at: Iterate) -> bool:
        nonlocal settled
        tick(at.iteration)
        settled = settings.tol is None and watch.settled(at.iteration, _sources(at.x))
        # A worker's warning would not reach the caller, so stop before the engine gives one.
        return settled or at.iteration == settings.max_iterations

    tolerance: dict = {} if settings.tol is None else {"tol": settings.tol}
    limit = settings.max_iterations
    result = solve(terms, start={"x": start}, max_iterations=limit, callback=stop, **tolerance)
    x = np.maximum(_sources(result.x).reshape(watch.shape)[watch.image], 0)
    return x, settled or result.converged, result.iterations


def _sources(x: Array | dict[str, Array]) -> Array:
    return x["x"] if isinstance(x, dict) else x
