"""Gauss transforms that expand the kernel into products of a source and a target factor.

Both expansions come with a bound on the error of every kernel value. Lengths are in sigmas.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from splitpsf._checks import Array
from splitpsf.operators.gauss.neighbours import Sum, boxes, occupied_cells, spans

_CACHED_VALUES = 2**17
_CLUSTER_RADII = (0.25, 0.5, 1.0, 2.0)
_BLOCK_SIDES = (4, 7, 10, 15)
# The nodes along one side of a lattice, by dimension. They bound memory in 3-D, and the
# rounding of coordinates in 1-D and 2-D.
_LATTICE_SIDES = {1: 512, 2: 512, 3: 192}


def taylor(problem: Sum) -> Array:
    """Return the improved fast Gauss transform (Yang et al. 2003; Raykar et al. 2005).

    With a source ``s`` and a target ``t`` measured from the centre of the source's cluster,
    the kernel is ``exp(−s²/2) exp(−t²/2) exp(s·t)``. The last factor's Taylor series is cut at
    the order that the cluster's radius needs, and targets beyond the cut-off are skipped.
    """
    radius = _taylor_plan(problem)[1]
    result = np.zeros(problem.targets.shape[1])
    for members, near in boxes(
        problem,
        problem.sources,
        problem.targets,
        lambda extent, _: math.hypot(*extent) <= 2 * radius,
    ):
        result[near] += _cluster_sum(problem.part(members, near))
    return result


def taylor_order(radius: float, tol: float) -> int:
    """Return how many degrees keep the error under ``tol`` for sources within ``radius``.

    Lagrange's remainder after the degrees below ``p`` is at most
    ``(ab)^p / p! × exp(−(a − b)²/2)`` for ``|s| = a`` and ``|t| = b``. Over ``b`` it peaks at
    ``(a + √(a² + 4p)) / 2``, and that peak grows with ``a``.
    """
    order = 1
    while radius > 0:
        worst = (radius + math.sqrt(radius**2 + 4 * order)) / 2
        power = order * (math.log(radius) + math.log(worst))
        if power - math.lgamma(order + 1) - (worst - radius) ** 2 / 2 <= math.log(tol):
            break
        order += 1
    return order


def _cluster_sum(cluster: Sum) -> Array:
    """Return the transform by one Taylor series about the centre of the sources."""
    center = (cluster.sources.min(axis=1) + cluster.sources.max(axis=1)) / 2
    sources = cluster.scaled(cluster.sources, center)
    targets = cluster.scaled(cluster.targets, center)
    order = taylor_order(math.sqrt((sources**2).sum(axis=0).max()), cluster.tol)
    factorials = _monomial_table(len(center), order)[1]
    step = max(256, _CACHED_VALUES // factorials.size)
    moments = sum(
        _damped_monomials(sources[:, span], order) @ cluster.weights[span]
        for span in spans(sources.shape[1], step)
    )
    return np.concatenate(
        [
            (moments / factorials) @ _damped_monomials(targets[:, span], order)
            for span in spans(targets.shape[1], step)
        ]
    )


@cache
def _monomial_table(ndim: int, order: int) -> tuple[list[tuple[int, slice, slice]], Array]:
    """Return the steps that build the monomials of degree under ``order``, and their α!.

    A step (axis, old, new) multiplies the monomials ``old`` by a coordinate to give ``new``.
    """
    powers, heads, steps = [(0,) * ndim], [0] * ndim, []
    for _ in range(1, order):
        end = len(powers)
        for axis in range(ndim):
            old, heads[axis] = slice(heads[axis], end), len(powers)
            powers += [(*p[:axis], p[axis] + 1, *p[axis + 1 :]) for p in powers[old]]
            steps.append((axis, old, slice(heads[axis], len(powers))))
    return steps, np.array([float(math.prod(map(math.factorial, p))) for p in powers])


def _damped_monomials(points: Array, order: int) -> Array:
    """Return ``x^α exp(−x²/2)``, a row for each monomial and a column for each point."""
    steps, factorials = _monomial_table(len(points), order)
    values = np.empty((factorials.size, points.shape[1]))
    values[0] = np.exp(-0.5 * np.einsum("an,an->n", points, points))
    for axis, old, new in steps:
        np.multiply(values[old], points[axis], out=values[new])
    return values


def _taylor_plan(problem: Sum) -> tuple[float, float]:
    """Return the expected nanoseconds at the best cluster radius, and that radius."""
    ndim, sources = problem.sources.shape
    extent, target_extent = problem.extent(problem.sources), problem.extent(problem.targets)
    plans = []
    for radius in _CLUSTER_RADII:
        sides = extent.copy()
        if sides.max() > 4 * radius:
            sides /= 2.0 ** np.ceil(np.log2(np.maximum(sides / (4 * radius), 1)))
        while math.hypot(*sides) > 2 * radius:
            sides[sides.argmax()] /= 2
        cell = np.maximum(1.001 * sides, 1e-3) * problem.sigma
        clusters = occupied_cells(problem.sources, cell)
        order = taylor_order(math.hypot(*sides) / 2, problem.tol)
        reach = sides + 2 * problem.cutoff
        share = float(np.prod(reach / np.maximum(target_extent, reach)))
        visits = sources + problem.targets.shape[1] * max(1, clusters * share)
        terms = math.comb(order - 1 + ndim, ndim)
        cost = clusters * (1e5 + 3e3 * ndim * order) + visits * (25 * ndim + 0.9 * terms)
        plans.append((cost, radius))
    return min(plans)


def taylor_cost(problem: Sum) -> float:
    """Return the expected nanoseconds of `taylor`."""
    return 2e5 + 50 * problem.sources.size + _taylor_plan(problem)[0]


def lattice(problem: Sum) -> Array:
    """Return the transform by spreading the sources onto a lattice and reading it at the targets.

    On each axis, ``exp(−(t − s)²/2) = √(2/π) ∫ exp(−(t − u)²) exp(−(u − s)²) du``, and the
    trapezoid rule turns the integral into a short sum over nodes ``u``. All its terms are
    positive, so nothing cancels, and a block of points is handled by one matrix product.
    """
    ndim = len(problem.sigma)
    spacing, reach = lattice_rule(ndim, problem.tol)
    widest = _LATTICE_SIDES[ndim] * spacing
    result = np.zeros(problem.targets.shape[1])
    for members, near in boxes(
        problem, problem.targets, problem.sources, lambda extent, _: extent.max() <= widest
    ):
        result[members] = _lattice_sum(problem.part(near, members), spacing, reach / spacing)
    return result


def lattice_rule(ndim: int, tol: float) -> tuple[float, float]:
    """Return the node spacing ``h``, and the distance ``r`` within which a point needs nodes.

    By Poisson summation the infinite rule errs by at most ``2q / (1 − q)``, where
    ``q = exp(−π² / 2h²)``. The nodes beyond ``r`` on either side of either point add up to at
    most ``4h √(2/π) exp(−r²) / (1 − exp(−2rh))``. If these two come to ``e`` on each axis,
    the product over the axes errs by at most ``(1 + e)^ndim − 1``.
    """
    half = math.expm1(math.log1p(tol) / ndim) / 2
    spacing = math.pi / math.sqrt(2 * math.log1p(2 / half))
    least = math.sqrt(-math.log(half))
    tails = 4 * spacing * math.sqrt(2 / math.pi) / -math.expm1(-2 * least * spacing)
    return spacing, max(least, math.sqrt(math.log(tails / half)))


def _lattice_sum(piece: Sum, spacing: float, reach: float) -> Array:
    """Return the transform on one lattice. Positions and ``reach`` count nodes."""
    origin = np.minimum(piece.sources.min(axis=1), piece.targets.min(axis=1))
    sources = piece.scaled(piece.sources, origin) / spacing + reach
    targets = piece.scaled(piece.targets, origin) / spacing + reach
    last = np.maximum(sources.max(axis=1), targets.max(axis=1)) + reach
    field = np.zeros(last.astype(int) + 1)

    for members, window, factors in _blocks(sources, spacing, reach):
        rows = piece.weights[members][None]
        for factor in factors[:-1]:
            rows = np.einsum("in,jn->ijn", rows, factor).reshape(-1, members.size)
        patch = field[window]
        patch += (rows @ factors[-1].T).reshape(patch.shape)

    result = np.empty(targets.shape[1])
    for members, window, factors in _blocks(targets, spacing, reach):
        rows = field[window].reshape(-1, len(factors[-1])) @ factors[-1]
        for factor in factors[-2::-1]:
            rows = np.einsum("ijn,jn->in", rows.reshape(-1, *factor.shape), factor)
        result[members] = rows[0]
    return result * (spacing * math.sqrt(2 / math.pi)) ** len(origin)


def _blocks(
    points: Array, spacing: float, reach: float
) -> Iterator[tuple[Array, tuple[slice, ...], list[Array]]]:
    """Yield blocks of nearby points: indices, the nodes they reach, and a factor for each axis."""
    side = _block_plan(points, 1.0, reach)[1]
    cells = ((points - points.min(axis=1)[:, None]) / side).astype(np.intp)
    keys = np.ravel_multi_index(tuple(cells), tuple(cells.max(axis=1) + 1))
    order = np.argsort(keys)
    points = points.take(order, axis=1)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    firsts = np.ceil(np.minimum.reduceat(points, starts, axis=1) - reach).astype(int)
    ends = np.floor(np.maximum.reduceat(points, starts, axis=1) + reach).astype(int) + 1
    nodes = np.arange(float(ends.max()))[:, None]
    step = max(64, int(_CACHED_VALUES / 2 / (side + 2 * reach) ** max(1, len(points) - 1)))
    for start, stop, first, end in zip(starts, [*starts[1:], order.size], firsts.T, ends.T):
        window = tuple(map(slice, first.tolist(), end.tolist()))
        for begin in range(start, stop, step):
            span = slice(begin, min(begin + step, stop))
            factors = [nodes[near] - along[span] for near, along in zip(window, points)]
            for factor in factors:
                factor *= factor
                factor *= -(spacing**2)
                np.exp(factor, out=factor)
            yield order[span], window, factors


def _block_plan(points: Array, node: float | Array, reach: float) -> tuple[float, int]:
    """Return the expected nanoseconds at the best block side, and that side in nodes."""
    ndim, count = points.shape
    extent = np.ptp(points, axis=1) / node
    plans = []
    for side in _BLOCK_SIDES:
        widths = np.minimum(extent, side) + 2 * reach
        volume = widths.prod()
        point = 80 + 4 * widths.sum() + 0.5 * volume / widths[-1] + 0.075 * volume
        block = 1e4 * ndim + 2.5 * volume
        plans.append((float(count * point + occupied_cells(points, side * node) * block), side))
    return min(plans)


def lattice_cost(problem: Sum) -> float:
    """Return the expected nanoseconds of `lattice`."""
    ndim = len(problem.sigma)
    spacing, reach = lattice_rule(ndim, problem.tol)
    node = spacing * problem.sigma
    lattices = occupied_cells(problem.targets, _LATTICE_SIDES[ndim] * node)
    return 5e5 * lattices + sum(
        _block_plan(points, node, reach / spacing)[0]
        for points in (problem.sources, problem.targets)
    )
