"""First guesses: which lobe, at which depth, a detected spot is, or whether it is one hot voxel."""

import math
from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array
from splitpsf.localisation.filter import around
from splitpsf.localisation.fit import STEPS, Fitter, Frames
from splitpsf.localisation.spline import locate, sample
from splitpsf.localisation.spot import Spot

_REACH = 3.5  # In half widths beyond the lobes: enough of the foot to tell it from the background.
_CHUNK_VALUES = 1 << 17
_RIVAL = 0.8  # Templates sit on whole voxels, which may cost the right one this much of its match.
_DISTINCT = 1.5  # In half widths: fits that start nearer to each other end alike.
_SAMPLED = 0.7  # In voxels: a core with a smaller standard deviation can pass for one hot voxel.
# Defocus is tried on a deviance this many deviations high, and must leave at most this share.
_POOR_FIT, _LEFT_BY_DEFOCUS = 3, 0.3
_TRIAL_STEPS, _DEFOCUS_TRIALS = 6, 6


class Guesses(NamedTuple):
    """For each spot: the best start, the next that is unlike it or NaN, and a hot voxel or −1."""

    best: Array
    rival: Array
    hot: Array


class Templates:
    """The image around a detected spot, for each lobe that it could be."""

    def __init__(self, spot: Spot) -> None:
        self.spot = spot
        reach = np.ceil(2 * spot.span * spot.across + _REACH * spot.half_width) * ~spot.flat
        box = tuple((2 * reach + 1).astype(int).tolist())
        self.steps = np.argwhere(np.ones(box)) - reach.astype(int)
        self.images = np.zeros((len(spot.lobes), math.prod(box)), np.float32)
        y, x = (float(each.mean()) for each in spot.nodes)
        locate(spot.table, y, x, blend := np.zeros((2, 4)))
        for index, lobe in enumerate(spot.lobes):
            sample(
                spot.table,
                blend,
                (1.0, *(reach - lobe)),
                box,
                self.images[index:],
                self.images,
                False,
            )
        apart = (spot.lobes[:, None] - spot.lobes) / spot.half_width
        self._distinct = np.linalg.norm(apart, axis=2) > _DISTINCT
        self._middle = np.flatnonzero(np.abs(self.steps).max(axis=1) <= 1)

    def match(self, frames: Frames, spots: Array) -> Guesses:
        """Fit each template and a level, by least squares, to what the frames' light leaves."""
        size = max(1, _CHUNK_VALUES // len(self.steps))
        parts = [self._match(frames, spots[i : i + size]) for i in range(0, len(spots), size)]
        return Guesses(*map(np.concatenate, zip(*parts)))

    def _match(self, frames: Frames, spots: Array) -> Guesses:
        index = around(frames.counts, spots, self.steps)
        valid = frames.valid.take(index)
        for axis, length in enumerate(frames.counts.shape[1:]):
            at, reach = spots[:, 1 + axis], self.steps[-1, axis]
            edge = np.flatnonzero((at < reach) | (at >= length - reach))
            moved = at[edge, None] + self.steps[:, axis]
            valid[edge] *= (moved >= 0) & (moved < length)
        left, voxels = frames.counts.take(index) - frames.light.take(index), valid.sum(axis=1)
        voxels = np.maximum(voxels, 1)[:, None]
        left = valid * (left - np.vecdot(left, valid)[:, None] / voxels)
        # Unlike a matrix product, these sums do not depend on the other spots.
        overlap, sums = (
            np.vecdot(left[:, None], self.images),
            np.vecdot(valid[:, None], self.images),
        )
        norms = np.vecdot(valid[:, None], self.images**2) - sums**2 / voxels
        heights = np.maximum(overlap, 0) / np.maximum(norms, 1e-6)
        explained, each = heights * overlap, np.arange(len(spots))
        best = explained.argmax(axis=1)
        rival = (others := explained * self._distinct[best]).argmax(axis=1)
        starts = [
            np.column_stack([heights[each, lobe].clip(1e-3), spots[:, 1:] - self.spot.lobes[lobe]])
            for lobe in (best, rival)
        ]
        starts[1][others[each, rival] <= _RIVAL * explained[each, best]] = np.nan
        top = self._middle[left[:, self._middle].argmax(axis=1)]
        hot = left[each, top].clip(0) ** 2 > explained[each, best]
        hot &= self.spot.sigma[self.spot.across].min() >= _SAMPLED
        return Guesses(starts[0], starts[1], np.where(hot, index[each, top], -1))


def chosen_starts(fitter: Fitter, places: Array, guesses: Guesses) -> Array:
    """Return the better of each spot's two guesses, as lone fits in their places judge them."""
    starts, unsure = guesses.best.copy(), np.flatnonzero(~np.isnan(guesses.rival[:, 0]))
    one, other = (
        _lone_fits(fitter, places[unsure], each[unsure], steps=_TRIAL_STEPS) for each in guesses[:2]
    )
    found = np.where((other["deviance"] < one["deviance"])[:, None], other["value"], one["value"])
    # Beside an emitter whose fit covers both, a lone fit fades: leave it to the joint one.
    held = found[:, 0] > 0.5 * starts[unsure, 0]
    starts[unsure[held]] = found[held]
    return starts


def with_defocus(fitter: Fitter, places: Array, starts: Array) -> Array:
    """Return starts in a plane that does not tell depth, with one for those plainly out of focus.

    Its sign is unknown, and it is not reported. It only keeps a wide spot from counting as many.
    """
    spot, fits = fitter.spot, _lone_fits(fitter, places, starts)
    result, excess = fits["value"].copy(), fits["deviance"] - fits["voxels"] / 2
    doubtful = np.flatnonzero(excess > _POOR_FIT * np.sqrt(fits["voxels"] / 2))
    best = _LEFT_BY_DEFOCUS * excess[doubtful]
    for depth in np.linspace(-spot.slack[0, 0], spot.slack[1, 0], _DEFOCUS_TRIALS + 2)[1:-1]:
        if (peak := spot.height_at(depth)) > 1e-3:
            start = fits["value"][doubtful] * [min(1 / peak, 3), 0, 1, 1] + [0, depth, 0, 0]
            other = _lone_fits(fitter, places[doubtful], start, steps=4, free=np.ones(3, bool))
            left = other["deviance"] - other["voxels"] / 2
            result[doubtful[left < best]] = other["value"][left < best]
            best = np.minimum(best, left)
    return np.where(result[:, :1] > 0.5 * starts[:, :1], result, starts)


def _lone_fits(
    fitter: Fitter, places: Array, starts: Array, steps: int = STEPS, free: Array | None = None
) -> Array:
    alone = np.column_stack([places[:, :7], np.arange(len(places))[:, None] + [0, 1]])
    return fitter.fit(alone, starts, steps=steps, free=free)
