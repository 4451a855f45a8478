"""Poisson maximum likelihood for emitters in a batch of equal windows.

    mean = known light + Σ level × background shape + Σ photons × voxel volume × psf(x − position)

A window's parameters form one row: photons and position for each emitter, then the levels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.localisation.spot import Spot
from splitpsf.solvers.cma_search import cma_minimum
from splitpsf.solvers.dense_fits import LAST_STEP, DenseFits, Estimates, Limits, standard_errors

LEAST = 1e-6  # Photons: keeps every mean positive.
_CHUNK_VALUES = 1 << 17  # A few windows at a time stay in the cache.
# Defocus is tried on a deviance this many deviations high, and must leave at most this share.
_POOR_FIT, _LEFT_BY_DEFOCUS = 3, 0.3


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
        positions, size = emitters[..., 1:].reshape(-1, len(self.shape)), self.spot.size
        axes = [np.arange(n) * d - x[:, None] for n, d, x in zip(self.shape, size, positions.T)]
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


Optimiser = Callable[[Windows, Array, Limits], Estimates]


def fit_windows(
    windows: Windows, emitters: Array, levels: Array, optimiser: Optimiser, fitted: Array
) -> Fit:
    """Fit all windows from a start. Positions move on the ``fitted`` axes only."""
    start = np.hstack([emitters.reshape(len(emitters), -1), levels])
    count, (lowest, highest) = emitters.shape[1], windows.spot.limits(windows.shape)

    def row(photons: float, position: Array | bool, level: float) -> Array:
        emitter = np.append(photons, np.broadcast_to(position, len(fitted)))
        return np.append(np.tile(emitter, count), np.full(levels.shape[1], level))

    low = row(LEAST, np.where(fitted, lowest, -np.inf), LEAST)
    high, free = row(np.inf, np.where(fitted, highest, np.inf), np.inf), row(1, fitted, 1) > 0
    # With no photons left, an emitter could not find its way back.
    longest, scales = row(np.inf, windows.spot.half_width, np.inf), row(1, False, 0) > 0
    limits = Limits(low, high, free, longest, scales)
    with np.errstate(all="ignore"):
        best, misfit, fisher, settled = optimiser(windows, np.clip(start, low, high), limits)
        errors = windows.split(standard_errors(fisher, free))[0]
    found, background = windows.split(best)
    inside = windows.split((best > low) & (best < high))[0] & np.isfinite(errors)
    counts, valid = windows.counts, windows.valid
    deviance = misfit + np.array([row @ np.log(row + 1e-300) - row.sum() for row in counts])
    voxels = np.full(len(counts), counts.shape[1]) if valid is None else valid.sum(axis=1)
    converged = inside.all(axis=2) & (found[..., 0] > errors[..., 0])
    converged &= (settled & (voxels > free.sum()))[:, None]
    return Fit(found, errors, background, np.maximum(deviance, 0), voxels, converged)


def newton(windows: Windows, start: Array, limits: Limits, *, steps: int = 60) -> Estimates:
    """Run damped Fisher scoring in all windows at once."""

    def linearise(points: Array, rows: Array) -> tuple[Array, Array, Array]:
        return (windows if len(rows) == len(start) else windows[rows]).linearise(points)

    return DenseFits(linearise, start, limits).run(steps)


def evolution(windows: Windows, start: Array, limits: Limits, *, seed: int) -> Estimates:
    """Run CMA-ES in one window at a time, to about the precision of ``newton``."""
    runs = [_evolve(windows[i : i + 1], row, limits, seed) for i, row in enumerate(start)]
    points, settled = map(np.array, zip(*runs))
    misfit, _, fisher = windows.linearise(points)
    return Estimates(points, misfit, fisher, settled)


def _evolve(window: Windows, start: Array, limits: Limits, seed: int) -> tuple[Array, bool]:
    # A start is right to about a tenth of its light, and a quarter of the half width.
    scales = np.where(np.isfinite(limits.longest), limits.longest / 4, np.abs(start) / 10 + 0.01)
    moves = np.diag(scales)[limits.free]

    def cost(unknowns: Array) -> float:
        inside = np.clip(point := start + unknowns @ moves, limits.low, limits.high)
        emitters, levels = window.split(inside[None])
        light = sum(row[0] * window.spot.image(window.shape, row[1:]) for row in emitters[0])
        misfit = window.misfit(window.mean(np.reshape(light, (1, -1)), levels))[0]
        return float(misfit + np.square((point - inside) / scales).sum())

    best, settled = cma_minimum(cost, len(moves), spread=1.0, seed=seed, tolerance=LAST_STEP)
    return np.clip(start + best @ moves, limits.low, limits.high), settled


def fit_single(
    windows: Windows, tops: Array, heights: Array, levels: Array, optimiser: Optimiser
) -> Fit:
    """Fit one emitter a window from its brightest point. In a plane, try several depths."""
    spot = windows.spot
    guesses = list(zip(*spot.guesses))[: None if spot.encodes_depth else 1]
    starts = np.vstack([np.column_stack([heights / peak, tops - at]) for at, peak in guesses])
    rows = np.tile(np.arange(len(tops)), len(guesses))
    fit = fit_windows(windows[rows], starts[:, None], levels[rows], optimiser, spot.fitted)
    # Of depths that fit alike, the first is kept: the one in focus.
    deviances = np.nan_to_num(fit.deviance, nan=np.inf).reshape(len(guesses), -1)
    best = np.argmax(deviances <= deviances.min(axis=0) + LAST_STEP, axis=0)
    return Fit(*(each[best * len(tops) + np.arange(len(tops))] for each in fit))


def brightest_points(windows: Windows, tops: Array | None) -> tuple[Array, Array, Array]:
    """Return where each window's spot is (unless ``tops`` says), its height, and the level."""
    spot, shape, count = windows.spot, np.array(windows.shape), len(windows.counts)
    excess = windows.counts if windows.known is None else windows.counts - windows.known
    if windows.valid is None:
        average = excess.mean(axis=1)
    else:
        average = np.vecdot(excess, windows.valid) / np.maximum(windows.valid.sum(axis=1), 1)
        excess = np.where(windows.valid, excess, average[:, None])
    smooth, response, share = spot.smoothed((excess - average[:, None]).reshape(count, *shape))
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
    doubtful = np.flatnonzero(excess > _POOR_FIT * np.sqrt(fit.voxels / 2))
    best, brief = _LEFT_BY_DEFOCUS * excess[doubtful], partial(newton, steps=4)
    for offset, peak in list(zip(*spot.guesses))[1:] if len(doubtful) else ():
        start = fit.emitters[doubtful]
        start[..., 0] *= min(spot.peak / peak, 3)
        start[..., 1] = -offset[0]
        other = fit_windows(windows[doubtful], start, fit.levels[doubtful], brief, np.ones(3, bool))
        left = other.deviance - other.voxels / 2
        result[doubtful[left < best]] = other.emitters[left < best]
        best = np.minimum(best, left)
    return result
