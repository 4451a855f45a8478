"""Find the emitters of frames: the brightest first, then what their fitted light leaves over.

Many frames are searched side by side, which hides the cost of NumPy's calls. Each takes the same
steps as it would alone.
"""

import numpy as np

from splitpsf._checks import Array
from splitpsf.localisation import neighbours
from splitpsf.localisation.filter import SpotFilter, around
from splitpsf.localisation.fit import FIT, STEPS, Fitter
from splitpsf.localisation.guess import Guesses, Templates, chosen_starts, with_defocus

_MOST_ROUNDS, _MOST_SWEEPS = 24, 6  # Guards against cycles; frames settle long before.
_ROUGH_STEPS = 8  # While emitters are missing, exact fits are of no use.
# Distances, in half widths of the PSF: a spot is a known emitter's own, two emitters cannot be told
# from a wider one, two spots could be lobes of one, and two fits affect each other.
_SAME_SPOT, _RESOLVED, _SAME_ROUND, _OVERLAPPING = 0.7, 1.2, 4.0, 6.0
# The share of a model's light that may be wrong, and the shares of a spot's height that may be
# left over around it and missing under it.
_MODEL_ERROR, _MOST_CLUTTER, _DEEPEST_PIT = 0.15, 0.12, 0.55
_CLUTTER_RING, _TROUGH_DISC = (2, 4.5), (0, 3.5)  # Half widths: past the core, and with it.
_DEEPEST_NOISE = 2.5  # Standard deviations: the lowest of the hundred or so voxels of such a disc.
# An edge in the background has a trough of about its height beside its ridge. So has a fit that
# spans a pair, and to a lesser degree a spot that is long, or seen along one axis only.
_ROUND_TROUGH, _LONG_TROUGH = 0.45, 0.8
_WAITING = 0.1  # Spots this much dimmer wait until the bright ones' light has been taken away.
_MOVED = 0.3  # Standard errors: a smaller move does not change a neighbour's fit.
_DISTURBING = 10  # Times the faintest light that matters: a change of less is fainter than that.

_ROW = np.dtype(
    [*FIT, ("frame", int), ("seen", float), ("stale", bool), ("painted", bool)], align=True
)


