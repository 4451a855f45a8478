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
def _shifted(
    lines: Array, x: Array, width: int, shift: int, factor: float, periodic: bool, adjoint: bool
) -> None:
    """Apply one tap to whole rows in a single long loop, and then put the rows' ends right."""
    size = lines.size
    low, high = max(-shift, 0), size - max(shift, 0)
    if adjoint:
        _add(x[low + shift : high + shift], lines[low:high], factor)
    else:
        _add(lines[low:high], x[low + shift : high + shift], factor)
    for end in range(0 if shift < 0 else width - shift, -shift if shift < 0 else width):
        way = _within(end + shift, width, periodic) - end
        for i in range(end, size, width):
            spilt = low <= i < high
            if adjoint:
                x[i + way] += factor * lines[i]
                if spilt:
                    x[i + shift] -= factor * lines[i]
            else:
                lines[i] += factor * (x[i + way] - x[i + shift] if spilt else x[i + way])


@helper(**TIGHT)
def _stencil(taps: Taps, x: Array, row: int, count: int, image: Array, adjoint: bool) -> None:
    """Set some rows of one plane of the image from x, or add their share of the adjoint to x."""
    (depth, height, width), offsets, factors, periodic = taps
    for component in range(0 if adjoint else len(image)):
        line = image[component]
        for i in range(count * width):
            line[i] = 0
    plane, first = divmod(row, height)
    for tap in range(len(factors)):
        z, done = _within(plane + offsets[tap, 1], depth, periodic), 0
        while done < count:
            y = first + done + offsets[tap, 2]
            rows = min(count - done, height - y) if 0 <= y < height else 1
            lines = image[offsets[tap, 0], done * width : (done + rows) * width]
            source = x[(z * height + _within(y, height, periodic)) * width :]
            _shifted(lines, source, width, offsets[tap, 3], factors[tap], periodic, adjoint)
            done += rows


@helper(**TIGHT)
def _rows_in_run(taps: Taps, scratch: Array, row: int, last: int) -> int:
    _, height, width = taps[0]
    return min(scratch.shape[2] // width, height - row % height, last - row)


@helper(**TIGHT)
def _move(new: Array, v: Array, z: Array, seen: Array, alpha: float) -> None:
    for i in range(new.size):
        new[i] = v[i] + alpha * (seen[i] - z[i])


@helper(**TIGHT)
def _blend(target: Array, factor: float, other: Array, other_factor: float) -> None:
    for i in range(other.size):
        target[i] = factor * target[i] + other_factor * other[i]


@helper(**TIGHT)
def _stretch(v: Array, z: Array, factor: float) -> None:
    for i in range(v.size):
        v[i] = z[i] + factor * (v[i] - z[i])


@compiled(**TIGHT)
def sweep(
    formula: Formula,
    taps: Taps,
    source: Array,
    points: tuple[Array, Array],
    splits: tuple[Array, Array],
    out: Array,
    numbers: Array,
    scratch: Array,
    row: int,
    last: int,
) -> None:
    """Take a term's old point v to a new one, and hand on a blend of that and its prox.

    The new point is ``v + α (A x − prox v)``, and its prox is z. For a step that is to grow by a
    factor, it then lies as much farther from z. The blend is ``p z + q new``. With taps, the source
    is x, and Aᵀ of the blend is added to ``out``. Without, the source is ``A x``, and ``out``
    becomes the blend.

    An empty array stands for none: for no new point, for an old split that must be computed, and
    for a new one that is not to be kept.
    """
    (old, new), (old_split, new_split), (step, growth, alpha, p, q) = points, splits, numbers
    width, voxels, stencil = taps[0][2], old.shape[1], len(taps[2]) > 0
    image, z, point = scratch[0], scratch[1], new if new.size else old
    while row < last:
        start, count = row * width, _rows_in_run(taps, scratch, row, last)
        stop = min(start + count * width, voxels)
        if new.size and stencil:
            _stencil(taps, source, row, count, image, False)
        for c in range(len(old_split)):
            _copy(z[c, : stop - start], old_split[c, start:stop])
        if not old_split.size:
            prox_run(formula, step, old, start, z, start, stop - start)
        for c in range(len(new)):
            seen = image[c] if stencil else source[c * voxels + start :]
            _move(new[c, start:stop], old[c, start:stop], z[c], seen, alpha)
        if new.size:
            prox_run(formula, step, new, start, z, start, stop - start)
        for c in range(len(point)):
            v, blend = point[c, start:stop], z[c]
            if new_split.size:
                _copy(new_split[c, start:stop], blend)
            if growth != 1:
                _stretch(v, blend, growth)
            _blend(blend, p, v, q)
            if not stencil:
                _copy(out[c * voxels + start : c * voxels + stop], blend)
        if stencil:
            _stencil(taps, out, row, count, z, True)
        row += count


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
    """Put the prox of ``count`` voxels from ``start`` on in ``out``, from its column ``at``."""
    z = scratch[0]
    for done in range(0, count, z.shape[1]):
        length = min(z.shape[1], count - done)
        prox_run(formula, step, v, at + done, z, start + done, length)
        for c in range(len(v)):
            _copy(out[c, at + done : at + done + length], z[c])


@compiled(**TIGHT)
def stencil_rows(
    taps: Taps, x: Array, out: Array, origin: int, scratch: Array, row: int, last: int
) -> None:
    """Put some rows of ``A x`` in ``out``, whose first column is the voxel ``origin``."""
    width, image = taps[0][2], scratch[0]
    while row < last:
        count = _rows_in_run(taps, scratch, row, last)
        _stencil(taps, x, row, count, image, False)
        for c in range(len(out)):
            _copy(out[c, row * width - origin : (row + count) * width - origin], image[c])
        row += count
