"""Gauss transforms that visit pairs of points: all pairs, or only the near ones."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from splitpsf._checks import Array

# The part of every tolerance that is set aside for floating-point rounding.
ROUNDING = 5e-13
# The exponential and BLAS slow down severalfold near underflow.
LOWEST_EXPONENT = -200.0

_UNDERFLOW_DISTANCE = 36.0
_CACHED_PAIRS = 2**16
_BLOCK_PAIRS = 2**17
_SAMPLED_TARGETS = 48
_SAMPLED_SOURCES = 4096


@dataclass(frozen=True)
class Sum:
    """A Gauss transform to evaluate. Points are columns: arrays of shape (axes, count).

    Coordinates are not divided by ``sigma`` until a nearby origin has been subtracted, so
    that a large offset costs no accuracy. Every method keeps the error of each kernel value
    under ``tol``, which bounds the error of the sum by ``tol * sum(abs(weights))``.
    """

    sources: Array
    weights: Array
    targets: Array
    sigma: Array
    tol: float

    @property
    def cutoff(self) -> float:
        """The distance, in sigmas, at which the kernel falls to the tolerance."""
        return math.sqrt(-2 * math.log(self.tol))

    def part(self, sources: Array, targets: Array) -> "Sum":
        """Return the transform between the sources and targets with these indices."""
        return Sum(
            self.sources.take(sources, axis=1),
            self.weights[sources],
            self.targets.take(targets, axis=1),
            self.sigma,
            self.tol,
        )

    def scaled(self, points: Array, origin: Array) -> Array:
        """Return ``points`` in sigmas from ``origin``."""
        return (points - origin[:, None]) / self.sigma[:, None]

    def extent(self, points: Array) -> Array:
        """Return the sides of the bounding box of ``points``, in sigmas."""
        return np.ptp(points, axis=1) / self.sigma

    def reaches(self, points: Array, low: Array, high: Array) -> Array:
        """Return which ``points`` lie within the cut-off of the box from ``low`` to ``high``."""
        gap = points - np.minimum(np.maximum(points, low[:, None]), high[:, None])
        gap /= self.sigma[:, None]
        return np.einsum("an,an->n", gap, gap) <= self.cutoff**2


def spans(length: int, step: int) -> list[slice]:
    """Return slices of at most ``step`` items that cover ``length`` items."""
    return [slice(start, start + step) for start in range(0, length, step)]


def boxes(
    problem: Sum, points: Array, others: Array, is_small: Callable[[Array, int], bool]
) -> Iterator[tuple[Array, Array]]:
    """Yield the indices of compact groups of ``points``, and of the ``others`` that reach each.

    A group's bounding box is halved until ``is_small(its sides in sigmas, its pairs)``.
    Every pair within the cut-off is in exactly one group, and no point is in two.
    """
    pending = [(np.arange(points.shape[1]), np.arange(others.shape[1]))]
    while pending:
        members, near = pending.pop()
        group = points.take(members, axis=1)
        low, high = group.min(axis=1), group.max(axis=1)
        extent = (high - low) / problem.sigma
        if not extent.any() or is_small(extent, members.size * near.size):
            near = near[problem.reaches(others.take(near, axis=1), low, high)]
            if near.size:
                yield members, near
            continue
        axis = extent.argmax()
        # Between adjacent floats the middle may round up, which would leave one half empty.
        middle = min((low[axis] + high[axis]) / 2, math.nextafter(high[axis], -math.inf))
        below = group[axis] <= middle
        along = others[axis].take(near)
        reach = problem.cutoff * problem.sigma[axis]
        halves = [
            (members.compress(below), near.compress(along <= middle + reach)),
            (members.compress(~below), near.compress(along >= middle - reach)),
        ]
        # Taking the smaller half first keeps the stack logarithmic.
        halves.sort(key=lambda half: -half[0].size)
        pending += [half for half in halves if half[1].size]


def direct(problem: Sum, rounding: float = ROUNDING) -> Array:
    """Return the sum over all pairs, each kernel value being right to within ``rounding``."""
    sources, targets = problem.sources, problem.targets
    low = np.minimum(sources.min(axis=1), targets.min(axis=1))
    high = np.maximum(sources.max(axis=1), targets.max(axis=1))
    diameter = math.hypot(*(high - low) / problem.sigma)
    # One matrix product gives all t·s − t²/2 − s²/2, but its terms, of up to diameter² / 2
    # together, cancel. Where that would show, take the differences first.
    by_product = diameter <= math.sqrt(rounding / (4 * math.ulp(1.0)))
    if by_product:
        center = (low + high) / 2
        left = _lifted(problem.scaled(targets, center), square_row=-1).T
        right = _lifted(problem.scaled(sources, center), square_row=-2).T
    else:
        left, right = np.ascontiguousarray(targets.T), np.ascontiguousarray(sources.T)

    result = np.zeros(len(left))
    width = min(len(right), max(2048, _CACHED_PAIRS // len(left)))
    height = min(len(left), _CACHED_PAIRS // width)
    buffer = np.empty(width * height)
    for columns in spans(len(right), width):
        for rows in spans(len(left), height):
            first, second = left[rows], right[columns]
            kernel = buffer[: len(first) * len(second)].reshape(len(first), len(second))
            if by_product:
                np.matmul(first, second.T, out=kernel)
            else:
                cdist(first, second, "sqeuclidean", w=0.5 / problem.sigma**2, out=kernel)
                np.negative(kernel, out=kernel)
            if diameter > _UNDERFLOW_DISTANCE:
                kernel.clip(LOWEST_EXPONENT, 0.0, out=kernel)
            result[rows] += np.exp(kernel, out=kernel) @ problem.weights[columns]
    # What the clipped exponents alone add up to is zero.
    result[abs(result) <= 2 * math.exp(LOWEST_EXPONENT) * abs(problem.weights).sum()] = 0
    return result


def _lifted(points: Array, square_row: int) -> Array:
    """Return ``points`` with two more rows: one of ones, and one of minus half their squares."""
    lifted = np.ones((len(points) + 2, points.shape[1]))
    lifted[:-2] = points
    lifted[square_row] = -0.5 * np.einsum("an,an->n", points, points)
    return lifted


def neighbours(problem: Sum) -> Array:
    """Return the sum over the pairs within the cut-off, a dense block of targets at a time."""

    def is_small(extent: Array, pairs: int) -> bool:
        # Halving a box much narrower than the cut-off sheds hardly any source.
        return pairs <= _BLOCK_PAIRS or extent.max() <= problem.cutoff / 4

    result = np.zeros(problem.targets.shape[1])
    for members, near in boxes(problem, problem.targets, problem.sources, is_small):
        # A pair is either left out or rounded, so each may use the whole tolerance.
        result[members] = direct(problem.part(near, members), rounding=problem.tol)
    return result


def sampled_distances(problem: Sum) -> Array:
    """Return the distances, in sigmas, of a fixed sample of the source-target pairs."""
    # A stride could fall in step with a lattice of points; a fixed random draw does not.
    generator = np.random.default_rng(0)
    targets, sources = (
        points[:, generator.choice(points.shape[1], min(size, points.shape[1]), replace=False)].T
        for points, size in [
            (problem.targets, _SAMPLED_TARGETS),
            (problem.sources, _SAMPLED_SOURCES),
        ]
    )
    return np.sqrt(cdist(targets, sources, "sqeuclidean", w=problem.sigma**-2).ravel())


def occupied_cells(points: Array, side: float | Array) -> int:
    """Return about how many cells of a lattice with this ``side`` hold a point."""
    cells = points - points.min(axis=1)[:, None]
    cells *= 1 / np.reshape(side, (-1, 1))
    np.floor(cells, out=cells)
    shape = cells.max(axis=1) + 1
    if math.prod(shape.tolist()) <= 32 * cells.shape[1]:
        taken = np.zeros(int(shape.prod()), dtype=bool)
        taken[(np.cumprod([1, *shape[:-1]]) @ cells).astype(np.intp)] = True
        return int(np.count_nonzero(taken))
    # Incommensurate factors give each cell its own number, however many cells there are.
    keys = np.sort(np.array([1, 1 / math.pi, 1 / math.e])[: len(cells)] @ cells)
    return 1 + int(np.count_nonzero(keys[1:] != keys[:-1]))


def direct_cost(problem: Sum) -> float:
    """Return the expected nanoseconds of `direct`."""
    points = np.hstack([problem.sources, problem.targets])
    by_product = math.hypot(*problem.extent(points)) <= math.sqrt(ROUNDING / (4 * math.ulp(1.0)))
    pairs = problem.weights.size * problem.targets.shape[1]
    return 3e4 + 10 * points.shape[1] + pairs * (1.6 if by_product else 3.7)


def neighbours_cost(problem: Sum, distances: Array) -> float:
    """Return the expected nanoseconds of `neighbours`, given `sampled_distances`."""
    sources, targets = problem.weights.size, problem.targets.shape[1]
    # A block pairs each of its targets with every source that reaches any of them.
    near = sources * targets * float(np.mean(distances <= 1.15 * problem.cutoff))
    # Blocks are not made smaller than the cache, however few of their pairs are near.
    block = math.sqrt(_CACHED_PAIRS * sources * targets)
    root = 1 / len(problem.sigma)
    pairs = min((near**root + block**root) ** (1 / root), sources * targets)
    return 1e5 + 200 * (sources + targets) * len(problem.sigma) + 2.2 * pairs