class Search:
    """Frames, the emitters found in them so far, and their light.

    ``rows`` holds each emitter's fit, its frame, its height when it was detected, whether the
    fit is out of date, and whether its light is in the frame's yet.
    """

    def __init__(
        self, fitter: Fitter, templates: Templates, read_variance: Array | None, threshold: float
    ) -> None:
        self.fitter, self.templates, self.threshold = fitter, templates, threshold
        self.spot, self.frames = fitter.spot, fitter.frames
        self.filter = SpotFilter(self.spot, self.frames, read_variance, fitter.brief)
        self.shape, self.rows = np.array(self.frames.counts.shape[1:]), np.zeros(0, _ROW)
        self.floor, self.tried = (
            self.frames.light[0].copy(),
            np.zeros(self.frames.light.shape, np.int8),
        )

    def run(self, seed: int | None) -> Array:
        """Return the rows, by frame and place. With a seed, the last fit is made by CMA-ES."""
        active = np.arange(len(self.frames.counts))
        for _ in range(_MOST_ROUNDS):
            spots = self.filter.update(active, self.threshold)
            if (false := self._background_like(active)).any():
                changed = np.unique(self.rows["frame"][false])
                self._drop(false)
                self._settle(changed, _ROUGH_STEPS, sweeps=1)
                others = spots[~np.isin(spots[:, 0], changed)]
                spots = np.vstack([others, self.filter.update(changed, self.threshold)])
            spots = self._candidates(spots)
            if not len(active := np.unique(spots[:, 0])):
                break
            self._add(spots)
            self._settle(active, _ROUGH_STEPS, sweeps=2)
        else:
            self.filter.update(active, self.threshold)
        # Edges in the background, and the rings of emitters out of view, are not lone spots.
        self._drop(self._cluttered(self.rows, _MOST_CLUTTER))
        self.rows["stale"] |= self.rows["converged"] == 0
        self._settle(np.arange(len(self.frames.counts)), STEPS, sweeps=_MOST_SWEEPS)
        if seed is not None and len(self.rows):
            self.rows["stale"] = True
            self._sweep(np.arange(len(self.rows)), STEPS, seed)
        return self.rows[np.lexsort(self._voxels(self.rows).T[::-1])]

    def _background_like(self, active: Array) -> Array:
        """Return the fits of structured background, before their leftovers breed more of them."""
        false = np.isin(self.rows["frame"], active)
        rows = self.rows[false]
        heights = self._heights(rows)
        # A fit that took up a hump has outgrown its spot, and leaves a pit.
        hump = self.filter.height[*self._voxels(rows).T] < -_DEEPEST_PIT * heights
        hump &= heights > 2 * rows["seen"]
        false[false] = hump | (
            self._cluttered(rows, 2 * _MOST_CLUTTER) & (self.spot.across.sum() == 2)
        )
        return false

    def _ring(self, voxels: Array, inner: float, outer: float) -> tuple[Array, Array]:
        """Return the filter's height and noise on a lateral ring around each voxel."""
        across, half_width = self.spot.across, self.spot.half_width
        reach = np.ceil(outer * half_width).astype(int) * across
        steps = np.argwhere(np.ones(2 * reach + 1)) - reach
        distance = np.linalg.norm(steps / half_width, axis=1)
        index = around(self.tried, voxels, steps[(distance >= inner) & (distance <= outer)])
        return self.filter.height.take(index), self.filter.noise.take(index)

    def _cluttered(self, rows: Array, share: float) -> Array:
        """Tell if what is typically left around each emitter, beyond noise, is this share of it."""
        height, noise = self._ring(self._voxels(rows), *_CLUTTER_RING)
        most = share * np.minimum(self._heights(rows), rows["seen"]).astype(np.float32)
        return (
            2 * np.count_nonzero(np.abs(height) - noise > most[:, None], axis=1) > height.shape[1]
        )

    def _voxels(self, rows: Array) -> Array:
        """Return the frame and the nearest voxel of each emitter."""
        nearest = np.clip(np.floor(rows["value"][:, 1:] + 0.5), 0, self.shape - 1).astype(int)
        return np.column_stack([rows["frame"], nearest])

    def _heights(self, rows: Array) -> Array:
        """Return the height of each emitter's image, which in a plane depends on its depth."""
        return rows["value"][:, 0] * self.spot.height_at(rows["value"][:, 1])

    def _light(self, voxels: Array) -> Array:
        return self.frames.light[*voxels.T] - self.floor[*voxels.T[1:]]

    def _strengths(self, rows: Array) -> Array:
        """Return each emitter's peak in focus, raised where a model too wide falls short of it."""
        counts = self.frames.counts[at := tuple(self._voxels(rows).T)]
        short = counts - self.frames.light[at] - rows["level"] - 3 * np.sqrt(counts)
        return rows["value"][:, 0] + np.maximum(short, 0)

    def _scale(self, half_widths: float = 1, spans: float = 0) -> Array:
        """Return a length on each axis along which emitters lie apart."""
        spot = self.spot
        return np.where(spot.flat, np.inf, half_widths * spot.half_width + spans * spot.span)

    def _points(self, rows: Array, half_widths: float = 1, spans: float = 0) -> Array:
        return neighbours.points(
            rows["frame"], rows["value"][:, 1:], self._scale(half_widths, spans)
        )

    def _in_focus(self, spots: Array) -> Array:
        """Leave out what stays through a deep z-stack, as dust and a sensor's pattern do."""
        if self.spot.flat[0] or self.spot.across[0] or self.shape[0] <= 2 * self.spot.margin[0]:
            return spots
        height, (frame, _, y, x) = self.filter.height, spots.T
        rise = height[*spots.T] - np.median(height[frame, :, y, x], axis=1).clip(0)
        return spots[rise > self.threshold * self.filter.noise[*spots.T]]

    def _candidates(self, spots: Array) -> Array:
        """Return the spots that may be new emitters, and that can be fitted in the same round."""
        spot, spots = self.spot, self._in_focus(spots[self.tried[*spots.T] < 2])
        rows, heights = (
            self.rows[np.isin(self.rows["frame"], spots[:, 0])],
            self.filter.height[*spots.T],
        )
        points, known = (
            neighbours.points(spots[:, 0], spots[:, 1:], self._scale()),
            self._points(rows),
        )
        doubt = neighbours.stray_light(spot, known, self._strengths(rows), points, heights)
        doubt += _MODEL_ERROR * self._light(spots)
        nearest = neighbours.tree(known).query(points, distance_upper_bound=2 * _SAME_ROUND)[0]
        # An emitter's fit takes up part of a neighbour's light, so the full test comes after.
        keep = (heights > 0.5 * doubt) & (nearest > _SAME_SPOT)
        lone = keep & (nearest > _SAME_ROUND)
        is_round = spot.across.sum() == 2 and not spot.encodes_depth and len(spot.lobes) == 1
        height, noise = self._ring(spots[lone], *_TROUGH_DISC)
        troughs = -np.min(height + _DEEPEST_NOISE * noise, axis=1)
        keep[lone] = troughs < (_ROUND_TROUGH if is_round else _LONG_TROUGH) * heights[lone]
        highest = np.zeros(len(self.tried))
        np.maximum.at(highest, spots[keep, 0], heights[keep])
        keep &= heights > _WAITING * highest[spots[:, 0]]
        spots = spots[keep][np.argsort(-heights[keep], kind="stable")]
        points = neighbours.points(spots[:, 0], spots[:, 1:], self._scale(_SAME_ROUND, 2.5))
        spots = np.delete(spots, neighbours.close_pairs(points, 1)[0][:, 1], axis=0)
        self.tried.ravel()[around(self.tried, spots, np.argwhere(np.ones((3, 3, 3))) - 1)] += 1
        return spots

    def _places(self, rows: Array, firsts: Array) -> Array:
        """Return the window of each group of emitters, which are listed group by group."""
        voxels, margins = self._voxels(rows)[:, 1:], self.spot.margins(rows["value"][:, 1])
        low = np.minimum.reduceat(voxels - margins, firsts)
        shape = np.minimum(np.maximum.reduceat(voxels + margins, firsts) - low + 1, self.shape)
        corner, ends = np.clip(low, 0, self.shape - shape), np.r_[firsts[1:], len(rows)]
        return np.column_stack([rows["frame"][firsts], corner, shape, firsts, ends])

    def _add(self, spots: Array) -> None:
        guesses, new = self.templates.match(self.frames, spots), np.zeros(len(spots), _ROW)
        new["frame"], new["value"], new["stale"] = spots[:, 0], guesses.best, True
        new["seen"] = self.filter.height[*spots.T]
        self._mend(guesses.hot[guesses.hot >= 0])
        # A lobe of an emitter out of view, or light beyond the model's ends, would fit nowhere.
        outside = np.maximum(-guesses.best[:, 1:], guesses.best[:, 1:] - self.shape + 1)
        kept = (guesses.hot < 0) & (outside < self.spot.slack[0])[:, ~self.spot.flat].all(axis=1)
        new, guesses = new[kept], Guesses(*(each[kept] for each in guesses))
        if not len(new):
            return
        places = self._places(new, np.arange(len(new)))
        new["value"] = chosen_starts(self.fitter, places, guesses)
        if self.spot.plane and not self.spot.encodes_depth:
            new["value"] = with_defocus(self.fitter, places, new["value"])
        self.rows = np.concatenate([self.rows, new])

    def _mend(self, hot: Array) -> None:
        """Leave hot voxels out of the fits, and give them their surroundings for the filter."""
        counts, light = self.frames.counts, self.frames.light
        voxels = np.column_stack(np.unravel_index(hot, counts.shape))
        near = around(
            counts, voxels, (np.argwhere(np.ones((3, 5, 5))) - [1, 2, 2]) * ~self.spot.flat
        )
        level = np.median(counts.take(near) - light.take(near), axis=1)
        counts[*voxels.T], self.frames.valid[*voxels.T] = (light.take(hot) + level).clip(0), 0

    def _sweep(self, among: Array, steps: int, seed: int | None = None) -> None:
        """Refit each group that is out of date, with the light of all others held fixed."""
        rows = self.rows[among]
        labels = neighbours.groups(self._points(rows, _OVERLAPPING, 1), 1)
        chosen = np.flatnonzero(np.isin(labels, labels[rows["stale"]]))
        chosen = chosen[np.lexsort((labels[chosen], rows["frame"][chosen]))]
        firsts = np.flatnonzero(np.diff(labels[chosen], prepend=-1))
        places, before = self._places(rows[chosen], firsts), rows["value"][chosen]
        fresh = ~rows["painted"][chosen]
        if seed is None:
            fits = self.fitter.fit(places, before, painted=~fresh, steps=steps)
        else:
            fits = self.fitter.evolve(places, before, painted=True, seed=seed)
        for name, *_ in FIT:
            self.rows[name][among[chosen]] = fits[name]
        self.rows["stale"][among], self.rows["painted"][among] = False, True
        moved = (np.abs(fits["value"] - before) > _MOVED * fits["error"] + 1e-9).any(axis=1)
        self._disturb(among, chosen[moved | fresh], labels)

    def _disturb(self, among: Array, changed: Array, labels: Array) -> None:
        """Mark the emitters of other groups on whose windows the changed ones shed light."""
        spot, rows = self.spot, self.rows[among]
        least = _DISTURBING * self.frames.faintest[rows["frame"]] / rows["value"][:, 0]
        scale = np.where(spot.flat, np.inf, spot.margin)
        reach = np.max(
            [np.searchsorted(-tail, -least[changed]) for tail in spot.tails] / scale[:, None],
            axis=0,
        )
        points = neighbours.points(rows["frame"], rows["value"][:, 1:], scale)
        source, target = neighbours.within(points[changed], 1 + reach, points, np.inf)
        self.rows["stale"][among[target[labels[target] != labels[changed[source]]]]] = True

    def _drop(self, false: Array) -> None:
        if false.any():
            among = np.flatnonzero(np.isin(self.rows["frame"], self.rows["frame"][false]))
            self._disturb(among, np.flatnonzero(false[among]), among)
            self.fitter.paint(self.rows["frame"][false], self.rows["value"][false], -1.0)
            self.rows = self.rows[~false]

    def _false(self, rows: Array) -> Array:
        """Return the emitters that noise, or a brighter emitter, could account for."""
        spot, peaks, points = self.spot, rows["value"][:, 0], self._points(rows)
        strengths = self._strengths(rows)
        doubt = _MODEL_ERROR * np.maximum(self._light(self._voxels(rows)) - rows["own"], 0)
        doubt += neighbours.stray_light(spot, points, strengths, points, strengths)
        # An uncertain depth makes the photons uncertain, but not the emitter's presence.
        least = self.threshold * (0.25 if spot.encodes_depth else 0.5)
        weak = (self._heights(rows) < doubt) | (peaks < least * rows["error"][:, 0])
        pairs, lengths = neighbours.close_pairs(points, _SAME_ROUND)
        dimmer, brighter = np.take_along_axis(pairs, peaks[pairs].argsort(axis=1), axis=1).T
        weak[dimmer[lengths < _RESOLVED]] = True
        # Two that share one emitter's light are both uncertain: the brighter gets another fit.
        weak[brighter[weak[dimmer]]] = False
        return weak

    def _settle(self, frames: Array, steps: int, *, sweeps: int) -> None:
        """Refit and weed out, until nothing changes. Only sweeps that drop nothing are counted."""
        left = np.zeros(len(self.tried), int)
        left[frames] = sweeps
        while True:
            frame, due = self.rows["frame"], np.zeros(len(left), bool)
            due[frame[self.rows["stale"]]] = True
            due &= left > 0
            if not due.any():
                return
            self._sweep(among := np.flatnonzero(due[frame]), steps)
            false = np.zeros(len(frame), bool)
            false[among] = self._false(self.rows[among])
            due[frame[false]] = False
            left -= due
            self._drop(false)
