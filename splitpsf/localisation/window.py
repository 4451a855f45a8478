"""The Poisson likelihood of a few emitters in one window of a frame.

    mean = known light + Σ height × table(voxel − position) + Σ level × background shape

The parameters form one vector: height and position for each emitter, then the levels. Each helper
is written with whole arrays, which Python runs, and with loops, which are compiled.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, helper
from splitpsf.localisation.spline import Table, Triple, locate, sample

LEAST = 1e-6  # Photons: keeps every mean positive.
COUNTS, VALID, KNOWN, MEAN, WEIGHTED, RESIDUAL = range(6)
BLOCK = 32  # Rows are padded to a multiple of this with voxels that are not valid.
_SERIES = 0.4  # Up to this (n − μ) / (n + μ), five terms give the deviance to single precision.


class Window(NamedTuple):
    """Working memory. The first two have a column a voxel.

    ``values`` has the rows named above, and ``slopes`` the mean's derivative by each parameter.
    ``corner`` is the y and x of the first voxel in its frame.
    """

    values: Array
    slopes: Array
    scratch: Array
    blend: Array
    corner: Array


@helper(**TIGHT)
def padded(box: Triple) -> int:
    return (box[0] * box[1] * box[2] + BLOCK - 1) // BLOCK * BLOCK


def _cut_loops(image: Array, corner: Triple, box: Triple, out: Array) -> None:
    for z in range(box[0]):
        for y in range(box[1]):
            row, at = image[corner[0] + z, corner[1] + y], (z * box[1] + y) * box[2]
            for x in range(box[2]):
                out[np.uint64(at + x)] = row[np.uint64(corner[2] + x)]
    for i in range(box[0] * box[1] * box[2], padded(box)):
        out[i] = 0


@helper(loops=_cut_loops, **TIGHT)
def cut(image: Array, corner: Triple, box: Triple, out: Array) -> None:
    """Copy a box of an image into a row."""
    out[: math.prod(box)] = image[*(slice(i, i + n) for i, n in zip(corner, box))].ravel()
    out[math.prod(box) : padded(box)] = 0


def _add_loops(image: Array, corner: Triple, box: Triple, values: Array, factor: float) -> None:
    for z in range(box[0]):
        for y in range(box[1]):
            row, at = image[corner[0] + z, corner[1] + y], (z * box[1] + y) * box[2]
            for x in range(box[2]):
                row[np.uint64(corner[2] + x)] += np.float32(factor) * values[np.uint64(at + x)]


@helper(loops=_add_loops, **TIGHT)
def add(image: Array, corner: Triple, box: Triple, values: Array, factor: float) -> None:
    """Add a multiple of a row to a box of an image."""
    part = image[*(slice(i, i + n) for i, n in zip(corner, box))]
    part += np.float32(factor) * values[: math.prod(box)].reshape(box)


@helper(**TIGHT)
def _bernstein(index: int, degree: int, share: Any) -> Any:
    """Return a Bernstein polynomial of degree 0 to 2, for a share of the way across the window."""
    if degree < 2:
        return 1.0 + 0 * share if degree == 0 else share if index else 1 - share
    return 2 * share * (1 - share) if index == 1 else (share if index else 1 - share) ** 2


def _shapes_loops(box: Triple, degrees: Triple, out: Array) -> None:
    across, down = degrees[2] + 1, degrees[1] + 1
    for term in range((degrees[0] + 1) * down * across):
        row = out[term]
        for x in range(box[2]):
            row[x] = _bernstein(term % across, degrees[2], x / max(box[2] - 1, 1))
        # Backwards, since the first line is the pattern of all.
        for z in range(box[0] - 1, -1, -1):
            depth = _bernstein(term // (across * down), degrees[0], z / max(box[0] - 1, 1))
            for y in range(box[1] - 1, -1, -1):
                factor = depth * _bernstein(
                    term // across % down, degrees[1], y / max(box[1] - 1, 1)
                )
                for x in range(box[2]):
                    row[np.uint64((z * box[1] + y) * box[2] + x)] = np.float32(factor) * row[x]


@helper(loops=_shapes_loops, **TIGHT)
def background_shapes(box: Triple, degrees: Triple, out: Array) -> None:
    """Write products of Bernstein polynomials, one a row. They are positive, and sum to 1."""
    z, y, x = (
        np.array([_bernstein(i, degree, np.linspace(0, 1, length)) for i in range(degree + 1)])
        for length, degree in zip(box, degrees)
    )
    shapes = np.einsum("ai,bj,ck->abcijk", z, y, x).reshape(-1, math.prod(box))
    out[: len(shapes), : shapes.shape[1]] = shapes


def _even_level_loops(values: Array, length: int) -> float:
    left = total = np.float32(0)
    for i in range(length):
        weight = values[VALID, i] / (np.float32(1) + values[MEAN, i] * values[MEAN, i])
        left += weight * (values[COUNTS, i] - values[MEAN, i])
        total += weight
    return max(float(left) / max(float(total), 1e-30), 0.1)


@helper(loops=_even_level_loops, **TIGHT)
def even_level(values: Array, length: int) -> float:
    """Guess the background that the mean lacks. Dim voxels say most about it."""
    counts, valid, _, mean = values[:4, :length]
    weights = valid / (1 + mean**2)
    return max(float(weights @ (counts - mean)) / max(float(weights.sum()), 1e-30), 0.1)


def _mean_loops(window: Window, point: Array, emitters: int, count: int, length: int) -> None:
    known, mean = window.values[KNOWN], window.values[MEAN]
    for i in range(length):
        mean[i] = max(known[i], np.float32(0))
    for index in range(count):
        if index % 4 == 0 or index >= 4 * emitters:
            factor, shape = np.float32(point[index]), window.slopes[index]
            for i in range(length):
                mean[i] += factor * shape[i]


@helper(loops=_mean_loops, **TIGHT)
def _mean(window: Window, point: Array, emitters: int, count: int, length: int) -> None:
    linear = [*range(0, 4 * emitters, 4), *range(4 * emitters, count)]
    light = point[linear].astype(np.float32) @ window.slopes[linear, :length]
    window.values[MEAN, :length] = np.maximum(window.values[KNOWN, :length], 0) + light


@helper(**TIGHT)
def render(
    table: Table, window: Window, box: Triple, point: Array, emitters: int, count: int
) -> None:
    """Set the mean, and its slopes by the emitters' parameters, from ``count`` parameters."""
    for at in range(0, 4 * emitters, 4):
        emitter = point[at], point[at + 1], point[at + 2], point[at + 3]
        locate(table, window.corner[0] + emitter[2], window.corner[1] + emitter[3], window.blend)
        sample(
            table,
            window.blend,
            emitter,
            box,
            window.slopes[at : at + 4],
            window.scratch,
            emitters > 0,
        )
    _mean(window, point, emitters, count, padded(box))


