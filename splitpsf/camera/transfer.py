"""The line of noise variance against mean grey value, measured on the stack itself.

For independent voxels, a difference ``d = Σ wᵢ greyᵢ`` that cancels the signal has

    E d² = gain × (Σ wᵢ² E greyᵢ − offset)        when Σ wᵢ² = 1.

Differences are taken along all axes at once. That cancels stripes, fixed patterns and drift from
plane to plane, and looks at the corner of the spectrum, where a microscope passes least.

A sample has the axes block, z, y, x, and holds NaN on the voxels to leave out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from splitpsf._checks import Array
from splitpsf.optics.camera import Camera

# A higher order cancels a sharp bead better, but leaves fewer independent values.
_ORDERS = (1, 2, 4, 8)
# Real cameras stray from the line. Allowing for the least of these shares that explains the
# scatter keeps the many dim voxels from deciding the slope alone.
_NONLINEARITIES = (0.005, 0.01, 0.02, 0.04, 0.08)
_TOLERATED_LEAK = 0.04  # The share of a variance that may be signal; it biases the gain as much.
# What a higher order leaves of a bead two voxels wide, on each axis: at first, and later.
_FIRST_DECAY, _DECAY = 0.35, 0.38
_NOMINAL_PEAK, _NOMINAL_BACKGROUND = 10_000, 100  # A good stack's photons, for data without noise.
SIGNIFICANT = 3.0  # Standard errors, in every test of the camera.
_HUBER = 2.5  # In standard errors: gentle enough for the skew of a variance from few voxels.
_FEWEST = 12  # Voxels, or differences, that measure a variance to 40%.
_ROUNDING = 0.15  # In squared steps: rounding's variance of 1/12, with a margin.
# Shares: of a class that may be clipped before its variance is low, of all voxels that make a
# pile, and the excess over the next value and over white noise that Poisson counts never show.
_CLIPPED, _PILE, _EXCESS = 0.05, 0.02, 1.3
_STRAY = 0.03  # The share by which a linear camera's variance may miss its line.
_SMOOTHED = 3  # Fine and coarse variance differ by this factor only if the stack was filtered.
_WIDE = 8000  # Voxels: a background of 20 on each side, in which rings do not dominate.


@dataclass(frozen=True)
class Levels:
    """A first look at the grey values.

    ``step`` is the spacing of their lattice, tiny where they have none. ``noise`` is a rough
    standard deviation of the background, which lies near ``median``.
    """

    median: float
    noise: float
    step: float


@dataclass(frozen=True)
class Transfer:
    """The line ``variance + slope × (grey − mean)`` through the background, in grey values.

    ``correlated`` says that the noise is not white. ``coarse_variance`` is the background's
    variance between voxels far enough apart to be independent even then.
    """

    mean: float
    variance: float
    variance_error: float
    slope: float
    slope_error: float
    correlated: bool
    coarse_variance: float

    @property
    def measured(self) -> bool:
        return self.slope > SIGNIFICANT * self.slope_error


@dataclass(frozen=True)
class Noise:
    """The camera that the data suggest by themselves, and why not to trust it, if so.

    ``line`` is None unless the noise is white and unclipped. ``values`` samples the grey values.
    """

    camera: Camera
    background: float
    values: Array
    line: Transfer | None = None
    fault: str = ""
    smooth: bool = False

    @property
    def variance(self) -> float:
        """That of the background, in grey values."""
        return self.camera.gain * (self.background - self.camera.offset)


@dataclass(frozen=True)
class _Table:
    """Moments for each order of difference (rows) and class of brightness (columns)."""

    voxels: Array
    freedom: Array
    mean: Array
    spread: Array
    variance: Array


def survey(sample: Array) -> Levels:
    """Return the typical level, noise and lattice step of a sample with some finite value."""
    values = sample[np.isfinite(sample)]
    gaps = np.diff(np.unique(values))
    step = float(gaps[gaps < 1.5 * gaps.min()].mean()) if gaps.size else 0.0
    squares = _filter(sample, _stencils(sample.shape, 1, axial=False)) ** 2
    squares = squares[np.isfinite(squares)]
    noise = 0.0
    if squares.size:
        # The median is zero on sparse counts, and the mean follows beads and hot pixels.
        ceiling = max(25 * np.quantile(squares, 0.75), 6 * np.quantile(squares, 0.9)) + 4 * step**2
        noise = float(np.sqrt(squares[squares <= ceiling].mean()))
    return Levels(float(np.median(values)), max(noise, step / 3), step)


def describe_noise(sample: Array, levels: Levels) -> Noise:
    """Return the camera that a sample suggests, with a fallback where needed."""
    values = sample[np.isfinite(sample)]
    if not values.size:
        values = np.array([levels.median])
    low, high = float(values.min()), float(values.max())
    thinned = values[:: values.size // 200_000 + 1]
    nominal = (high - low or levels.step or 1.0) / _NOMINAL_PEAK
    noiseless = Camera(low - _NOMINAL_BACKGROUND * nominal, nominal)
    if (line := _measure(sample, levels)) is None:
        return Noise(
            noiseless, levels.median, thinned, None, "has too few voxels to show its noise"
        )
    # An unmeasurable slope is below its error; the noise bounds the gain as well.
    slope = max(line.slope, min(line.slope_error, line.variance**0.5 / 3))
    if line.correlated or _is_only_rounded(line, levels.step) or slope < nominal / _NOMINAL_PEAK:
        # Smoothing scales the whole line down, at fine scales far more than at coarse ones.
        gain = line.coarse_variance**0.5 / 3
        if line.variance and line.measured:
            gain = line.slope * line.coarse_variance / line.variance
        if gain < nominal / 10:
            return Noise(noiseless, levels.median, thinned, None, "shows next to no noise", True)
        camera = Camera(min(line.mean - line.coarse_variance / gain, low - gain), gain)
        fault = "lacks a camera's noise: it was smoothed, resampled or computed"
        return Noise(camera, line.mean, thinned, None, fault, True)
    if _is_clipped(values, line, levels.step):
        upper = _measure(sample, levels, floor=low)
        upper = upper if upper and upper.measured else replace(line, slope=slope)
        zero = min(fit.mean - fit.variance / upper.slope for fit in (line, upper))
        fault = f"is clipped from below: {np.mean(values == low):.0%} of its voxels are {low:g}"
        return Noise(Camera(min(zero, low), upper.slope), line.mean, thinned, None, fault)
    if (start := _lattice_start(line, levels.step, low)) is not None:
        # The match could be chance if the slope says next to nothing.
        error = line.slope_error * (line.slope_error > levels.step / 4)
        line = replace(line, slope=levels.step, slope_error=error)
        return Noise(Camera(start, levels.step), line.mean, thinned, line)
    fault = "" if line.measured else "has too little contrast to show its gain"
    return Noise(Camera(line.mean - line.variance / slope, slope), line.mean, thinned, line, fault)


def _is_only_rounded(line: Transfer, step: float) -> bool:
    flat = line.variance < _ROUNDING * step**2 and line.slope < 0.8 * _ROUNDING * step
    return flat or (line.variance < (step / 10) ** 2 and not line.measured)


def _lattice_start(line: Transfer, step: float, low: float) -> float | None:
    """Return the zero of photon counts, whose step is one photon: 0 or, if shifted, the lowest."""
    tolerance = SIGNIFICANT * line.slope_error + _STRAY * step
    if step and abs(line.slope - step) < min(
        tolerance, line.slope / 2 if line.measured else np.inf
    ):
        for zero in (0.0, low):
            misfit = abs(line.variance - step * (line.mean - zero))
            if zero <= low and misfit < 4 * line.variance_error + _STRAY / 3 * line.variance:
                return zero
    return None


def _is_clipped(values: Array, line: Transfer, step: float) -> bool:
    """Tell a pile-up at the lowest value from the voxels that caught no photon."""
    low = values.min()
    following = values[values > low].min(initial=values.max())
    if np.sum(values == low) < max(_PILE * values.size, _EXCESS * np.sum(values == following), 10):
        return False
    # Without read noise, the next value is one photon up and the mean sets the variance.
    photon = following - low
    implied = line.variance / max(line.mean - low, 1e-12 * step)
    tolerance = (0.1 + SIGNIFICANT * line.variance_error / line.variance) * photon
    return bool(abs(implied - photon) > tolerance + (photon > 1.5 * step) * step / 2)


def _measure(sample: Array, levels: Levels, *, floor: float | None = None) -> Transfer | None:
    """Fit the line to a sample, or return None if it has too few voxels.

    With ``floor``, leave out the brightness classes that are clipped at that grey value.
    """
    if levels.noise == 0:
        return None
    scaled = (sample - levels.median) / levels.noise
    classes = _classes(scaled)
    table = _tabulate(scaled, classes)
    voxels = table.voxels[0].copy()
    if floor is not None:
        clipped = np.bincount(classes.ravel(), (sample <= floor).ravel(), voxels.size)
        voxels[clipped > _CLIPPED * voxels] = 0
    background = int(voxels.argmax())
    if voxels[background] < _FEWEST:
        return None

    ndim = sum(length > 2 for length in sample.shape[1:])
    mean, variance, variance_error, slope, error = _fit_line(table, background, voxels > 0, ndim)
    coarse = max(_coarse_variance(scaled, classes == background), variance)
    # Rounding and median filters lay a white floor over smoothed noise, which only the coarse
    # scale sees past. That scale also sees rings, so it counts only on a wide, flat background.
    flat = np.ptp(np.nanquantile(scaled, [0.16, 0.84])) < 3.5 * np.sqrt(coarse)
    flat &= scaled.size > _WIDE
    rounded = variance < (0.5 * levels.step / levels.noise) ** 2
    drops = coarse > _SMOOTHED * variance
    return Transfer(
        mean=levels.median + levels.noise * mean,
        variance=levels.noise**2 * variance,
        variance_error=levels.noise**2 * variance_error,
        slope=levels.noise * slope,
        slope_error=levels.noise * error,
        correlated=_is_coloured(table, background) or ((rounded or flat) and drops),
        coarse_variance=levels.noise**2 * coarse,
    )


def _stencils(shape: tuple[int, ...], order: int, *, axial: bool = True) -> dict[int, Array]:
    """Return a unit-norm difference for each axis of a sample that has room for one."""
    stencils = {}
    for axis in (1, 2, 3) if axial or max(shape[2:]) < 3 else (2, 3):
        if length := min(order, shape[axis] // 3):
            taps = np.arange(length + 1)
            weights = special.comb(length, taps) * (-1.0) ** taps
            stencils[axis] = weights / np.linalg.norm(weights)
    return stencils


def _filter(sample: Array, stencils: dict[int, Array]) -> Array:
    """Apply one stencil along each axis. NaN marks what touches an edge or a masked voxel."""
    if not stencils:
        return np.full_like(sample, np.nan)
    for axis, weights in stencils.items():
        sample = ndimage.correlate1d(sample, weights, axis, mode="constant", cval=np.nan)
    return sample


def _classes(scaled: Array) -> Array:
    """Number each voxel by the brightness around it, the background being one wide class.

    Classes are wider than the noise of the local mean: sorting voxels by their own read noise
    would flatten the line.
    """
    long_axes = sum(length > 2 for length in scaled.shape[1:])
    widths = (3, 5, 5) if long_axes == 3 else (5 if long_axes == 2 else 9,) * 3
    box = [min(width, length) for width, length in zip(widths, scaled.shape[1:])]
    local = ndimage.uniform_filter(np.nan_to_num(scaled), (1, *box))
    center = np.median(local[np.isfinite(scaled)])
    width = 4 / np.sqrt(np.prod(box))
    distance = np.log2(np.maximum(np.abs(local - center) / width, 0.5))
    rank = np.clip(np.ceil(1.5 * distance), 0, 60) * np.sign(local - center)
    return (rank - rank.min()).astype(np.intp)


def _tabulate(scaled: Array, classes: Array) -> _Table:
    count = int(classes.max()) + 1
    rows = []
    ladder = [_stencils(scaled.shape, order) for order in _ORDERS]
    # The first row, a plain difference along x, only serves to judge the second.
    for stencils in (dict(list(ladder[0].items())[-1:]), *ladder):
        difference = _filter(scaled, stencils)
        level = _filter(scaled, {axis: weights**2 for axis, weights in stencils.items()})
        known = np.isfinite(difference)
        labels, level, squares = classes[known], level[known], difference[known] ** 2
        voxels = np.bincount(labels, minlength=count)
        mean, second, variance = (
            np.bincount(labels, values, count) / np.maximum(voxels, 1)
            for values in (level, level**2, squares)
        )
        # Overlapping stencils share their noise.
        overlap = np.prod([np.sum(np.correlate(w, w, "full") ** 2) for w in stencils.values()])
        rows.append((voxels, voxels / overlap, mean, np.maximum(second - mean**2, 0), variance))
    return _Table(*(np.array(column) for column in zip(*rows)))


def _clean_orders(table: _Table, expected: Array, ndim: int) -> Array:
    """Return for each class the lowest order that the signal does not leak into, or -1.

    An order is judged by the excess variance of the orders below it. Judging it by its own
    would keep the classes whose noise happens to be low.
    """
    excess = np.maximum(table.variance / np.maximum(expected, 1e-30) - 1, 1e-9)
    chosen = np.full(excess.shape[1], -1)
    for row in range(len(_ORDERS), 0, -1):
        decay = np.full(chosen.shape, _DECAY**ndim if row > 1 else _FIRST_DECAY ** (ndim - 1))
        if row > 2:
            decay = np.minimum(decay, 3 * excess[row - 1] / excess[row - 2])
        clean = (excess[row - 1] * decay < _TOLERATED_LEAK) & (table.voxels[row] > 0)
        chosen[clean] = row
    return chosen


def _fit_line(
    table: _Table, background: int, usable: Array, ndim: int
) -> tuple[float, float, float, float, float]:
    """Return the background's mean, its variance and the slope, the last two with errors."""
    columns = np.arange(usable.size)
    highest = np.maximum((table.freedom >= 1).sum(axis=0) - 1, 0)
    rows = _clean_orders(table, table.variance[highest, columns], ndim)
    row = rows[background] if rows[background] >= 0 else highest[background]
    mean, variance = table.mean[row, background], table.variance[row, background]
    variance_error = variance * np.sqrt(2 / table.freedom[row, background])
    slope, error = 0.0, np.inf
    usable = usable & (columns != background)

    for attempt in range(4):
        if attempt:
            # The upper end of the slope's range, so that a low start cannot confirm itself.
            line = variance + (max(slope, 0) + error) * np.maximum(table.mean - mean, 0)
            rows = _clean_orders(table, line, ndim)
        pick = (rows[usable & (rows >= 0)], columns[usable & (rows >= 0)])
        rise, run = table.variance[pick] - variance, table.mean[pick] - mean
        if not run.any() or not table.variance[pick].any():
            return float(mean), float(variance), float(variance_error), 0.0, np.inf
        if not attempt:
            slope = max(np.sum(rise * run) / np.sum(run**2), 0)
        for nonlinearity in _NONLINEARITIES:
            for _ in range(10):
                expected = np.maximum(variance + max(slope, 0) * run, 0.3 * variance + 1e-12)
                scatter = 2 * (expected**2 + slope**2 * table.spread[pick]) / table.freedom[pick]
                scatter += (nonlinearity * expected) ** 2
                misfit = np.abs(rise - slope * run) / np.sqrt(scatter)
                weights = 1 / (scatter * np.maximum(misfit / _HUBER, 1))
                information = np.sum(weights * run**2)
                slope = np.sum(weights * run * rise) / information
            if np.mean(np.minimum(misfit, SIGNIFICANT) ** 2) < 1 + 2 / np.sqrt(run.size):
                break
        anchor = variance_error * np.sum(weights * run) / information
        error = np.sqrt(1 / information + anchor**2)
    return float(mean), float(variance), float(variance_error), float(slope), float(error)


def _is_coloured(table: _Table, background: int) -> bool:
    """Tell whether the background's variance falls with the order, unlike white noise's."""
    variance, freedom = table.variance[1:, background], table.freedom[1:, background]
    top = int((freedom >= 20).sum()) - 1
    if top < 2:
        return False
    white = variance[top] * (1 + SIGNIFICANT * np.sqrt(2 / freedom[top]))
    return bool(variance[0] > _EXCESS * white and variance[top - 1] > (1 + _STRAY) * white)


def _coarse_variance(scaled: Array, dim: Array, lag: int = 4) -> float:
    """Return the robust variance of a lateral difference between voxels ``lag`` apart."""
    stencils = {}
    for axis, weights in _stencils(scaled.shape, 1, axial=False).items():
        stencils[axis] = np.zeros(lag + 1)
        stencils[axis][::lag] = weights
    squares = _filter(scaled, stencils)[dim] ** 2
    squares = squares[np.isfinite(squares)]
    return float(np.median(squares) / special.chdtri(1, 0.5)) if squares.size else 0.0
