"""Compiled proxes of functionals that are sums over voxels.

An argument has a row for each component, and these work on a run of voxels from ``start`` on. A
parameter has a value for each entry of the whole argument, or else repeats one value for the length
of a run. Constants take the arrays' type, as a float64 among them would halve the speed.
"""

import numpy as np

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, helper

ZERO, SHRINK, QUADRATIC, POISSON, SHRINK_GROUPS, ROUGHNESS = range(6)

# A kind, whether to clip, the number of voxels, two parameters, and the lower and upper bounds.
Formula = tuple[int, bool, int, Array, Array, Array, Array]

# Halley's steps halve a far guess, and cube a near one's error. Three are the rule.
_MOST_ROUNDS = 40


@helper(**TIGHT)
def _from(parameter: Array, voxels: int, start: int) -> int:
    return start if parameter.size >= voxels else 0


@helper(**TIGHT)
def _shrink(v: Array, z: Array, step: float, weight: Array, knee: Array) -> None:
    tiny = np.finfo(v.dtype).tiny
    for i in range(v.size):
        threshold = step * weight[i]
        length = max(abs(v[i]), threshold + knee[i], tiny)
        z[i] = v[i] * ((length - threshold) / length)


@helper(**TIGHT)
def _quadratic(v: Array, z: Array, step: float, weight: Array, data: Array) -> None:
    one = v.dtype.type(1)
    for i in range(v.size):
        pull = step * weight[i]
        z[i] = (v[i] + pull * data[i]) / (one + pull)


@helper(_nrt=False, fastmath={"nsz"})
def _poisson(v: Array, z: Array, step: float, counts: Array, background: Array) -> None:
    """A negative count is ignored. The order of the sums keeps the root from cancelling."""
    zero, half, tiny = v.dtype.type(0), v.dtype.type(0.5), np.finfo(v.dtype).tiny
    for i in range(v.size):
        middle, product = half * (v[i] + (background[i] - step)), step * max(counts[i], zero)
        large = np.sqrt(middle * middle + product) + abs(middle) + tiny
        mean = (middle + abs(middle)) + product / large
        z[i] = mean - background[i] if counts[i] >= zero else v[i]


@helper(**TIGHT)
def _shrink_groups(
    v: Array, z: Array, at: int, length: int, step: float, weight: Array, knee: Array
) -> None:
    kept, tiny = z[0, :length], np.finfo(v.dtype).tiny
    for i in range(length):
        kept[i] = 0
    for component in range(len(v)):
        source = v[component, at : at + length]
        for i in range(length):
            kept[i] += source[i] * source[i]
    for i in range(length):
        threshold = step * weight[i]
        size = max(np.sqrt(kept[i]), threshold + knee[i], tiny)
        kept[i] = (size - threshold) / size
    for component in range(1, len(v)):
        source, target = v[component, at : at + length], z[component, :length]
        for i in range(length):
            target[i] = kept[i] * source[i]
    source = v[0, at : at + length]
    for i in range(length):
        kept[i] *= source[i]


@helper(**TIGHT)
def _roughness(
    level: Array, bend: Array, x: Array, y: Array, step: float, weight: Array, slope: Array
) -> None:
    """See `splitpsf.functionals.roughness`, whose steps these are."""
    zero, half, one, limits = x.dtype.type(0), x.dtype.type(0.5), x.dtype.type(1), np.finfo(x.dtype)
    close = x.dtype.type(limits.eps ** (1 / 3))
    for i in range(x.size):
        t, aim = step * weight[i] + limits.tiny, level[i] - step * slope[i]
        low, size = max(aim, zero), abs(bend[i])
        ratio = size / (low + t)
        x[i], y[i] = low + min(half * t * ratio * ratio, np.sqrt(size * np.sqrt(size * t))), aim
        if aim < zero:
            x[i] = max(min(x[i], size * np.sqrt(half * t / -aim) - t), zero)
    for _ in range(_MOST_ROUNDS):
        moving = zero
        for i in range(x.size):
            t, rise = step * weight[i] + limits.tiny, x[i] - y[i]
            inverse = one / (x[i] + t)
            ratio, share = bend[i] * inverse, rise * inverse
            misfit, slant = rise - half * t * ratio * ratio, one + share + share
            move = misfit * slant / (slant * slant - misfit * inverse * (one + one + share))
            move = min(move, x[i] - max(y[i], zero)) if x[i] > zero else zero
            x[i] -= move
            moving += max(abs(move) * inverse - close, zero)
        if not moving > zero:
            break
    for i in range(x.size):
        y[i] = bend[i] * (x[i] / (x[i] + (step * weight[i] + limits.tiny)))


@helper(**TIGHT)
def _clip(z: Array, lower: Array, upper: Array) -> None:
    for i in range(z.size):
        z[i] = min(max(z[i], lower[i]), upper[i])


@helper(**TIGHT)
def prox_run(
    formula: Formula, step: float, v: Array, at: int, z: Array, start: int, length: int
) -> None:
    """Put the prox of ``v[:, at : at + length]`` in the first columns of z."""
    kind, bounded, voxels, first, second, lower, upper = formula
    a, b = first[_from(first, voxels, start) :], second[_from(second, voxels, start) :]
    if kind == SHRINK_GROUPS:
        _shrink_groups(v, z, at, length, step, a, b)
        return
    if kind == ROUGHNESS:
        level, bend = v[0, at : at + length], v[1, at : at + length]
        _roughness(level, bend, z[0, :length], z[1, :length], step, a, b)
        return
    for component in range(len(v)):
        source, target = v[component, at : at + length], z[component, :length]
        place = component * voxels + start
        a, b = first[_from(first, voxels, place) :], second[_from(second, voxels, place) :]
        if kind == SHRINK:
            _shrink(source, target, step, a, b)
        elif kind == QUADRATIC:
            _quadratic(source, target, step, a, b)
        elif kind == POISSON:
            _poisson(source, target, step, a, b)
        else:
            for i in range(length):
                target[i] = source[i]
        if bounded:
            _clip(
                target, lower[_from(lower, voxels, place) :], upper[_from(upper, voxels, place) :]
            )
