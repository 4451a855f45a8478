"""A PSF as a table of cubic B-spline coefficients, whose cost does not depend on the model's.

The knots divide each voxel evenly, so all voxels of a window share their four weights an axis,
and the spline is evaluated one axis at a time.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, helper

Triple = tuple[int, int, int]
Light = Callable[[Sequence[Array]], Array]
LANES = 16  # Loops whose length is a multiple of this leave no remainder to scalar code.
_RIM = 5  # Knots beyond the range in use, over which the error of the boundary dies out.


class Table(NamedTuple):
    """Flat coefficients, their shape, the knots a voxel, and the index of the emitter's knot.

    A PSF that varies has one such table after another, for each of its nodes. ``nodes`` holds, for
    y and then x, the first node's place in voxels, their spacing and their number.
    """

    coefficients: Array
    shape: Triple
    knots: Triple
    origin: Triple
    nodes: tuple[float, ...]


def bake(
    lights: Sequence[Light], low: Array, high: Array, knots: Array, nodes: Sequence[Array]
) -> Table:
    """Tabulate each node's function of three offsets in voxels. Beyond the ends it is 0."""
    rim = np.where(high > low, _RIM, 2)
    first, last = np.floor(low * knots).astype(int) - rim, np.ceil(high * knots).astype(int) + rim
    offsets = [np.arange(a, b + 1) / k for a, b, k in zip(first, last, knots)]
    depth, height, width = map(len, offsets)
    flat = np.zeros(len(lights) * depth * height * width + LANES, np.float32)
    for light, coefficients in zip(lights, flat[:-LANES].reshape(-1, depth, height, width)):
        ndimage.spline_filter(light(offsets), output=coefficients)
        # Products of smaller numbers would be denormal, and slow.
        coefficients[np.abs(coefficients) < 1e-12] = 0
    grid = [float(n) for x in nodes for n in (x[0], x[1] - x[0] if len(x) > 1 else 1, len(x))]
    origin = tuple((-first).tolist())
    return Table(flat, (depth, height, width), tuple(knots.tolist()), origin, tuple(grid))


@helper(**TIGHT)
def _between(place: float, first: float, spacing: float, count: float) -> tuple[int, float]:
    """Return the node before a place, and the share of the next."""
    at = min(max((place - first) / spacing, 0.0), count - 1)
    return math.floor(at), at - math.floor(at)


