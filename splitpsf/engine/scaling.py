"""Equilibrate: find scales E and D for which the rows and columns of ``E A D`` have equal norms.

Nothing is rescaled. The scales shape the steps and weigh the residuals, so all that a user sees
keeps its units.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from splitpsf._checks import Array
from splitpsf.engine.part import Part
from splitpsf.engine.vectors import EPS, Scale, varies

# A dense matrix needs two passes of Sinkhorn's iteration, and a sparse one some more. Most sparse
# patterns cannot be evened out exactly, and chasing that drives the scales apart without end. So
# later passes revise only the squared scales that are off by more than this slack.
_FULL_PASSES, _PASSES, _SLACK = 2, 10, 9.0
# These many random signs give a norm to about 20%, and to a factor of 4 at worst.
_PROBES = 12
# Their sizes spread by this much, so that no two entries cancel exactly.
_JITTER = 0.2
# Scales that span less than this factor are dropped: they gain little, and probes alone spread so.
_EVEN = 10.0
# A row or column this far from the typical one is as good as absent, or as alone.
_WIDEST_ROWS, _WIDEST_COLUMNS = 1e10, 1e30
# A singular value counts as rounding under this many times the unit roundoff of the largest.
_ROUNDINGS = 8
# The data's own rounding explains small singular values only if the others stand this far off.
_CLEAR_GAP = 1e3


class Squares:
    """Products with an operator's squared entries: exact, or probed (Bradley and Murray 2011)."""

    def __init__(self, part: Part) -> None:
        self.part, self.random = part, np.random.default_rng(0)
        self.entries = None if part.matrix is None else part.matrix * part.matrix

    def of_rows(self, weights: Array) -> Array:
        """Return ``Σⱼ Aᵢⱼ² wⱼ``."""
        if self.entries is None:
            return self._probed(self.part.forward, weights)
        return self.entries @ weights

    def of_columns(self, weights: Array) -> Array:
        """Return ``Σᵢ Aᵢⱼ² wᵢ``."""
        if self.entries is None:
            return self._probed(self.part.adjoint, weights)
        return self.entries.T @ weights

    def _probed(self, product: Callable[[Array], Array], weights: Array) -> Array:
        roots = np.sqrt(weights / _PROBES)
        draws = (self.random.uniform(-_JITTER, _JITTER, roots.size) for _ in range(_PROBES))
        signs = (each + np.copysign(1 - _JITTER / 2, each) for each in draws)
        return reduce(np.add, (product(roots * each) ** 2 for each in signs))


def _inverse(squares: Scale, size: int, widest: float) -> Array:
    """Return ``1 / squares``, bounded, and typical where there is nothing to scale."""
    squares = np.broadcast_to(squares, size)
    typical = np.median(squares[squares > 0]) if squares.any() else 1.0
    return 1 / np.where(
        squares > 0, np.clip(squares, typical / widest**2, typical * widest**2), typical
    )


def _revised(old: Array, new: Array, slack: float) -> Array:
    """Return the new squares, but the old where they moved with the rest. If all did, ``old``."""
    change = new / old
    common = np.median(change)
    kept = (change < slack * common) & (common < slack * change)
    return old if kept.all() else np.where(kept, old * common, new)


def _is_even(squares: Array) -> bool:
    return bool(squares.max() <= _EVEN**2 * squares.min())


def _scale(squares: Array) -> Scale:
    """Return the roots about a median of 1, or just 1 if they hardly differ."""
    return 1.0 if _is_even(squares) else np.sqrt(squares / np.median(squares))


def equilibrate(parts: Sequence[Part], size: int) -> Scale:
    """Set each part's rows, and return the scale of the columns.

    Entries that must share a step share their scale. An identity says nothing about the columns,
    and its rows follow them.
    """
    squares = [Squares(part) for part in parts if part.span is None]
    columns, rows = np.ones(size), {each.part: np.ones(each.part.size) for each in squares}
    for number in range(_PASSES):
        before, slack = columns, 1.0 if number < _FULL_PASSES else _SLACK
        for each in squares:
            wanted = _inverse(each.part.tie(each.of_rows(columns)), each.part.size, _WIDEST_ROWS)
            rows[each.part] = _revised(rows[each.part], wanted, slack)
        sums = sum(each.of_columns(rows[each.part]) for each in squares)
        columns = _revised(columns, _inverse(sums, size, _WIDEST_COLUMNS), slack)
        if columns is before or all(map(_is_even, (columns, *rows.values()))):
            break
    scale = _scale(columns)
    for part in parts:
        if part.span is not None and varies(scale):
            rows[part] = 1 / np.broadcast_to(part.tie(columns[part.span]), part.size)
        part.set_rows(_scale(rows[part]) if part in rows else 1.0, scale)
    return scale


def dense(matrix: Any) -> Array:
    """Return a matrix as an array."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def null_space(parts: Sequence[Part], size: int, columns: Scale) -> Array:
    """Return orthonormal rows that span what no operator sees, for x over its columns' scale."""
    unseen = np.ones(size, bool)
    for part in parts:
        if part.span is not None:
            unseen[part.span] = False
    if not unseen.any():
        return np.zeros((0, size))
    blocks = [dense(p.matrix) * np.reshape(p.rows / p.gain, (-1, 1)) * columns for p in parts]
    triangle = scipy.linalg.qr(np.vstack(blocks), mode="r", check_finite=False)[0][:size]
    _, values, vectors = scipy.linalg.svd(triangle, lapack_driver="gesvd", check_finite=False)
    rank = np.count_nonzero(values > _ROUNDINGS * EPS * values[0])
    if any(part.operator is not None and part.operator.dtype == np.float32 for part in parts):
        level = float(np.finfo(np.float32).eps) * values[0]
        if not np.any((values > level) & (values < _CLEAR_GAP * level)):
            rank = np.count_nonzero(values > level)
    return vectors[rank:]
