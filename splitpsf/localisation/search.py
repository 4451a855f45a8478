"""Find the emitters of a frame: the brightest first, then what their fitted light leaves over."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.spatial import KDTree
from scipy.special import comb

from splitpsf._checks import Array, Shape
from splitpsf.localisation.filter import SpotFilter, clutter, stray_light, summits, troughs
from splitpsf.localisation.fit import (
    LEAST,
    Optimiser,
    Windows,
    allow_defocus,
    fit_single,
    fit_windows,
    newton,
)
from splitpsf.localisation.spot import Spot

_MOST_ROUNDS, _MOST_SWEEPS = 24, 6  # Guards against cycles; frames settle long before.
_ROUGH = partial(newton, steps=8)  # While emitters are missing, exact fits are of no use.
_LARGEST_GROUP, _BATCH_VOXELS = 8, 1 << 19  # A joint fit costs the cube of its emitters.
_FAINTEST_LIGHT = 0.05  # In photons a voxel: far under the noise of any background.
# Distances, in half widths of the PSF: a spot is a known emitter's own, two emitters cannot be told
# from a wider one, two spots could be lobes of one, and two fits affect each other.
_SAME_SPOT, _RESOLVED, _SAME_ROUND, _OVERLAPPING = 0.7, 1.2, 4.0, 6.0
# The share of a model's light that may be wrong, and the shares of a spot's height that may be
# left over around it and missing under it.
_MODEL_ERROR, _MOST_CLUTTER, _DEEPEST_PIT = 0.15, 0.12, 0.55
# An edge in the background has a trough of about its height beside its ridge. So has a fit that
# spans a pair, and to a lesser degree a spot that is long, or seen along one axis only.
_ROUND_TROUGH, _LONG_TROUGH = 0.45, 0.8
_WAITING = 0.1  # Spots this much dimmer wait until the bright ones' light has been taken away.
_MOVED = 0.3  # Standard errors: a smaller move does not change a neighbour's fit.


def table(length: int, ndim: int) -> Array:
    """Return blank rows for emitters.

    ``value`` and ``error`` hold photons, then the position. ``seen`` is the height at detection.
    """
    vectors = [(name, float, (1 + ndim,)) for name in ("value", "error")]
    numbers = [(name, float) for name in ("background", "misfit", "seen")]
    return np.zeros(length, [*vectors, *numbers, ("converged", bool), ("stale", bool)])


class Search:
    """One frame, the emitters found in it so far, and their light."""

    def __init__(
        self, spot: Spot, counts: Array, valid: Array, background: Array | None, threshold: float
    ) -> None:
        self.spot, self.counts, self.valid, self.background = spot, counts, valid, background
        self.threshold, self.filter = threshold, SpotFilter(spot, valid)
        self.shape = np.array(counts.shape)
        self.rows, self.light = table(0, counts.ndim), np.zeros(counts.shape)
        self.tried = np.zeros(counts.shape, np.int8)

    def run(self, optimiser: Optimiser) -> Array:
        """Return the table of the frame's emitters."""
        for _ in range(_MOST_ROUNDS):
            height, noise, score = self._leftover()
            if (false := self._background_like(height, noise)).any():
                self._drop(false)
                self._settle(_ROUGH, sweeps=1)
                height, noise, score = self._leftover()
            voxels = self._candidates(height, noise, score)
            if not len(voxels):
                break
            self._add(voxels, height[tuple(voxels.T)])
            self._settle(_ROUGH, sweeps=2)
        else:
            height, noise, _ = self._leftover()
        # Edges in the background, and the rings of emitters out of view, are not lone spots.
        false = self._clutter(height, noise) > _MOST_CLUTTER
        if false.any():
            self._drop(false)
        self.rows["stale"] |= ~self.rows["converged"]
        self._settle(newton, sweeps=_MOST_SWEEPS)
        if optimiser is not newton and len(self.rows):
            self.rows["stale"] = True
            self._sweep(optimiser)
        return self.rows[np.lexsort(self._voxels().T[::-1])]

    def _background_like(self, height: Array, noise: Array) -> Array:
        """Return the fits of structured background, before their leftovers breed more of them."""
        voxels, heights = self._voxels(), self._heights()
        # A fit that took up a hump has outgrown its spot, and leaves a pit.
        false = height[tuple(voxels.T)] < -_DEEPEST_PIT * heights
        false &= heights > 2 * self.rows["seen"]
        if self.spot.across.sum() == 2:
            false |= self._clutter(height, noise) > 2 * _MOST_CLUTTER
        return false

    def _clutter(self, height: Array, noise: Array) -> Array:
        """Return what is left around each emitter, relative to its height as fitted or as seen."""
        own = np.minimum(self._heights(), self.rows["seen"])
        return clutter(self.spot, height, noise, self._voxels()) / own

    def _leftover(self) -> tuple[Array, Array, Array]:
        known = 0 if self.background is None else self.background
        return self.filter(self.counts, self.light + known)

    def _tops(self) -> Array:
        return self.rows["value"][:, 1:] + self.spot.mode

    def _voxels(self) -> Array:
        return np.clip(np.round(self._tops() / self.spot.size), 0, self.shape - 1).astype(int)

    def _heights(self) -> Array:
        """Return the height of each emitter's image, which in a plane depends on its depth."""
        photons, spot = self.rows["value"][:, 0], self.spot
        if not spot.plane:
            return photons * spot.peak
        offsets, peaks = spot.guesses
        order = np.argsort(offsets[:, 0])
        return photons * np.interp(-self.rows["value"][:, 1], offsets[order, 0], peaks[order])

    def _strengths(self) -> Array:
        """Return each emitter's peak in focus, raised where a model too wide falls short of it."""
        at = tuple(self._voxels().T)
        short = self.counts[at] - self.light[at] - self.rows["background"]
        short -= 3 * np.sqrt(self.counts[at])
        return self.rows["value"][:, 0] * self.spot.peak + np.maximum(short, 0)

    def _units(self, points: Array) -> Array:
        """Return coordinates in half widths, along the axes on which emitters lie apart."""
        return points / self.spot.half_width * ~self.spot.flat

    def _candidates(self, height: Array, noise: Array, score: Array) -> Array:
        voxels = summits(height, (score > self.threshold) & (self.tried < 2))
        points, heights = voxels * self.spot.size, height[tuple(voxels.T)]
        doubt = stray_light(self.spot, self._tops(), self._strengths(), points, heights)
        doubt += _MODEL_ERROR * self.light[tuple(voxels.T)]
        nearest = KDTree(self._units(self._tops())).query(self._units(points))[0]
        # An emitter's fit takes up part of a neighbour's light, so the full test comes after.
        keep = (heights > 0.5 * doubt) & (nearest > _SAME_SPOT)
        lone = keep & (nearest > _SAME_ROUND)
        is_round = self.spot.across.sum() == 2 and not self.spot.encodes_depth
        deepest = _ROUND_TROUGH if is_round else _LONG_TROUGH
        keep[lone] = troughs(self.spot, height, noise, voxels[lone]) < deepest * heights[lone]
        keep &= heights > _WAITING * heights[keep].max(initial=0)
        voxels = voxels[keep][np.argsort(-heights[keep], kind="stable")]
        tree = KDTree(self._units(voxels * self.spot.size))
        reach = _SAME_ROUND * (2 if self.spot.plane else 1)
        voxels = np.delete(voxels, tree.query_pairs(reach, output_type="ndarray")[:, 1], axis=0)
        for voxel in voxels:
            self.tried[tuple(slice(max(i - 1, 0), i + 2) for i in voxel)] += 1
        return voxels

    def _batches(
        self, groups: list[Array], voxels: Array
    ) -> Iterator[tuple[Array, Array, Windows]]:
        """Yield groups of one size, the positions of their windows' corners, and the windows."""
        kinds = defaultdict(list)
        for group in groups:
            low, high = voxels[group].min(axis=0), voxels[group].max(axis=0)
            # Rounding the shapes up lets more groups share a batch.
            shape = np.minimum(-((low - high) // 4) * 4 + 2 * self.spot.margin + 1, self.shape)
            corner = np.clip((low + high + 1 - shape) // 2, 0, self.shape - shape)
            kinds[len(group), tuple(shape.tolist())].append((group, corner))
        for (_, box), members in kinds.items():
            size = max(1, _BATCH_VOXELS // math.prod(box))
            for first in range(0, len(members), size):
                chosen, corners = map(np.array, zip(*members[first : first + size]))
                yield chosen, corners * self.spot.size, self._windows(corners, box)

    def _windows(self, corners: Array, shape: Shape) -> Windows:
        def cut(image: Array) -> Array:
            views = np.lib.stride_tricks.sliding_window_view(image, shape)
            return views[tuple(corners.T)].reshape(len(corners), -1)

        valid, known = cut(self.valid), cut(self.light)
        if self.background is None:
            shapes = reduce(np.kron, _profiles(self.spot, shape, list(map(np.arange, shape))))
        else:
            shapes, known = np.empty((0, math.prod(shape))), known + cut(self.background)
        usable = None if valid.all() else valid
        return Windows(self.spot, shape, cut(self.counts), usable, known, shapes)

    def _add(self, voxels: Array, heights: Array) -> None:
        spot, new = self.spot, table(len(voxels), self.counts.ndim)
        tops = voxels * spot.size
        new["value"] = np.column_stack([heights / spot.peak, tops - spot.mode])
        new["seen"], new["stale"] = heights, True
        lone = list(np.arange(len(new))[:, None]) if spot.plane else []
        for groups, corners, windows in self._batches(lone, voxels):
            chosen, levels = groups[:, 0], _even_levels(windows, windows.known)
            fit = fit_single(windows, tops[chosen] - corners, heights[chosen], levels, _ROUGH)
            found = (fit.emitters if spot.encodes_depth else allow_defocus(windows, fit))[:, 0]
            found[:, 1:] += corners
            # Beside an emitter whose fit covers both, a lone fit fades: leave it to the joint one.
            held = found[:, 0] > 0.5 * new["value"][chosen, 0]
            new["value"][chosen[held]] = found[held]
        self.rows = np.concatenate([self.rows, new])
        self._paint(new["value"])

    def _paint(self, values: Array, sign: float = 1.0) -> None:
        spot = self.spot
        centers = np.round((values[:, 1:] + spot.mode) / spot.size).astype(int) * ~spot.flat
        extents = spot.extents(values[:, 0], _FAINTEST_LIGHT)
        lows, highs = np.maximum(centers - extents, 0), np.fmin(centers + extents + 1, self.shape)
        for value, low, high in zip(values, lows, highs):
            if (high > low).all():
                image = spot.image(tuple(high - low), value[1:] - low * spot.size)
                self.light[tuple(map(slice, low, high))] += sign * value[0] * image

    def _groups(self) -> list[Array]:
        """Join the closest emitters first, so that a long chain is cut at its weakest links."""
        points = self._units(self._tops())
        pairs = KDTree(points).query_pairs(_OVERLAPPING, output_type="ndarray")
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        groups = [[index] for index in range(len(points))]
        for first, second in pairs[np.argsort(lengths, kind="stable")]:
            one, other = groups[first], groups[second]
            if one is not other and len(one) + len(other) <= _LARGEST_GROUP:
                one += other
                for index in other:
                    groups[index] = one
        return [np.array(group) for index, group in enumerate(groups) if group[0] == index]

    def _sweep(self, optimiser: Optimiser) -> None:
        """Refit each group that is out of date, with the light of all others held fixed."""
        rows, spot = self.rows, self.spot
        groups = [group for group in self._groups() if rows["stale"][group].any()]
        labels, moved = np.full(len(rows), -1), np.zeros(len(rows), bool)
        for chosen, corners, windows in self._batches(groups, self._voxels()):
            before, shift = rows["value"][chosen], np.pad(corners, [(0, 0), (1, 0)])[:, None]
            assert windows.known is not None
            levels = _even_levels(windows, windows.known)
            own = [windows.sample((before - shift)[:, [i]])[0] for i in range(chosen.shape[1])]
            windows = replace(windows, known=np.maximum(windows.known - sum(own), 0))
            fit = fit_windows(windows, before - shift, levels, optimiser, spot.fitted)
            after = fit.emitters + shift
            rows["value"][chosen], rows["error"][chosen] = after, fit.errors
            rows["converged"][chosen] = fit.converged
            rows["misfit"][chosen] = (2 * fit.deviance / np.maximum(fit.voxels, 1))[:, None]
            rows["background"][chosen] = _level_at(windows, fit.levels, fit.emitters[..., 1:])
            moved[chosen] = (np.abs(after - before) > _MOVED * fit.errors + 1e-9).any(axis=2)
            labels[chosen] = chosen[:, :1]
            self._paint(before.reshape(-1, before.shape[2]), -1.0)
            self._paint(after.reshape(-1, before.shape[2]))
        if self.background is not None:
            rows["background"] = self.background[tuple(self._voxels().T)]
        rows["stale"] = False
        self._disturb(moved, labels)

    def _disturb(self, changed: Array, labels: Array) -> None:
        """Mark the emitters of other groups on whose windows the changed ones shed light."""
        spot, voxels = self.spot, self._voxels()
        reach = spot.extents(self.rows["value"][:, 0], 10 * _FAINTEST_LIGHT) + spot.margin
        for index in np.flatnonzero(changed):
            near = (np.abs(voxels - voxels[index]) <= reach[index]).all(axis=1)
            self.rows["stale"] |= near & (labels != labels[index])

    def _drop(self, false: Array) -> None:
        self._disturb(false, np.arange(len(false)))
        self._paint(self.rows["value"][false], -1.0)
        self.rows = self.rows[~false]

    def _false(self) -> Array:
        """Return the emitters that noise, or a brighter emitter, could account for."""
        spot, photons, heights = self.spot, self.rows["value"][:, 0], self._heights()
        tops, voxels, strengths = self._tops(), self._voxels(), self._strengths()
        own = photons * spot.volume * spot.psf(voxels * spot.size - self.rows["value"][:, 1:])
        doubt = _MODEL_ERROR * np.maximum(self.light[tuple(voxels.T)] - own, 0)
        doubt += stray_light(spot, tops, strengths, tops * ~spot.flat, strengths)
        # An uncertain depth makes the photons uncertain, but not the emitter's presence.
        least = self.threshold * (0.25 if spot.encodes_depth else 0.5)
        weak = (heights < doubt) | (photons < least * self.rows["error"][:, 0])
        points = self._units(tops)
        pairs = KDTree(points).query_pairs(_SAME_ROUND, output_type="ndarray")
        dimmer, brighter = np.take_along_axis(pairs, photons[pairs].argsort(axis=1), axis=1).T
        weak[dimmer[np.linalg.norm(points[brighter] - points[dimmer], axis=1) < _RESOLVED]] = True
        # Two that share one emitter's light are both uncertain: the brighter gets another fit.
        weak[brighter[weak[dimmer]]] = False
        return weak

    def _settle(self, optimiser: Optimiser, *, sweeps: int) -> None:
        """Refit and weed out, until nothing changes. Only sweeps that drop nothing are counted."""
        while sweeps and self.rows["stale"].any():
            self._sweep(optimiser)
            if (false := self._false()).any():
                self._drop(false)
            else:
                sweeps -= 1


def _profiles(spot: Spot, shape: Shape, voxels: Iterable[Array]) -> list[Array]:
    """Return the background's Bernstein polynomials on each axis, whose sums stay positive.

    It may curve across the beam: otherwise a hump in it would pass for an emitter's halo.
    """
    profiles = []
    for length, at, lateral in zip(shape, voxels, spot.lateral):
        share, degree = np.clip(at / max(length - 1, 1), 0, 1), min(1 + lateral, length // 4)
        i = np.arange(degree + 1).reshape(-1, *[1] * share.ndim)
        profiles.append(comb(degree, i) * share**i * (1 - share) ** (degree - i))
    return profiles


def _level_at(windows: Windows, levels: Array, positions: Array) -> Array:
    if not levels.size:
        return np.zeros(positions.shape[:2])
    weights = np.ones((1, *positions.shape[:2]))
    voxels = (positions + windows.spot.mode) / windows.spot.size
    for profile in _profiles(windows.spot, windows.shape, np.moveaxis(voxels, 2, 0)):
        weights = (weights[:, None] * profile).reshape(-1, *positions.shape[:2])
    return np.einsum("lwe,wl->we", weights, levels)


def _even_levels(windows: Windows, light: Array | None) -> Array:
    valid = np.ones(windows.counts.shape, bool) if windows.valid is None else windows.valid
    # Dim voxels say most about the background.
    weights = valid / (1 + np.square(0 if light is None else light))
    left = np.vecdot(windows.counts - light, weights) / np.maximum(weights.sum(axis=1), LEAST)
    return np.repeat(np.maximum(left, 0.1)[:, None], len(windows.shapes), axis=1)
