"""Gaussian PSFs, and convex combinations of them."""

import copy
import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, broadcast, finite, positive
from splitpsf.errors import InputError
from splitpsf.operators.gauss.transform import gauss_transform
from splitpsf.operators.separable import REACH, gaussian_sum
from splitpsf.optics.grid import Grid
from splitpsf.optics.psf import PSF

_CHUNK_VALUES = 1 << 20
_TRANSFORM_TOLERANCE = 1e-9


class GaussianMixture(PSF):
    """A convex combination of axis-aligned Gaussian densities.

    On a grid each kernel is cut at 7.5 widths, an error under 1e-12 of its peak.

    Parameters
    ----------
    weights
        One positive number a kernel. They are scaled to sum 1.
    centers, sigmas
        Offsets and standard deviations in µm, of shape ``(kernels, ndim)``.
    """

    def __init__(self, weights: ArrayLike, centers: ArrayLike, sigmas: ArrayLike) -> None:
        shares, self.centers = positive("weights", weights), finite("centers", centers).copy()
        if shares.ndim != 1 or not shares.size:
            raise InputError(f"weights must be a list of at least one number, not {shares.shape}")
        if self.centers.shape not in {(len(shares), ndim) for ndim in (1, 2, 3)}:
            raise InputError(
                f"centers must have shape ({len(shares)}, 1 to 3), not {self.centers.shape}"
            )
        self.weights = shares / shares.sum()
        self.sigmas = broadcast("sigmas", positive("sigmas", sigmas), self.centers.shape).copy()
        self.ndim = self.centers.shape[1]

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} kernels in {self.ndim}-D>"

    @property
    def reach(self) -> Array:
        return (np.abs(self.centers) + 4 * self.sigmas).max(axis=0)

    def stretched(self, factors: Array) -> Self:
        result = copy.copy(self)
        result.centers, result.sigmas = self.centers * factors, self.sigmas * factors
        return result

    def _heights(self, points: Array) -> Array:
        """Return each kernel's weighted value at each point."""
        squares = np.square((points[:, None] - self.centers) / self.sigmas).sum(axis=2)
        return np.exp(-0.5 * np.minimum(squares, 1200)) * self._peaks

    @property
    def _peaks(self) -> Array:
        return self.weights / (math.sqrt(2 * math.pi) * self.sigmas).prod(axis=1)

    def at_points(self, points: Array) -> Array:
        chunks = np.array_split(points, 1 + len(points) * len(self) // _CHUNK_VALUES)
        return np.concatenate([self._heights(chunk).sum(axis=1) for chunk in chunks])

    def on_axes(self, axes: Sequence[Array]) -> Array:
        return gaussian_sum(axes, self.centers, self.sigmas).expand(self.weights)

    def with_gradient(self, axes: Sequence[Array]) -> Array:
        grids, kernels, lengths = len(axes[0]), len(self), [each.shape[1] for each in axes]
        # One pass over all axes: for small windows, the number of calls is much of the cost.
        inverse = np.repeat(1 / self.sigmas, lengths, axis=1)
        scaled = np.repeat(self.centers, lengths, axis=1) - np.concatenate(axes, axis=1)[:, None]
        scaled *= inverse
        squares = np.square(scaled)
        values = np.exp(-0.5 * np.minimum(squares, REACH**2))
        values *= squares < REACH**2
        values[..., : lengths[0]] *= self._peaks[:, None]
        slopes = values * scaled * inverse
        *leading, last = (slice(end - n, end) for n, end in zip(lengths, accumulate(lengths)))

        def rows(derivative: int | None) -> Array:
            factors = [
                (slopes if axis == derivative else values)[..., span]
                for axis, span in enumerate(leading)
            ]
            if len(factors) == 2:
                factors = [np.einsum("gki,gkj->gkij", *factors).reshape(grids, kernels, -1)]
            return factors[0].swapaxes(1, 2) if factors else np.ones((1, kernels))

        result = np.empty((grids, 1 + self.ndim, math.prod(lengths[:-1]), lengths[-1]))
        plain = rows(None)
        np.matmul(plain, values[..., last], out=result[:, 0])
        np.matmul(plain, slopes[..., last], out=result[:, -1])
        for axis in range(self.ndim - 1):
            np.matmul(rows(axis), values[..., last], out=result[:, 1 + axis])
        return result.reshape(grids, 1 + self.ndim, *lengths)

    def superpose(self, positions: Array, weights: Array, targets: Grid | Array) -> Array:
        if isinstance(targets, Grid) and len(positions) <= 20 * len(self):
            return self._superpose_windows(positions, weights, targets)
        where = tuple(targets.axes()) if isinstance(targets, Grid) else targets
        parts = (
            gauss_transform(
                positions + center, weights * peak, where, sigma=sigma, tol=_TRANSFORM_TOLERANCE
            )
            for center, sigma, peak in zip(self.centers, self.sigmas, self._peaks)
        )
        return np.maximum(sum(parts), 0)

    def _superpose_windows(self, positions: Array, weights: Array, grid: Grid) -> Array:
        total = np.zeros(grid.shape)
        reach = (np.abs(self.centers) + REACH * self.sigmas).max(axis=0)
        for position, weight in zip(positions, weights):
            axes = grid.axes(position)
            box = tuple(slice(*np.searchsorted(x, [-far, far])) for x, far in zip(axes, reach))
            if total[box].size:
                total[box] += weight * self.on_axes([x[span] for x, span in zip(axes, box)])
        return total

    def mode(self) -> Array:
        # Mean shift climbs from the highest centres; each step cannot go downhill.
        points = self.centers[np.argsort(-self.at_points(self.centers), kind="stable")[:8]]
        precisions = self.sigmas**-2.0
        for _ in range(2000):
            heights = self._heights(points)
            moved = heights @ (precisions * self.centers) / (heights @ precisions)
            settled = np.abs(moved - points).max() < 1e-9 * self.sigmas.min()
            points = moved
            if settled:
                break
        return points[np.argmax(self.at_points(points))]


class Gaussian(GaussianMixture):
    """One Gaussian density at the origin, with a standard deviation in µm for each axis."""

    def __init__(self, sigma: ArrayLike) -> None:
        widths = np.atleast_1d(positive("sigma", sigma))
        if widths.ndim != 1 or not 1 <= widths.size <= 3:
            raise InputError(f"sigma must hold one width for each of 1 to 3 axes, not {widths}")
        super().__init__([1.0], np.zeros((1, widths.size)), widths)

    @property
    def sigma(self) -> Array:
        """The standard deviation on each axis."""
        return self.sigmas[0]

    def __repr__(self) -> str:
        return f"Gaussian({self.sigma.tolist()})"
