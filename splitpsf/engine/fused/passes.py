"""The compiled passes of one term, shared among threads."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf._threads import thread_map
from splitpsf.engine.fused import loops
from splitpsf.engine.fused.formulas import Recipe, formula, taps_of
from splitpsf.engine.fused.proxes import POISSON, QUADRATIC, ROUGHNESS

# In voxels: a run stays in the fast caches, and a block in the last. Under the shortest row, a
# stencil would spend its time on the rows' ends.
_RUN, _BLOCK, _SHORTEST_ROW = 2048, 1 << 16, 16
# A sample comes from so many places. Each costs a call.
_SAMPLES = 32

Rows = tuple[int, int]


class Passes:
    """Lays a term's argument out as components by voxels, and the voxels as rows.

    Attributes
    ----------
    stencil
        Whether the passes apply the operator too.
    likes_zero
        Whether 0 is known to be a minimiser.
    costly
        Whether the prox takes longer than keeping its output does.
    blocks
        Ranges of rows that cover the argument.
    """

    #: Steps follow from ratios of norms, and one entry in so many gives them. A prime fits no grid.
    thinning = 13

    def __init__(
        self, recipe: Recipe, operator: Any, domain: Shape, size: int, dtype: np.dtype
    ) -> None:
        grid = domain if operator is None else tuple(operator.dims)
        taps, periodic = taps_of(operator, len(grid))
        long = [axis for axis, length in enumerate(grid) if length > 1]
        components = size // math.prod(grid)
        self.stencil = bool(
            taps
            and len(long) in (2, 3)
            and grid[long[-1]] >= _SHORTEST_ROW
            and recipe.group in (1, components)
        )
        self.components, self.dtype = components if self.stencil else recipe.group, dtype
        self.voxels = size // self.components
        lengths, offsets = [-(-self.voxels // _RUN), 1, _RUN], np.zeros((0, 4), np.int64)
        if self.stencil:
            lengths, offsets = [1, 1, 1], np.zeros((len(taps), 4), np.int64)
            offsets[:, 0] = [component for component, _, _ in taps]
            for place, axis in enumerate(long, 3 - len(long)):
                lengths[place] = int(grid[axis])
                offsets[:, 1 + place] = [offset[axis] for _, offset, _ in taps]
        depth, height, self.width = lengths
        factors = np.array([factor for _, _, factor in taps[: len(offsets)]], dtype)
        self._taps = (depth, height, self.width), offsets, factors, bool(periodic)
        self._run = self.width * max(_RUN // self.width, 1)
        self._formula = formula(recipe, self.voxels, size, self._run, dtype)
        lower, upper = recipe.bounds or (0, 0)
        data = recipe.kind in (POISSON, QUADRATIC)
        self.likes_zero = not data and bool(np.max(lower) <= 0 <= np.min(upper))
        self.costly = recipe.kind == ROUGHNESS
        self.blocks = _ranges(depth * height, -(-self.voxels // _BLOCK))
        self._turns = self._slabs()

    def _slabs(self) -> list[list[Rows]]:
        """An adjoint adds to neighbouring rows. So slabs take two turns, in which none touch."""
        (depth, height, _), offsets = self._taps[:2]
        layers, rows, axis = (depth, height, 1) if depth > 1 else (height, 1, 2)
        reach = int(np.abs(offsets[:, axis]).max(initial=0))
        pairs = min(layers // max(4 * reach, 2), -(-self.voxels // (8 * _BLOCK)))
        slabs = [(first * rows, last * rows) for first, last in _ranges(layers, 2 * pairs or 1)]
        return [slabs[::2], slabs[1::2]] if reach else [slabs]

    def _scratch(self) -> Array:
        return np.empty((2, self.components, self._run), self.dtype)

    def _shaped(self, flat: Array) -> Array:
        return np.require(flat, self.dtype, ["C", "W"]).reshape(self.components, -1)

    def span(self, rows: Rows) -> slice:
        """Return the voxels of some rows."""
        return slice(rows[0] * self.width, min(rows[1] * self.width, self.voxels))

    def prox(self, point: Array, step: float) -> Array:
        """Return the prox of a whole argument."""
        v, out = self._shaped(point), np.empty((self.components, self.voxels), self.dtype)

        def fill(rows: Rows) -> None:
            self._prox(v, out, step, rows, at=self.span(rows).start)

        thread_map(fill, self.blocks)
        return out.ravel()

    def prox_of_block(self, point: Array, step: float, rows: Rows) -> Array:
        """Return the prox of the entries of some rows."""
        v = self._shaped(point)
        self._prox(v, out := np.empty_like(v), step, rows, at=0)
        return out.ravel()

    def _prox(self, v: Array, out: Array, step: float, rows: Rows, *, at: int) -> None:
        span, length = self.span(rows), self.dtype.type(step)
        count = span.stop - span.start
        loops.prox_rows(self._formula, length, v, out, at, self._scratch(), span.start, count)

    def block(self, whole: Array, rows: Rows) -> Array:
        """Return the entries of some rows."""
        return whole.reshape(self.components, -1)[:, self.span(rows)].ravel()

    @cached_property
    def thinned(self) -> list[Rows]:
        """Return one row in so many, as short ranges that are scattered evenly."""
        rows = self.blocks[-1][1]
        stretches = _ranges(rows, max(min(_SAMPLES, rows // self.thinning), 1))
        sizes = np.array([last - first for first, last in stretches])
        counts = np.maximum(np.rint(sizes / self.thinning).astype(int), 1)
        skipped = np.random.default_rng(0).integers(sizes - counts + 1)
        firsts = [first + int(skip) for (first, _), skip in zip(stretches, skipped)]
        return [(first, first + int(count)) for first, count in zip(firsts, counts)]

    def sample(self, whole: Array) -> Array:
        """Return an even sample of an argument's entries."""
        return np.concatenate([self.block(whole, rows) for rows in self.thinned])

    def sampled_prox(self, point: Array) -> tuple[Callable[[float], Array], Array]:
        """Return the sample of a point's prox, as a function of the step, and that of the point."""
        pieces = [(self.block(point, rows), rows) for rows in self.thinned]

        def prox(step: float) -> Array:
            return np.concatenate([self.prox_of_block(v, step, rows) for v, rows in pieces])

        return prox, np.concatenate([v for v, _ in pieces])

    def sampled_step(
        self, point: Array, split: Array | None, step: float, source: Array, alpha: float
    ) -> tuple[Array, Array]:
        """Return the sample of the point that `sweep` will make, and that of its prox."""
        pairs = []
        for rows in self.thinned:
            v = self.block(point, rows)
            image = self.image(source, rows) if self.stencil else self.block(source, rows)
            z = self.prox_of_block(v, step, rows) if split is None else self.block(split, rows)
            v = v + alpha * (image - z)
            pairs.append((v, self.prox_of_block(v, step, rows)))
        points, splits = map(np.concatenate, zip(*pairs))
        return points, splits

    def image(self, x: Array, rows: Rows | None = None) -> Array:
        """Return the stencil's image, or some rows of it."""
        source, voxels = np.require(x, self.dtype, ["C", "W"]), self.span(rows or (0, self.voxels))
        out = np.empty((self.components, voxels.stop - voxels.start), self.dtype)

        def fill(some: Rows) -> None:
            loops.stencil_rows(self._taps, source, out, voxels.start, self._scratch(), *some)

        thread_map(fill, self.blocks if rows is None else [rows])
        return out.ravel()

    def sweep(
        self,
        out: Array,
        blend: tuple[float, float],
        points: tuple[Array, Array | None],
        splits: tuple[Array | None, Array | None],
        step: float,
        *,
        growth: float = 1.0,
        source: Array | None = None,
        alpha: float = 0.0,
    ) -> None:
        """See `loops.sweep`. Each pair is of the old and the new, and None stands for none."""
        numbers = np.array([step, growth, alpha, *blend], self.dtype)
        none = np.empty((0, 0), self.dtype)
        pairs = [tuple(none if a is None else self._shaped(a) for a in p) for p in (points, splits)]
        # Without a new point the source is not read.
        source = np.require(points[0] if source is None else source, self.dtype, ["C", "W"])

        def run(rows: Rows) -> None:
            scratch = self._scratch()
            loops.sweep(self._formula, self._taps, source, *pairs, out, numbers, scratch, *rows)

        for slabs in self._turns:
            thread_map(run, slabs)


def _ranges(length: int, count: int) -> list[Rows]:
    count = min(count, length)
    return list(itertools.pairwise(length * piece // count for piece in range(count + 1)))
