"""Poisson maximum likelihood for emitters in a batch of equal windows.

    mean = known light + Σ level × background shape + Σ photons × voxel volume × psf(x − position)

A window's parameters form one row: photons and position for each emitter, then the levels.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.localisation.spot import Spot

LEAST = 1e-6
_CHUNK_VALUES = 1 << 17
# The squared length, in standard errors, of a step that is taken on trust as the last one.
_LAST_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Windows:
    """Counts of shape ``(windows, voxels)``, and the fixed parts of their model.

    ``counts`` is zero where ``valid`` is False. ``shapes`` holds one background shape a row.
    """

    spot: Spot
    shape: Shape
    counts: Array
    valid: Array | None
    known: Array | None
    shapes: Array

    def __getitem__(self, rows: Array | slice) -> "Windows":
        valid, known = (None if each is None else each[rows] for each in (self.valid, self.known))
        return replace(self, counts=self.counts[rows], valid=valid, known=known)

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """Return views of shape ``(windows, emitters, 1 + axes)`` and ``(windows, levels)``."""
        cut, width = parameters.shape[1] - len(self.shapes), 1 + len(self.shape)
        return parameters[:, :cut].reshape(len(parameters), -1, width), parameters[:, cut:]

    def sample(self, emitters: Array) -> tuple[Array, Array]:
        """Return the emitters' summed light, and the PSF and its slopes for each of them."""
        positions = emitters[..., 1:].reshape(-1, len(self.shape))
        axes = [
            np.arange(length) * size - at[:, None]
            for length, size, at in zip(self.shape, self.spot.size, positions.T)
        ]
        samples = self.spot.psf.with_gradient(axes).reshape(*emitters.shape, -1)
        weights = self.spot.volume * emitters[..., 0]
        light = weights[:, :1] * samples[:, 0, 0]
        for index in range(1, emitters.shape[1]):
            light += weights[:, index, None] * samples[:, index, 0]
        return light, samples.reshape(len(emitters), -1, samples.shape[-1])

    def mean(self, light: Array, levels: Array) -> Array:
        """Add the background to the emitters' light, in place."""
        if len(self.shapes):
            light += levels if len(self.shapes) == 1 else levels @ self.shapes
        if self.known is not None:
            light += self.known
        return np.maximum(light, LEAST, out=light)

    def misfit(self, mean: Array) -> Array:
        """Return the deviance, short of the terms that depend on the counts alone."""
        total = mean.sum(axis=1) if self.valid is None else np.vecdot(mean, self.valid)
        return total - np.vecdot(self.counts, np.log(mean))

    def linearise(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the misfit, its downhill gradient and the Fisher matrix."""
        # A few windows at a time stay in the cache.
        size = max(1, _CHUNK_VALUES // (parameters.shape[1] * self.counts.shape[1]))
        spans = [slice(first, first + size) for first in range(0, len(parameters), size)]
        parts = [self[span]._products(parameters[span]) for span in spans]
        misfit, products = map(np.concatenate, zip(*parts))
        # The chain rule's factors go on the small matrix, not on every voxel.
        factors = np.ones_like(parameters)
        own, photons = self.split(factors)[0], self.split(parameters)[0][..., :1]
        own[..., :1], own[..., 1:] = self.spot.volume, -self.spot.volume * photons
        products *= factors[:, None]
        return misfit, products[:, -1], products[:, :-1] * factors[..., None]

    def _products(self, parameters: Array) -> tuple[Array, Array]:
        """Return the misfit, and the weighted products of slopes and residual with the slopes."""
        emitters, levels = self.split(parameters)
        light, samples = self.sample(emitters)
        mean, cut = self.mean(light, levels), samples.shape[1]
        weighted = np.empty((len(mean), cut + 1, mean.shape[1]))
        weights = np.divide(1.0 if self.valid is None else self.valid, mean)
        np.multiply(samples, weights[:, None], out=weighted[:, :cut])
        residual = np.subtract(self.counts, mean, out=weighted[:, cut])
        residual *= weights
        count = parameters.shape[1]
        products = np.empty((len(mean), count + 1, count))
        rows = [*range(cut), count]
        products[:, rows, :cut] = weighted @ samples.swapaxes(1, 2)
        products[:, rows, cut:] = weighted @ self.shapes.T
        products[:, cut:count, :cut] = products[:, :cut, cut:].swapaxes(1, 2)
        products[:, cut:count, cut:] = (weights[:, None] * self.shapes) @ self.shapes.T
        return self.misfit(mean), products


class Fit(NamedTuple):
    """Estimates and standard errors ``(windows, emitters, 1 + axes)``, photons first."""

    emitters: Array
    errors: Array
    levels: Array
    deviance: Array
    voxels: Array
    converged: Array


Optimiser = Callable[[Windows, Array, Array, Array, Array], tuple[Array, Array, Array, Array]]


def fit_windows(
    windows: Windows, emitters: Array, levels: Array, optimiser: Optimiser, fitted: Array
) -> Fit:
    """Fit all windows from a start. Positions move on the ``fitted`` axes only."""
    start = np.hstack([emitters.reshape(len(emitters), -1), levels])
    low, high = np.full((1, start.shape[1]), LEAST), np.full((1, start.shape[1]), np.inf)
    free = np.ones(low.shape, bool)
    lowest, highest = windows.split(low)[0], windows.split(high)[0]
    lowest[..., 1:], highest[..., 1:] = windows.spot.limits(windows.shape)
    windows.split(free)[0][..., 1:] = fitted
    low[~free], high[~free] = -np.inf, np.inf
    with np.errstate(all="ignore"):
        start = np.clip(start, low, high)
        best, misfit, fisher, settled = optimiser(windows, start, low[0], high[0], free[0])
        errors = windows.split(_standard_errors(fisher, free[0]))[0]
    found, background = windows.split(best)
    inside = windows.split((best > low) & (best < high))[0] & np.isfinite(errors)
    counts, valid = windows.counts, windows.valid
    deviance = misfit + np.array([row @ np.log(row + 1e-300) - row.sum() for row in counts])
    voxels = np.full(len(counts), counts.shape[1]) if valid is None else valid.sum(axis=1)
    converged = inside.all(axis=2) & (found[..., 0] > errors[..., 0])
    converged &= (settled & (voxels > free.sum()))[:, None]
    return Fit(found, errors, background, np.maximum(deviance, 0), voxels, converged)


def _scaled(matrix: Array, free: Array, ridge: Array | float) -> tuple[Array, Array]:
    """Return the matrix with a unit diagonal and without its held parameters, and the scales."""
    diagonal = np.diagonal(matrix, axis1=1, axis2=2)
    usable = free & (diagonal > 1e-200) & np.isfinite(matrix).all(axis=(1, 2)).reshape(-1, 1)
    scales = np.where(usable, diagonal, np.inf) ** -0.5
    unit = np.where(np.isfinite(matrix), matrix, 0) * scales[:, None] * scales[..., None]
    np.einsum("wii->wi", unit)[:] = 1 + ridge
    return unit, scales


def _standard_errors(fisher: Array, free: Array) -> Array:
    unit, scales = _scaled(fisher, free, 1e-12)
    inflation = np.diagonal(np.linalg.inv(unit), axis1=1, axis2=2)
    known = (scales > 0) & (inflation > 0) & (inflation < 1e9)
    return np.where(free, np.where(known, np.sqrt(inflation) * scales, np.inf), 0)


def _solve(matrix: Array, downhill: Array, free: Array, ridge: Array | float) -> Array:
    unit, scales = _scaled(matrix, free, ridge)
    return scales * np.linalg.solve(unit, (scales * downhill)[..., None])[..., 0]


def _with_secant(fisher: Array, step: Array, change: Array) -> Array:
    """Correct the curvature along the last step, which is off wherever the PSF model is."""
    predicted = (fisher @ step[..., None])[..., 0]
    seen, expected = np.vecdot(step, change), np.vecdot(step, predicted)
    usable = (seen > 0.1 * expected) & (seen < 10 * expected) & (expected < 1e3)
    correction = change[:, None] * (change / seen[:, None])[..., None]
    correction -= predicted[:, None] * (predicted / expected[:, None])[..., None]
    return fisher + np.where(usable[:, None, None], correction, 0)


def newton(
    windows: Windows, start: Array, low: Array, high: Array, free: Array, *, steps: int = 60
) -> tuple[Array, Array, Array, Array]:
    """Run damped Fisher scoring within bounds: return the point, misfit, matrix and success."""
    point, active = start.copy(), np.arange(len(start))
    misfit, downhill, fisher = windows.linearise(point)
    curvature, damping, settled = fisher.copy(), np.zeros(len(point)), np.zeros(len(point), bool)
    longest = np.full((1, point.shape[1]), np.inf)
    windows.split(longest)[0][..., 1:] = windows.spot.half_width
    for _ in range(steps):
        here, slope, matrix = point[active], downhill[active], curvature[active]
        movable = free & ((here > low) | (slope > 0)) & ((here < high) | (slope < 0))
        step = _solve(matrix, slope, movable, 1e-10)
        if (pushed := ((here <= low) & (step < 0)) | ((here >= high) & (step > 0))).any():
            movable &= ~pushed
            step = _solve(matrix, slope, movable, 1e-10)
        done = np.vecdot(step, slope) < _LAST_STEP
        # Along a flat valley even a long step gains nothing, and cannot be taken on trust.
        last = done & (np.abs(step) < 0.1 * longest).all(axis=1)
        point[active[last]] = np.clip(here + step, low, high)[last]
        settled[active[done]] = True
        if damping[active].any():
            step = _solve(matrix, slope, movable, 1e-10 + damping[active, None])
        going = ~done & (damping[active] < 1e6) & np.isfinite(step).all(axis=1)
        if not going.any():
            break
        active, here, step = active[going], here[going], step[going]
        step /= np.maximum(np.abs(step / longest).max(axis=1, keepdims=True), 1)
        trial = np.clip(here + step, low, high)
        # With no photons left, an emitter could not find its way back.
        photons = windows.split(trial)[0][..., 0]
        np.maximum(photons, 0.1 * windows.split(here)[0][..., 0], out=photons)
        part = windows if len(active) == len(point) else windows[active]
        value, slope, matrix = part.linearise(trial)
        better = value <= misfit[active]
        damping[active] = np.where(better, damping[active] / 5, 10 * damping[active] + 0.03)
        moved = active[better]
        curvature[moved] = _with_secant(matrix, trial - here, downhill[active] - slope)[better]
        point[moved], misfit[moved] = trial[better], value[better]
        downhill[moved], fisher[moved] = slope[better], matrix[better]
    return point, misfit, fisher, settled


class Evolution:
    """CMA-ES, one window at a time, stopped at about the precision of ``newton``."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def __call__(
        self, windows: Windows, start: Array, low: Array, high: Array, free: Array
    ) -> tuple[Array, Array, Array, Array]:
        runs = [self._run(windows[i : i + 1], row, low, high, free) for i, row in enumerate(start)]
        point, settled = map(np.array, zip(*runs))
        misfit, _, fisher = windows.linearise(point)
        return point, misfit, fisher, settled

    def _run(
        self, window: Windows, start: Array, low: Array, high: Array, free: Array
    ) -> tuple[Array, bool]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cma

        scales = 0.1 * np.abs(start) + 0.01
        window.split(scales[None])[0][..., 1:] = 0.25 * window.spot.half_width

        def place(unknowns: Array) -> Array:
            point = start.copy()
            point[free] += scales[free] * unknowns
            return point

        def cost(unknowns: Array) -> float:
            point = place(unknowns)
            inside = np.clip(point, low, high)
            emitters, levels = window.split(inside[None])
            light = sum(row[0] * window.spot.image(window.shape, row[1:]) for row in emitters[0])
            misfit = window.misfit(window.mean(np.reshape(light, (1, -1)), levels))[0]
            return float(misfit + np.square((point - inside) / scales).sum())

        generator = np.random.default_rng(self.seed)
        options = {
            "randn": lambda *shape: generator.standard_normal(shape),
            "seed": np.nan,
            "verbose": -9,
            "verb_log": 0,
            "signals_filename": "",
            "maxfevals": 2000 * int(free.sum()),
        }
        strategy = cma.CMAEvolutionStrategy(np.zeros(free.sum()), 1.0, options)
        while not strategy.stop():
            population = strategy.ask()
            costs = [cost(each) for each in population]
            strategy.tell(population, costs)
            # The package's own test would go on for some thirty generations more.
            if np.ptp(costs) < _LAST_STEP:
                return np.clip(place(strategy.result.xbest), low, high), True
        return np.clip(place(strategy.result.xbest), low, high), False


