"""The sum of many equal Gaussians at many points, to a guaranteed tolerance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, Shape, finite, one_of, per_axis, positive, positive_number
from splitpsf.errors import InputError
from splitpsf.operators.gauss.neighbours import (
    LOWEST_EXPONENT,
    ROUNDING,
    Sum,
    direct,
    direct_cost,
    neighbours,
    neighbours_cost,
    sampled_distances,
    spans,
)
from splitpsf.operators.gauss.taylor import lattice, lattice_cost, taylor, taylor_cost

__all__ = ["choose_method", "gauss_transform"]

_SCATTERED = {"direct": direct, "neighbours": neighbours, "taylor": taylor, "lattice": lattice}
# Points taken at a time, which bounds the working memory.
_BATCH = 2**20
# The tile of a target grid that one matrix product fills, by dimension.
_TILES = {1: (512,), 2: (512, 512), 3: (32, 64, 512)}
_TILE_SOURCES = 128
# Below this many nanoseconds, weighing up more methods takes longer than it can save.
_NEGLIGIBLE_COST = 2e6


def gauss_transform(
    sources: ArrayLike,
    weights: ArrayLike,
    targets: ArrayLike | tuple[ArrayLike, ...],
    *,
    sigma: ArrayLike,
    tol: float = 1e-6,
    method: str = "auto",
) -> Array:
    """Return ``Σᵢ weights[i] exp(−Σ_axes (t − sources[i])² / (2 sigma²))`` at each target ``t``.

    Parameters
    ----------
    sources
        The centres, of shape (N, d), in d = 1 to 3 dimensions.
    weights
        The N peak heights, of either sign.
    targets
        An array of shape (M, d), or a tuple of d coordinate vectors for their tensor grid.
    sigma
        The standard deviation: one number, or one for each axis.
    tol
        The error at every target is at most ``tol * sum(abs(weights))``. The truncation of
        each method is bounded by proof, and 5e-13 is set aside for rounding, so ``tol`` must
        be at least 1e-12.
    method
        - ``"auto"``: the one that `choose_method` expects to be fastest.
        - ``"direct"``: every pair, exact up to rounding. For few points.
        - ``"separable"``: a product of per-axis factors, exact up to rounding. For grids only.
        - ``"neighbours"``: the pairs within a cut-off. For narrow kernels.
        - ``"taylor"``: the improved fast Gauss transform. For wide kernels.
        - ``"lattice"``: quadrature on an intermediate lattice. For the widths in between.

    Returns
    -------
    numpy.ndarray
        Float64 sums of shape (M,), or of the grid's shape. Beyond this array and a float64
        copy of the inputs, the memory used does not grow with N or M.

    Examples
    --------
    >>> gauss_transform([[0.0], [2.0]], [1.0, 3.0], [[0.0], [1.0]], sigma=1.0).round(3)
    array([1.406, 2.426])
    """
    one_of("method", method, ["auto", "separable", *_SCATTERED])
    request = _checked(sources, weights, targets, sigma, tol)
    if method == "separable" and not isinstance(request.targets, tuple):
        raise InputError(
            "method 'separable' needs a grid: give targets as a tuple of coordinate vectors, "
            "or use method 'auto'"
        )
    result = np.zeros(request.shape)
    if not result.size or not request.weights.any():
        return result
    if method == "auto":
        method = _cheapest(request)
    if method == "separable":
        _add_separable(request, result)
    else:
        for span, problem in request.batches():
            result.reshape(-1)[span] += _SCATTERED[method](problem)
    return np.ldexp(result, request.weight_exponent, out=result)


def choose_method(
    sources: ArrayLike,
    weights: ArrayLike,
    targets: ArrayLike | tuple[ArrayLike, ...],
    *,
    sigma: ArrayLike,
    tol: float = 1e-6,
) -> str:
    """Return the method that `gauss_transform` takes by default for the same arguments.

    Each method's operations are counted from the data (near pairs in a fixed sample, occupied
    cells, series lengths) and priced in nanoseconds measured on one core of an AMD EPYC with
    AVX-512 and OpenBLAS. Nothing is timed at run time, so the choice is reproducible.
    """
    return _cheapest(_checked(sources, weights, targets, sigma, tol))


@dataclass(frozen=True)
class _Request:
    """Checked arguments. They are rescaled by powers of two, which is exact, on their way out."""

    sources: Array
    weights: Array
    targets: Array | tuple[Array, ...]
    shape: Shape
    sigma: Array
    tol: float
    weight_exponent: int

    def batches(self) -> Iterator[tuple[slice, Sum]]:
        """Yield parts of the transform, each with its span of the flattened result.

        They interleave, so that the first one stands for all in the cost model.
        """
        mantissa, exponent = np.frexp(self.sigma)
        count = math.prod(self.shape)
        for into, source in product(_interleaved(count), _interleaved(self.weights.size)):
            if isinstance(self.targets, tuple):
                indices = np.unravel_index(np.arange(*into.indices(count)), self.shape)
                targets = np.array([axis[index] for axis, index in zip(self.targets, indices)])
            else:
                targets = self.targets[into].T
            yield (
                into,
                Sum(
                    np.ldexp(self.sources[source].T, -exponent[:, None], order="C"),
                    np.ldexp(self.weights[source], -self.weight_exponent),
                    np.ldexp(targets, -exponent[:, None], order="C"),
                    mantissa,
                    self.tol,
                ),
            )


def _interleaved(count: int) -> list[slice]:
    stride = math.ceil(count / _BATCH)
    return [slice(start, None, stride) for start in range(stride)]


def _largest(values: Array) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def _checked(
    sources: ArrayLike,
    weights: ArrayLike,
    targets: ArrayLike | tuple[ArrayLike, ...],
    sigma: ArrayLike,
    tol: float,
) -> _Request:
    sources, weights = finite("sources", sources), finite("weights", weights)
    if sources.ndim != 2 or not 1 <= sources.shape[1] <= 3:
        raise InputError(
            f"sources must have shape (N, d) with d from 1 to 3, not {sources.shape}: "
            "give one row a point, as x[:, None] does in one dimension"
        )
    count, ndim = sources.shape
    if weights.shape != (count,):
        raise InputError(f"weights must have shape ({count},), one a source, not {weights.shape}")
    sigma = per_axis("sigma", positive("sigma", sigma), ndim)
    tol = positive_number("tol", tol)
    if tol < 2 * ROUNDING:
        raise InputError(f"tol must be at least {2 * ROUNDING:g} to survive rounding, not {tol:g}")

    points: Array | tuple[Array, ...]
    if isinstance(targets, tuple):
        points = axes = tuple(finite("targets", axis) for axis in targets)
        if len(axes) != ndim or any(axis.ndim != 1 for axis in axes):
            raise InputError(
                f"targets as a tuple must hold {ndim} coordinate vectors, not arrays of shapes "
                f"{[axis.shape for axis in axes]}: give scattered points as an (M, {ndim}) array"
            )
        shape = tuple(axis.size for axis in axes)
    else:
        points = finite("targets", targets)
        if points.ndim != 2 or points.shape[1] != ndim:
            raise InputError(
                f"targets must have shape (M, {ndim}) like sources, not {points.shape}: "
                "give one row a point, or a tuple of coordinate vectors for a grid"
            )
        axes, shape = tuple(points.T), (len(points),)

    for first, second, width in zip(sources.T, axes, sigma.tolist()):
        # Differences, and squared distances in sigmas, must not overflow.
        if (farthest := max(_largest(first), _largest(second))) > min(1e150 * width, 1e307):
            raise InputError(
                f"sources and targets reach {farthest:g}, which overflows with sigma {width:g}: "
                "keep coordinates under 1e150 sigmas and under 1e307"
            )
    # The error bounds assume a tolerance well below the kernel's peak.
    truncation = min(tol, 0.1) - ROUNDING
    exponent = math.frexp(_largest(weights))[1]
    return _Request(sources, weights, points, shape, sigma, truncation, exponent)


def _cheapest(request: _Request) -> str:
    sources, targets = request.weights.size, math.prod(request.shape)
    if not sources or not targets:
        return "direct"
    costs = {}
    if isinstance(request.targets, tuple):
        costs["separable"] = _separable_cost(sources, request.shape)
        # No other method gets through its points faster than this.
        if costs["separable"] <= _NEGLIGIBLE_COST + 50 * (sources + targets):
            return "separable"
    repeats = len(_interleaved(sources)) * len(_interleaved(targets))
    problem = next(request.batches())[1]
    costs["direct"] = repeats * direct_cost(problem)
    if min(costs.values()) > _NEGLIGIBLE_COST:
        problem = _overlap(problem)
        if not problem.weights.size or not problem.targets.size:
            return "neighbours"
        costs["neighbours"] = repeats * neighbours_cost(problem, sampled_distances(problem))
        costs["taylor"] = repeats * taylor_cost(problem)
        costs["lattice"] = repeats * lattice_cost(problem)
    return min(costs, key=costs.__getitem__)


def _overlap(problem: Sum) -> Sum:
    """Drop the points out of reach of the other set's bounding box: they cost next to nothing."""
    sources, targets = (
        np.flatnonzero(problem.reaches(points, others.min(axis=1), others.max(axis=1)))
        for points, others in [
            (problem.sources, problem.targets),
            (problem.targets, problem.sources),
        ]
    )
    return problem.part(sources, targets)