def _deviance_loops(values: Array, length: int) -> float:
    # With u = (n − μ) / (n + μ), a term is (n − μ) u + 2 n (u³/3 + u⁵/5 + ...). Unlike the
    # logarithm this vectorises, and nothing cancels.
    f, total, far = np.float32, 0.0, 0
    counts, valid, mean = values[COUNTS], values[VALID], values[MEAN]
    for i in range(length):
        n, mu = counts[i], max(mean[i], f(LEAST))
        u = (n - mu) / (n + mu)
        s = u * u
        tail = f(2 / 3) + s * (f(2 / 5) + s * (f(2 / 7) + s * (f(2 / 9) + s * f(2 / 11))))
        beyond = (s > f(_SERIES**2)) & (n > 0)
        total += float(f(0) if beyond else valid[i] * u * (n - mu + n * s * tail))
        far += beyond
    for i in range(length if far else 0):
        n, mu = counts[i], max(mean[i], f(LEAST))
        u = (n - mu) / (n + mu)
        if u * u > f(_SERIES**2) and n > 0:
            total += valid[i] * (n * math.log(n / mu) + mu - n)
    return total


@helper(loops=_deviance_loops, **TIGHT)
def deviance(values: Array, length: int) -> float:
    counts, valid, _, mean = values[:4, :length].astype(float)
    mean = np.maximum(mean, LEAST)
    return float(valid @ (xlogy(counts, counts / mean) + mean - counts))


def _products_loops(window: Window, count: int, length: int, out: Array) -> None:
    values, slopes = window.values, window.slopes
    weights, weighted, residual = values[MEAN], values[WEIGHTED], values[RESIDUAL]
    for i in range(length):
        residual[i] = values[COUNTS, i] - weights[i]
        weights[i] = values[VALID, i] / max(weights[i], np.float32(LEAST))
    for row in range(count):
        for i in range(length):
            weighted[i] = weights[i] * slopes[row, i]
        for column in range(row + 2):
            other, total = slopes[column] if column <= row else residual, np.float32(0)
            for i in range(length):
                total += weighted[i] * other[i]
            if column <= row:
                out[row, column] = out[column, row] = total
            else:
                out[count, row] = total


@helper(loops=_products_loops, **TIGHT)
def products(window: Window, count: int, length: int, out: Array) -> None:
    """Write the Fisher matrix, and under it the downhill gradient. The mean is used up."""
    counts, valid, _, mean = window.values[:4, :length]
    slopes = window.slopes[:count, :length]
    weighted = slopes * (valid / np.maximum(mean, np.float32(LEAST)))
    out[:count, :count], out[count, :count] = weighted @ slopes.T, weighted @ (counts - mean)
