"""Fit groups of emitters in their windows, one after another, by Poisson maximum likelihood.

An emitter is four numbers: its height, and its position in voxels (see `Spot`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, compiled, helper
from splitpsf.localisation.scoring import (
    HIGH,
    LAST_STEP,
    LONGEST,
    LOW,
    POINT,
    RIDGE,
    State,
    descend,
    invert,
    state_for,
)
from splitpsf.localisation.spline import Table, Triple, locate, sample, scratch_for
from splitpsf.localisation.window import (
    BLOCK,
    COUNTS,
    KNOWN,
    LEAST,
    RESIDUAL,
    VALID,
    Window,
    add,
    background_shapes,
    cut,
    deviance,
    even_level,
    padded,
    render,
)
from splitpsf.solvers.cma_search import cma_minimum

if TYPE_CHECKING:
    from splitpsf.localisation.spot import Spot

#: Backgrounds: all in the known light, one level, or curved wherever one level does not do.
GIVEN, EVEN, SMOOTH = range(3)
STEPS = 60  # A guard against cycles: fits settle in a tenth of it.
FEW_EMITTERS = 32  # Python fits these sooner than the compiled code is loaded.
# Emitters × voxels that Python fits in a few seconds, and the voxels that its calls cost besides.
_BRIEF_WORK, _CALL_VOXELS = 3_000_000, 10_000
_UNEVEN = 3.5  # Standard deviations of χ²: an even background fails about once in 200 windows.
_MOST_LEVELS = 18
_UNKNOWABLE = 0.1 / RIDGE  # A variance that others inflate by more than this is set by rounding.

#: What a fit says of an emitter. ``error`` goes with ``value``; ``covariance`` is that of height
#: and z. ``level`` and ``own`` are the background and the emitter's light at its place.
FIT: list[tuple] = [
    ("value", float, (4,)),
    ("error", float, (4,)),
    *((name, float) for name in ("covariance", "level", "own", "deviance", "voxels", "levels")),
    ("converged", float),
]
_ERROR, _COVARIANCE, _LEVEL, _OWN, _DEVIANCE, _VOXELS, _LEVELS, _CONVERGED = 4, *range(8, 15)
_SIGN = _CONVERGED + 1


class Frames(NamedTuple):
    """Images of axes frame, z, y, x, in single precision, and for each a light too faint to matter.

    ``counts`` is 0 where ``valid`` is. ``light`` is all that is known of the mean.
    """

    counts: Array
    valid: Array
    light: Array
    faintest: Array


class Rules(NamedTuple):
    """For each axis: how far an emitter may lie outside its window, and its longest step.

    ``degrees`` are those of a curved background. ``tails`` has a row an axis: the highest light
    at each distance or beyond.
    """

    before: tuple
    beyond: tuple
    longest: tuple
    degrees: Triple
    tails: Array
    background: int
    steps: int


@helper(**TIGHT)
def _extent(tail: Array, least: float, position: float, length: int) -> tuple[int, int]:
    """Return the first voxel and the number of voxels, on one axis, that get some light."""
    reach = 0
    while reach < len(tail) and tail[reach] > least:
        reach += 1
    middle = math.floor(position + 0.5) if length > 1 else 0
    first = max(middle - reach, 0)
    return first, max(min(middle + reach + 1, length) - first, 0)


@helper(**TIGHT)
def _paint(
    table: Table, tails: Array, light: Array, least: float, row: Array, canvas: Window
) -> None:
    z, depth = _extent(tails[0], least / row[0], row[1], light.shape[0])
    y, height = _extent(tails[1], least / row[0], row[2], light.shape[1])
    x, width = _extent(tails[2], least / row[0], row[3], light.shape[2])
    box, emitter = (depth, height, width), (row[0], row[1] - z, row[2] - y, row[3] - x)
    locate(table, row[2], row[3], canvas.blend)
    sample(table, canvas.blend, emitter, box, canvas.slopes, canvas.scratch, row[_SIGN] == 0)
    add(light, (z, y, x), box, canvas.slopes[0], row[_SIGN] * row[0])


@helper(**TIGHT)
def _start(rules: Rules, place: Array, rows: Array, level: float, v: Array) -> None:
    """Set the point and its limits, for emitters in a window and levels that are all alike."""
    for i in range(v.shape[1]):
        v[POINT, i], v[LOW, i], v[HIGH, i], v[LONGEST, i] = level, LEAST, np.inf, np.inf
        if i < 4 * len(rows):
            axis, at = i % 4 - 1, rows[i // 4, i % 4]
            if axis >= 0:
                at -= place[1 + axis]
                v[LOW, i], v[HIGH, i] = (
                    -rules.before[axis],
                    place[4 + axis] - 1 + rules.beyond[axis],
                )
                v[LONGEST, i] = rules.longest[axis]
            v[POINT, i] = min(max(at, v[LOW, i]), v[HIGH, i])


@helper(**TIGHT)
def _degrees(rules: Rules, box: Triple, curved: bool) -> tuple[Triple, int]:
    """Return the background's degrees, and its number of levels."""
    z = min(rules.degrees[0], box[0] // 4) * curved
    y = min(rules.degrees[1], box[1] // 4) * curved
    x = min(rules.degrees[2], box[2] // 4) * curved
    return (z, y, x), (z + 1) * (y + 1) * (x + 1) * (rules.background != GIVEN)


@helper(**TIGHT)
def _report(place: Array, window: Window, state: State, count: int, rows: Array) -> None:
    """Write the point and its Cramér-Rao errors. Fits that ran into a bound have not converged."""
    v, inverse, voxels, unknowns = state.vectors, state.inverse, _valid(window.values, place), 0
    invert(state.fisher, v[LONGEST], count, RIDGE / 10, inverse)
    for i in range(count):
        unknowns += v[LONGEST, i] > 0
    for index in range(len(rows)):
        row, at, voxel = rows[index], 4 * index, 0
        for j in range(4):
            i = at + j
            row[j], row[_ERROR + j] = v[POINT, i] + (place[j] if j else 0), 0.0
            if v[LONGEST, i] > 0:
                known = 0 < inverse[i, i] * state.fisher[i, i] < _UNKNOWABLE
                row[_ERROR + j] = math.sqrt(inverse[i, i]) if known else np.inf
                row[_CONVERGED] *= known and v[LOW, i] < v[POINT, i] < v[HIGH, i]
            if j:
                nearest = min(max(math.floor(v[POINT, i] + 0.5), 0), place[3 + j] - 1)
                voxel = voxel * place[3 + j] + nearest
        row[_CONVERGED] *= row[0] > row[_ERROR] and voxels > unknowns
        row[_COVARIANCE], row[_OWN] = inverse[at, at + 1], row[0] * window.slopes[at, voxel]
        row[_VOXELS], row[_LEVELS], row[_LEVEL] = voxels, count - 4 * len(rows), 0.0
        for i in range(4 * len(rows), count):
            row[_LEVEL] += v[POINT, i] * window.slopes[i, voxel]


def _valid_loops(values: Array, place: Array) -> float:
    total = 0.0
    for i in range(place[4] * place[5] * place[6]):
        total += values[VALID, i]
    return total


@helper(loops=_valid_loops, **TIGHT)
def _valid(values: Array, place: Array) -> float:
    return float(values[VALID, : place[4:7].prod()].sum(dtype=float))


@helper(**TIGHT)
def _fit_window(
    table: Table, rules: Rules, place: Array, rows: Array, fits: Array, window: Window, state: State
) -> None:
    """Fit on an even background. Fit again on a curved one, if a score test asks for it."""
    box, v, first = (place[4], place[5], place[6]), state.vectors, 4 * len(rows)
    window.corner[0], window.corner[1] = place[2], place[3]
    _start(rules, place, rows, 0.0, v)
    render(table, window, box, v[POINT], len(rows), first)
    level = even_level(window.values, padded(box))
    for stage in range(3):
        degrees, levels = _degrees(rules, box, stage > 0)
        background_shapes(box, degrees, window.slopes[first:])
        if stage == 1:
            level = v[POINT, first]
            for i in range(levels):
                v[POINT, first + i] = level
        else:
            _start(rules, place, rows, level, v)
        steps = 0 if stage == 1 else rules.steps
        misfit, settled, left = descend(table, window, box, state, len(rows), first + levels, steps)
        if stage == 1 and left < levels - 1 + _UNEVEN * math.sqrt(2 * (levels - 1)) + LAST_STEP:
            return
        if stage != 1:
            for index in range(len(rows)):
                fits[index, _DEVIANCE], fits[index, _CONVERGED] = misfit, settled
            _report(place, window, state, first + levels, fits)
        if rules.background != SMOOTH:
            return


@compiled(**TIGHT)
def _fit_groups(
    table: Table,
    frames: Frames,
    rules: Rules,
    places: Array,
    rows: Array,
    work: tuple[Window, Window, State],
) -> None:
    """Take each group's light out of its frame, fit it, and put it in again.

    A place is a frame, a corner, a shape and a range of rows. ``rows[0]`` holds the starts, and
    ``rows[1]`` gets the fits. The last column is the factor with which each is painted.
    """
    window, canvas, state = work
    for index in range(len(places)):
        place = places[index]
        corner, box = (place[1], place[2], place[3]), (place[4], place[5], place[6])
        first, last, light = place[7], place[8], frames.light[place[0]]
        for turn in range(2):
            for member in range(first, last):
                if rows[turn, member, _SIGN]:
                    _paint(
                        table,
                        rules.tails,
                        light,
                        frames.faintest[place[0]],
                        rows[turn, member],
                        canvas,
                    )
            if turn == 0 and box[0]:
                cut(frames.counts[place[0]], corner, box, window.values[COUNTS])
                cut(frames.valid[place[0]], corner, box, window.values[VALID])
                cut(light, corner, box, window.values[KNOWN])
                starts, fits = rows[0][first:last], rows[1][first:last]
                _fit_window(table, rules, place, starts, fits, window, state)


@dataclass
class Fitter:
    """Fits and paints emitters in frames. If ``brief``, small jobs do not wait for the compiler."""

    spot: "Spot"
    frames: Frames
    background: int
    brief: bool
    _work_done: int = 0

    def paint(self, frame: Array, values: Array, sign: float) -> None:
        """Add the light of emitters to their frames, or with a sign of −1 take it away."""
        places = np.zeros((len(frame), 9), np.int64)
        places[:, 0], places[:, 7:] = frame, np.arange(len(frame))[:, None] + [0, 1]
        self._run(self._rules(0, self.spot.fitted), places, values, (sign, 0.0))

    def fit(
        self,
        places: Array,
        values: Array,
        *,
        painted: Array | None = None,
        steps: int = STEPS,
        free: Array | None = None,
    ) -> Array:
        """Return a `FIT` for each start.

        ``painted`` says which starts are in the frames' light. If it is given, the fits take
        their place there.
        """
        rules = self._rules(steps, self.spot.fitted if free is None else free)
        return self._run(rules, places, values, (0, 0) if painted is None else (-1.0 * painted, 1))

    def evolve(self, places: Array, values: Array, *, painted: bool, seed: int) -> Array:
        """Do as `fit` does by CMA-ES, to about the same precision and on the same backgrounds."""
        fits, rules = np.zeros(len(values), FIT), self._rules(0, self.spot.fitted)
        for place in places:
            group = slice(*place[7:])
            starts, alone = values[group], np.r_[place[:7], 0, place[8] - place[7]]
            frame = np.full(len(starts) * painted, place[0])
            self.paint(frame, starts[: len(frame)], -1.0)
            curved = self.fit(alone[None], starts)["levels"][0] > 1
            window, _, state = self._work(alone[None], rules)
            for row, image in zip((COUNTS, VALID, KNOWN), self.frames):
                cut(image[place[0]], tuple(place[1:4]), tuple(place[4:7]), window.values[row])
            with np.errstate(all="ignore"):
                fits[group] = _evolve(
                    self.spot.table, rules, alone, starts, window, state, curved, seed
                )
            self.paint(frame, fits["value"][group][: len(frame)], 1.0)
        return fits

    def _rules(self, steps: int, free: Array) -> Rules:
        spot = self.spot
        limits = *spot.slack, spot.half_width * free
        degrees = tuple((1 + spot.lateral).tolist())
        before, beyond, longest = (tuple(each.astype(float).tolist()) for each in limits)
        return Rules(before, beyond, longest, degrees, spot.tails, self.background, steps)

    def _work(self, places: Array, rules: Rules) -> tuple[Window, Window, State]:
        count = 4 * int(np.max(places[:, 8] - places[:, 7])) + _MOST_LEVELS
        length = int(places[:, 4:7].prod(axis=1).max()) + BLOCK
        widest = np.minimum(2 * (rules.tails > 0).sum(axis=1) + 1, self.frames.light.shape[1:])
        scratch = scratch_for(self.spot.table)
        values, slopes = (np.zeros((n, length), np.float32) for n in (RESIDUAL + 1, count))
        window = Window(values, slopes, scratch, np.zeros((2, 4)), np.zeros(2))
        canvas = window._replace(slopes=np.zeros((1, widest.prod()), np.float32))
        return window, canvas, state_for(count)

    def _run(self, rules: Rules, places: Array, values: Array, signs: tuple) -> Array:
        rows = np.zeros((2, len(values), _SIGN + 1))
        rows[0, :, :4], (rows[0, :, _SIGN], rows[1, :, _SIGN]) = values, signs
        if len(values):
            sizes = places[:, 4:7].prod(axis=1) + _CALL_VOXELS
            self._work_done += int(sizes @ (places[:, 8] - places[:, 7]))
            small = self.brief and len(values) <= FEW_EMITTERS and self._work_done < _BRIEF_WORK
            run: Callable[..., None] = _fit_groups.interpreted if small else _fit_groups
            work = self._work(places, rules)
            with np.errstate(all="ignore"):
                run(self.spot.table, self.frames, rules, places, rows, work)
        return rows[1, :, :_SIGN].copy().view(FIT)[:, 0]


def _evolve(
    table: Table,
    rules: Rules,
    place: Array,
    starts: Array,
    window: Window,
    state: State,
    curved: bool,
    seed: int,
) -> Array:
    box, v, emitters = tuple(place[4:7].tolist()), state.vectors, len(starts)
    degrees, levels = _degrees(rules, box, curved)
    count = 4 * emitters + levels
    background_shapes(box, degrees, window.slopes[4 * emitters :])
    window.corner[:] = place[2:4]
    _start(rules, place, starts, 0.0, v)
    render(table, window, box, v[POINT], emitters, 4 * emitters)
    _start(rules, place, starts, even_level(window.values, padded(box)), v)
    start, low, high, longest = v[: LONGEST + 1, :count].copy()
    # A start is right to about a tenth of its light, and a quarter of the half width.
    scales = np.where(np.isfinite(longest), longest / 4, np.abs(start) / 10 + 0.01)
    moves = np.diag(scales)[scales > 0]

    def cost(unknowns: Array) -> float:
        inside = np.clip(point := start + unknowns @ moves, low, high)
        render(table, window, box, inside, emitters, count)
        outside = (point - inside)[scales > 0] / scales[scales > 0]
        return deviance(window.values, padded(box)) + float(outside @ outside)

    best, settled = cma_minimum(cost, len(moves), spread=1.0, seed=seed, tolerance=LAST_STEP)
    point = v[POINT, :count] = np.clip(start + best @ moves, low, high)
    rows = np.zeros((emitters, _CONVERGED + 1))
    rows[:, _DEVIANCE] = descend(table, window, box, state, emitters, count, 0)[0]
    v[POINT, :count], rows[:, _CONVERGED] = point, settled
    _report(place, window, state, count, rows)
    return rows.view(FIT)[:, 0]
