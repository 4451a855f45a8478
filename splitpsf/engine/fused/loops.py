"""The compiled passes. Each works through some rows of a grid, while they are in the cache."""

from splitpsf._checks import Array
from splitpsf._compiled import TIGHT, compiled, helper
from splitpsf.engine.fused.proxes import Formula, prox_run

# The grid's three lengths; for each tap its component and its offset, and its factor; and whether
# an offset wraps around, or else stops at the edge.
Taps = tuple[tuple[int, int, int], Array, Array, bool]


@helper(**TIGHT)
def _within(index: int, length: int, periodic: bool) -> int:
    if 0 <= index < length:
        return index
    return index % length if periodic else min(max(index, 0), length - 1)


@helper(**TIGHT)
def _add(target: Array, source: Array, factor: float) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@helper(**TIGHT)
def _copy(target: Array, source: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


@helper(**TIGHT)
def _stencil_row(taps: Taps, x: Array, row: int, image: Array, adjoint: bool) -> None:
    """Set a row of the image from x, or add that row's share of the adjoint to x."""
    (depth, height, width), offsets, factors, periodic = taps
    for component in range(0 if adjoint else len(image)):
        line = image[component]
        for i in range(width):
            line[i] = 0
    plane, place = divmod(row, height)
    for tap in range(len(factors)):
        z = _within(plane + offsets[tap, 1], depth, periodic)
        y = _within(place + offsets[tap, 2], height, periodic)
        line, shift, factor = image[offsets[tap, 0]], offsets[tap, 3], factors[tap]
        other = x[(z * height + y) * width :]
        low = min(max(-shift, 0), width)
        high = max(width - max(shift, 0), low)
        if adjoint:
            _add(other[low + shift : high + shift], line[low:high], factor)
        else:
            _add(line[low:high], other[low + shift : high + shift], factor)
        for i in range(0 if shift < 0 else high, low if shift < 0 else width):
            there = _within(i + shift, width, periodic)
            if adjoint:
                other[there] += factor * line[i]
            else:
                line[i] += factor * other[there]


@compiled(**TIGHT)
def sweep(
    formula: Formula,
    taps: Taps,
    source: Array,
    old: Array,
    new: Array,
    out: Array,
    numbers: Array,
    carried: bool,
    scratch: Array,
    first: int,
    last: int,
) -> None:
    """Take the prox's input v of one term a step on, and hand on a blend of it and its prox.

    With ``z = prox(old, before)`` that is ``new = z + keep (old − z) + α (A x − z)``, or
    ``old + α A x`` if the rest is ``carried`` in it. The blend is ``p prox(new, after) + q new``.
    With taps, the source is x, and Aᵀ of the blend is added to ``out``. Without, the source is
    ``A x``, and ``out`` becomes the blend. If ``new`` is empty, v stays as it is.
    """
    before, after, keep, alpha, p, q = numbers
    width, voxels, stencil = taps[0][2], old.shape[1], len(taps[2]) > 0
    image, z, points = scratch[0], scratch[1], new if new.size else old
    for row in range(first, last):
        start = row * width
        length = min(width, voxels - start)
        if new.size and stencil:
            _stencil_row(taps, source, row, image, False)
        if new.size and not carried:
            prox_run(formula, before, old, start, z, start, length)
        for c in range(len(new)):
            v, split = old[c, start : start + length], z[c]
            seen = image[c] if stencil else source[c * voxels + start :]
            moved = image[c, :length]
            if carried:
                for i in range(length):
                    moved[i] = v[i] + alpha * seen[i]
            else:
                for i in range(length):
                    split[i] += keep * (v[i] - split[i]) + alpha * (seen[i] - split[i])
                moved = split[:length]
            _copy(new[c, start : start + length], moved)
        prox_run(formula, after, points, start, z, start, length)
        for c in range(len(points)):
            v, blend = points[c, start : start + length], z[c]
            for i in range(length):
                blend[i] = p * blend[i] + q * v[i]
            if not stencil:
                _copy(out[c * voxels + start : c * voxels + start + length], blend)
        if stencil:
            _stencil_row(taps, out, row, z, True)


@compiled(**TIGHT)
def prox_rows(
    formula: Formula,
    step: float,
    v: Array,
    out: Array,
    at: int,
    scratch: Array,
    start: int,
    count: int,
) -> None:
    """Put the prox of ``count`` voxels from ``start`` on in ``out``. They are its columns from ``at``."""
    z = scratch[0]
    for done in range(0, count, z.shape[1]):
        length = min(z.shape[1], count - done)
        prox_run(formula, step, v, at + done, z, start + done, length)
        for c in range(len(v)):
            _copy(out[c, at + done : at + done + length], z[c])


@compiled(**TIGHT)
def stencil_rows(
    taps: Taps, x: Array, out: Array, origin: int, scratch: Array, first: int, last: int
) -> None:
    """Put some rows of ``A x`` in ``out``, whose first column is the voxel ``origin``."""
    width, image = taps[0][2], scratch[0]
    for row in range(first, last):
        _stencil_row(taps, x, row, image, False)
        for c in range(len(out)):
            _copy(out[c, row * width - origin : (row + 1) * width - origin], image[c])