def _add_separable(request: _Request, result: Array) -> None:
    """Add the exact sum on a grid to ``result``, as matrix products of per-axis factors."""
    tiles = list(product(*map(spans, result.shape, _TILES[result.ndim])))
    for span in spans(request.weights.size, _separable_step(result.shape)):
        weights = np.ldexp(request.weights[span], -request.weight_exponent)
        for tile in tiles:
            *leading, last = (
                _axis_factor(axis[part], centers, width)
                for axis, part, centers, width in zip(
                    request.targets, tile, request.sources[span].T, request.sigma
                )
            )
            rows = weights[None]
            for factor in leading:
                rows = np.einsum("in,jn->ijn", rows, factor).reshape(-1, weights.size)
            patch = result[tile]
            patch += (rows @ last.T).reshape(patch.shape)


def _axis_factor(coordinates: Array, centers: Array, sigma: float) -> Array:
    exponent = -0.5 * ((coordinates[:, None] - centers) / sigma) ** 2
    return np.exp(exponent.clip(LOWEST_EXPONENT, 0.0)) * (exponent > LOWEST_EXPONENT)


def _separable_step(shape: Shape) -> int:
    """Return how many sources to take at a time: more for a small grid, to spread overheads."""
    return max(_TILE_SOURCES, 2**16 // max(math.prod(shape[:-1]), shape[-1]))


def _separable_cost(sources: int, shape: Shape) -> float:
    """Return the expected nanoseconds of the separable product."""
    sides = [min(length, side) for length, side in zip(shape, _TILES[len(shape)])]
    tiles = math.prod(shape) / math.prod(sides)
    each = 5 * sum(sides) + 0.7 * math.prod(sides[:-1]) + 0.05 * math.prod(sides)
    return tiles * (3e4 + math.prod(sides) + sources * each)