@helper(**TIGHT)
def locate(table: Table, y: float, x: float, blend: Array) -> None:
    """Write the four nodes about a voxel into ``blend[0]``, and their shares into ``blend[1]``."""
    nodes = table.nodes
    row, down = _between(y, nodes[0], nodes[1], nodes[2])
    column, across = _between(x, nodes[3], nodes[4], nodes[5])
    for i in range(4):
        blend[0, i] = (row + i // 2) * nodes[5] + column + i % 2
        blend[1, i] = (down if i // 2 else 1 - down) * (across if i % 2 else 1 - across)


def scratch_for(table: Table) -> Array:
    """Return the working memory of `sample`."""
    return np.zeros((5, table.shape[1] * (table.shape[2] + LANES)), np.float32)


@helper(**TIGHT)
def _taps(position: float, length: int, size: int, knots: int, origin: int, scale: float) -> tuple:
    """Return, on one axis, the voxels that the table covers and the first one's first knot.

    Also return the four weights of the value, and of ``scale`` times its slope by the position.
    """
    at = origin - position * knots
    knot = math.floor(at) - 1
    t, s, rate = at - knot - 1, knot + 2 - at, scale * knots
    start, stop = max(0, -(knot // knots)), min(length, (size - 4 - knot) // knots + 1)
    f = np.float32
    left, right = 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2)
    values = f(s * s * s / 6), f(left), f(right), f(t * t * t / 6)
    left, right = t * (2 - 1.5 * t), s * (1.5 * s - 2)
    slopes = f(rate * s * s / 2), f(rate * left), f(rate * right), f(-rate * t * t / 2)
    return start, stop, knot + start * knots, values, slopes


@helper(**TIGHT, forceinline=True)
def _mix(source: Array, at: int, weights: tuple) -> float:
    # Unsigned indices spare the test for negative ones.
    near = weights[0] * source[np.uint64(at)] + weights[1] * source[np.uint64(at + 1)]
    return near + weights[2] * source[np.uint64(at + 2)] + weights[3] * source[np.uint64(at + 3)]


@helper(**TIGHT)
def _mix_rows(
    source: Array, at: int, step: int, stride: int, weights: tuple, out: Array, rows: int, n: int
) -> None:
    for row in range(rows):
        first, target = source[at + row * step :], out[row * n :]
        second, third, fourth = first[stride:], first[2 * stride :], first[3 * stride :]
        for i in range(n):
            near = weights[0] * first[i] + weights[1] * second[i]
            target[i] = near + weights[2] * third[i] + weights[3] * fourth[i]


@helper(**TIGHT)
def _mix_nodes(
    table: Table, blend: Array, at: int, weights: tuple, out: Array, rows: int, n: int
) -> None:
    """Mix the planes of the nodes' tables."""
    step, area = table.shape[2], table.shape[1] * table.shape[2]
    for node in range(4):
        share, start = np.float32(blend[1, node]), at + int(blend[0, node]) * table.shape[0] * area
        w = share * weights[0], share * weights[1], share * weights[2], share * weights[3]
        if node == 0:
            _mix_rows(table.coefficients, start, step, area, w, out, rows, n)
        for row in range(rows if node and share else 0):
            first, target = table.coefficients[start + row * step :], out[row * n :]
            second, third, fourth = first[area:], first[2 * area :], first[3 * area :]
            for i in range(n):
                target[i] += w[0] * first[i] + w[1] * second[i] + w[2] * third[i] + w[3] * fourth[i]


def _sample_loops(
    table: Table,
    blend: Array,
    emitter: tuple,
    box: Triple,
    out: Array,
    scratch: Array,
    slopes: bool,
) -> None:
    size, knots, origin, height = table.shape, table.knots, table.origin, emitter[0]
    z0, z1, z_knot, wz, dz = _taps(emitter[1], box[0], size[0], knots[0], origin[0], height)
    y0, y1, y_knot, wy, dy = _taps(emitter[2], box[1], size[1], knots[1], origin[1], height)
    x0, x1, x_knot, wx, dx = _taps(emitter[3], box[2], size[2], knots[2], origin[2], height)
    if (z1 - z0, y1 - y0, x1 - x0) != box:
        for row in range(4 if slopes else 1):
            for i in range(box[0] * box[1] * box[2]):
                out[row, i] = 0
    if y1 <= y0 or x1 <= x0:
        return
    rows, area = (y1 - y0 - 1) * knots[1] + 4, size[1] * size[2]
    n = ((x1 - x0 - 1) * knots[2] + 3 + LANES) // LANES * LANES
    plane, plane_z, line, line_z, line_y = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    for z in range(z0, z1):
        at = (z_knot + (z - z0) * knots[0]) * area + y_knot * size[2] + x_knot
        _mix_nodes(table, blend, at, wz, plane, rows, n)
        _mix_rows(plane, 0 * n, knots[1] * n, n, wy, line, y1 - y0, n)
        if slopes:
            _mix_nodes(table, blend, at, dz, plane_z, rows, n)
            _mix_rows(plane_z, 0 * n, knots[1] * n, n, wy, line_z, y1 - y0, n)
            _mix_rows(plane, 0 * n, knots[1] * n, n, dy, line_y, y1 - y0, n)
        for y in range(y0, y1):
            first = (z * box[1] + y) * box[2] + x0
            for x in range(x1 - x0):
                voxel, at = np.uint64(first + x), (y - y0) * n + x * knots[2]
                out[0, voxel] = _mix(line, at, wx)
                if slopes:
                    out[1, voxel], out[2, voxel] = _mix(line_z, at, wx), _mix(line_y, at, wx)
                    out[3, voxel] = _mix(line, at, dx)


@helper(loops=_sample_loops, **TIGHT)
def sample(
    table: Table,
    blend: Array,
    emitter: tuple,
    box: Triple,
    out: Array,
    scratch: Array,
    slopes: bool,
) -> None:
    """Write the table's values on a box of voxels into ``out[0]``, flat.

    ``blend`` comes from `locate`, and ``emitter`` is a height and a position in the box. With
    ``slopes``, the next three rows get the derivatives of height × value by the position.
    """
    out[: 4 if slopes else 1, : math.prod(box)] = 0
    covered, knots, matrices = [], [], []
    for position, length, size, k, origin in zip(emitter[1:], box, *table[1:4]):
        start, stop, knot, *weights = _taps(position, length, size, k, origin, emitter[0])
        if stop <= start:
            return
        voxels = np.arange(stop - start)[:, None]
        matrix = np.zeros((2, stop - start, (stop - start - 1) * k + 4), np.float32)
        matrix[:, voxels, k * voxels + np.arange(4)] = np.array(weights)[:, None]
        covered.append(slice(start, stop))
        knots.append(slice(knot, knot + matrix.shape[2]))
        matrices.append(matrix)
    blocks, (z, y, x) = table.coefficients[:-LANES].reshape(-1, *table.shape)[:, *knots], matrices
    block = np.add.reduce([np.float32(s) * blocks[int(node)] for node, s in blend.T if s])
    planes = (z[: 1 + slopes] @ block.reshape(len(block), -1)).reshape(
        1 + slopes, -1, *block.shape[1:]
    )
    for row, (i, j, k) in enumerate([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)][: 1 + 3 * slopes]):
        out[row, : math.prod(box)].reshape(box)[*covered] = y[j] @ planes[i] @ x[k].T
