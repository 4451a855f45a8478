"""The interface that every PSF model has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite
from splitpsf.errors import InputError
from splitpsf.optics.grid import Grid

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def as_points(name: str, points: ArrayLike, ndim: int) -> Array:
    """Return ``points`` as an array whose last axis holds the coordinates."""
    array = finite(name, points)
    if array.shape[-1:] != (ndim,):
        raise InputError(f"{name} must have shape (..., {ndim}), not {array.shape}")
    return array


def half_maximum_width(coordinates: Array, profile: Array) -> float:
    """Return the width of a profile's highest peak at half its height, or NaN if it is cut off."""
    top = int(np.argmax(profile))
    low = np.flatnonzero(profile < profile[top] / 2)
    if profile[top] <= 0 or not (low < top).any() or not (low > top).any():
        return np.nan
    left, right = low[low < top][-1], low[low > top][0]
    start = np.interp(profile[top] / 2, profile[[left, left + 1]], coordinates[[left, left + 1]])
    end = np.interp(profile[top] / 2, profile[[right, right - 1]], coordinates[[right, right - 1]])
    return float(end - start)


class PSF(ABC):
    """A point spread function of offsets (z, y, x) in µm from the source.

    A source of ``photons`` adds ``photons × voxel volume × psf(x − position)`` to a voxel's mean.
    """

    ndim: int

    @abstractmethod
    def _at(self, points: Array) -> Array:
        """Return the values at an ``(n, ndim)`` array of points."""

    @abstractmethod
    def _on(self, axes: Sequence[Array]) -> Array:
        """Return the values on the tensor grid of one coordinate array an axis."""

    @abstractmethod
    def with_gradient(self, axes: Sequence[Array]) -> Array:
        """Sample many tensor grids at once, from one ``(grids, n)`` coordinate array an axis.

        The result has shape ``(grids, 1 + ndim, *lengths)``: the value, then each derivative.
        """

    @abstractmethod
    def stretched(self, factors: Array) -> Self:
        """Return this PSF made wider by a factor on each axis."""

    @property
    @abstractmethod
    def reach(self) -> Array:
        """For each axis, a distance from the origin that takes in the whole main lobe."""

    def __call__(self, points: ArrayLike) -> Array:
        """Evaluate at points of shape ``(..., ndim)``."""
        array = as_points("points", points, self.ndim)
        return self._at(array.reshape(-1, self.ndim)).reshape(array.shape[:-1])

    def render(self, grid: Grid, position: ArrayLike | None = None) -> Array:
        """Sample at voxel centres, with the source at ``position`` or else on voxel ``n // 2``."""
        if grid.ndim != self.ndim:
            raise InputError(f"grid has {grid.ndim} axes, but the PSF has {self.ndim}")
        return self._on(grid.axes(grid.center if position is None else position))

    def superpose(self, positions: Array, weights: Array, targets: Grid | Array) -> Array:
        """Return ``Σ weight × psf(target − position)`` on a grid, or at ``(n, ndim)`` points."""
        total = np.zeros(targets.shape if isinstance(targets, Grid) else len(targets))
        for position, weight in zip(positions, weights):
            one = (
                self.render(targets, position)
                if isinstance(targets, Grid)
                else self(targets - position)
            )
            total += weight * one
        return total

    def mode(self) -> Array:
        """Return the offset of the highest value."""
        return np.zeros(self.ndim)

    def fwhm(self) -> Array:
        """Return the full width at half maximum along each axis through the mode."""
        mode, widths = self.mode(), []
        # Dense near the mode, so that a core far narrower than the halo is still resolved.
        unit = np.sinh(np.linspace(-8, 8, 2001)) / np.sinh(8)
        for axis, reach in enumerate(self.reach + np.abs(mode)):
            line = [at + (unit * reach if i == axis else np.zeros(1)) for i, at in enumerate(mode)]
            widths.append(half_maximum_width(line[axis], self._on(line).ravel()))
        return np.array(widths)