def fit_single(
    windows: Windows, tops: Array, heights: Array, levels: Array, optimiser: Optimiser
) -> Fit:
    """Fit one emitter a window from its brightest point. In a plane, try several depths."""
    spot = windows.spot
    if not spot.plane:
        start = np.column_stack([heights / spot.peak, tops - spot.mode])[:, None]
        return fit_windows(windows, start, levels, optimiser, spot.fitted)
    starts = [
        np.column_stack([heights / peak, tops - offset])[:, None]
        for offset, peak in zip(*spot.guesses)
    ]
    best = fit_windows(windows, starts[0], levels, optimiser, spot.fitted)
    for start in starts[1:] if spot.encodes_depth else ():
        other = fit_windows(windows, start, levels, optimiser, spot.fitted)
        better = other.deviance < best.deviance - _LAST_STEP
        for kept, found in zip(best, other):
            kept[better] = found[better]
    return best


def brightest_points(windows: Windows, tops: Array | None) -> tuple[Array, Array, Array]:
    """Return where each window's spot is (unless ``tops`` says), its height, and the level."""
    spot, shape, count = windows.spot, np.array(windows.shape), len(windows.counts)
    excess = windows.counts if windows.known is None else windows.counts - windows.known
    if windows.valid is None:
        average = excess.mean(axis=1)
    else:
        average = np.vecdot(excess, windows.valid) / np.maximum(windows.valid.sum(axis=1), 1)
        excess = np.where(windows.valid, excess, average[:, None])
    smooth, response, share = spot.smoothed(
        excess.reshape(count, *shape) - average.reshape(-1, *[1] * len(shape))
    )
    if tops is None:
        voxels = np.column_stack(np.unravel_index(smooth.reshape(count, -1).argmax(axis=1), shape))
    else:
        voxels = np.clip(np.round(tops / spot.size), 0, shape - 1).astype(int)

    def at(shift: Array | int) -> Array:
        return np.maximum(smooth[np.arange(count), *np.clip(voxels + shift, 0, shape - 1).T], LEAST)

    # The logarithm of a smoothed spot is nearly a parabola.
    places, summit = voxels.astype(float), np.log(middle := at(0))
    for axis, shift in enumerate(np.eye(len(shape), dtype=int)):
        before, after = np.log(at(-shift) / middle), np.log(at(shift) / middle)
        offset = np.clip((before - after) / np.minimum(2 * (before + after), -LEAST), -0.5, 0.5)
        places[:, axis] += offset
        summit += np.clip(offset * (after - before) / 4, 0, 0.5)
    photons = np.exp(summit) / response
    levels = np.maximum(average - photons * share, 0.1 * average)[:, None]
    return places * spot.size, photons * spot.peak, levels[:, : len(windows.shapes)]


def allow_defocus(windows: Windows, fit: Fit) -> Array:
    """Return the emitters of lone fits in a plane, with a depth for those plainly out of focus.

    Its sign is unknown, and it is not reported. It only keeps a wide spot from counting as many.
    """
    spot, result, excess = windows.spot, fit.emitters.copy(), fit.deviance - fit.voxels / 2
    doubtful = np.flatnonzero(excess > 3 * np.sqrt(fit.voxels / 2))
    best, brief = 0.3 * excess[doubtful], partial(newton, steps=4)
    for offset, peak in list(zip(*spot.guesses))[1:] if len(doubtful) else ():
        start = fit.emitters[doubtful]
        start[..., 0] *= min(spot.peak / peak, 3)
        start[..., 1] = -offset[0]
        other = fit_windows(windows[doubtful], start, fit.levels[doubtful], brief, np.ones(3, bool))
        left = other.deviance - other.voxels / 2
        result[doubtful[left < best]] = other.emitters[left < best]
        best = np.minimum(best, left)
    return result
