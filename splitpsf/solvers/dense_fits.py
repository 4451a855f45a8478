"""A batch of small fits within bounds, each with a dense Fisher matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array
from splitpsf.solvers.fisher_scoring import UNDAMPED, fisher_scoring

LAST_STEP = 0.01  # The squared length, in standard errors, of a step that is taken on trust.
_LOCAL = 1e3  # Over a step of a greater squared length, the curvature is no longer one number.
_JUMP = 10  # The most by which one step changes a curvature, or lowers a scale.
_SINGULAR = 1e-9  # A smaller eigenvalue of a matrix with a unit diagonal is rounding.
_TINY = 1e-200  # Less information than this would overflow when it is scaled.
_RETRY = 0.03  # On a unit diagonal, less damping would hardly shorten a step that failed.


class Limits(NamedTuple):
    """For each parameter: bounds, whether it is fitted, its longest step, and if it is a scale."""

    low: Array
    high: Array
    free: Array
    longest: Array
    scales: Array


class Estimates(NamedTuple):
    points: Array
    misfit: Array
    fisher: Array
    settled: Array


class DenseFits:
    """``linearise(points, rows)`` gives those fits' misfit, downhill gradient and Fisher matrix."""

    def __init__(
        self, linearise: Callable[[Array, Array], tuple[Array, ...]], start: Array, limits: Limits
    ) -> None:
        self.linearise, self.limits, self.points = linearise, limits, start.copy()
        self.misfit, self.downhill, self.fisher = linearise(start, np.arange(len(start)))
        self.curvature = self.fisher.copy()

    def run(self, steps: int) -> Estimates:
        settled = fisher_scoring(self._attempt, len(self.points), steps=steps, retry=_RETRY)
        return Estimates(self.points, self.misfit, self.fisher, settled)

    def _attempt(self, rows: Array, damping: Array) -> tuple[Array, Array]:
        low, high, free, longest, scales = self.limits
        here, slope, matrix = self.points[rows], self.downhill[rows], self.curvature[rows]
        movable = free & ((here > low) | (slope > 0)) & ((here < high) | (slope < 0))
        step = _solve(matrix, slope, movable, _SINGULAR)
        if (pushed := ((here <= low) & (step < 0)) | ((here >= high) & (step > 0))).any():
            movable &= ~pushed
            step = _solve(matrix, slope, movable, _SINGULAR)
        done = np.vecdot(step, slope) < LAST_STEP
        # Along a flat valley even a long step gains nothing, and cannot be taken on trust.
        last = done & (np.abs(step) < longest / _JUMP).all(axis=1)
        self.points[rows[last]] = np.clip(here + step, low, high)[last]
        if damping.max() > UNDAMPED:
            step = _solve(matrix, slope, movable, damping[:, None])
        step /= np.maximum(np.abs(step / longest).max(axis=1, keepdims=True), 1)
        trial = np.clip(here + step, np.where(scales, np.fmax(low, here / _JUMP), low), high)
        step = trial - here
        fall, going = np.where(done, np.nan, 0.0), ~done & np.isfinite(step).all(axis=1)
        if going.any():
            fall[going] = self._move(rows[going], trial[going], step[going])
        return fall, np.vecdot(step, slope - (matrix @ step[..., None])[..., 0] / 2)

    def _move(self, rows: Array, trial: Array, step: Array) -> Array:
        misfit, slope, matrix = self.linearise(trial, rows)
        fall = np.fmax(self.misfit[rows] - misfit, 0)
        moved = rows[better := fall > 0]
        self.curvature[moved] = _with_secant(matrix, step, self.downhill[rows] - slope)[better]
        self.points[moved], self.misfit[moved] = trial[better], misfit[better]
        self.downhill[moved], self.fisher[moved] = slope[better], matrix[better]
        return fall


def _scaled(matrix: Array, free: Array, ridge: Array | float) -> tuple[Array, Array]:
    """Return the matrix with a unit diagonal and without its held parameters, and the scales."""
    diagonal = np.diagonal(matrix, axis1=1, axis2=2)
    finite = np.isfinite(matrix)
    usable = free & (diagonal > _TINY) & finite.all(axis=(1, 2)).reshape(-1, 1)
    scales = np.where(usable, diagonal, np.inf) ** -0.5
    unit = np.where(finite, matrix, 0) * scales[:, None] * scales[..., None]
    np.einsum("wii->wi", unit)[:] = 1 + ridge
    return unit, scales


def standard_errors(fisher: Array, free: Array) -> Array:
    """Return the Cramér-Rao bounds: 0 for a held parameter, and infinite for an unknowable one."""
    unit, scales = _scaled(fisher, free, _SINGULAR / 1000)
    inflation = np.diagonal(np.linalg.inv(unit), axis1=1, axis2=2)
    known = (scales > 0) & (inflation > 0) & (inflation < 1 / _SINGULAR)
    return np.where(free, np.where(known, np.sqrt(inflation) * scales, np.inf), 0)


def _solve(matrix: Array, downhill: Array, free: Array, ridge: Array | float) -> Array:
    unit, scales = _scaled(matrix, free, ridge)
    return scales * np.linalg.solve(unit, (scales * downhill)[..., None])[..., 0]


def _with_secant(fisher: Array, step: Array, change: Array) -> Array:
    """Correct the curvature along the last step, which is off wherever the model is."""
    predicted = (fisher @ step[..., None])[..., 0]
    seen, expected = np.vecdot(step, change), np.vecdot(step, predicted)
    usable = (seen > expected / _JUMP) & (seen < _JUMP * expected) & (expected < _LOCAL)
    seen, expected = (np.where(usable, each, np.inf)[:, None] for each in (seen, expected))
    correction = change[:, None] * (change / seen)[..., None]
    correction -= predicted[:, None] * (predicted / expected)[..., None]
    return fisher + np.where(usable[:, None, None], correction, 0)
