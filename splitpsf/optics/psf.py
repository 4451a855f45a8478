"""The interface that every PSF model has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.signal
from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite
from splitpsf.errors import InputError
from splitpsf.optics.grid import Grid

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_DIFFERENCE = 1e-5  # Of the reach: the step at which rounding and curvature err about alike.


def as_points(name: str, points: ArrayLike, ndim: int) -> Array:
    """Return ``points`` as an array whose last axis holds the coordinates."""
    array = finite(name, points)
    if array.shape[-1:] != (ndim,):
        raise InputError(f"{name} must have shape (..., {ndim}), not {array.shape}")
    return array


def peak_ends(coordinates: Array, profile: Array, top: int, share: float = 0.5) -> Array:
    """Return where a profile falls to a share of its value at ``top``, or NaN if it is cut off."""
    low, peak, last = profile < share * profile[top], np.array([top]), len(profile) - 1
    if profile[top] <= 0 or not (low[:top].any() and low[top:].any()):
        return np.full(2, np.nan)
    from_zero = profile[peak].astype(float), 0 * peak, 0 * peak + last
    ends = scipy.signal.peak_widths(profile, peak, 1 - share, from_zero)[2:]
    return np.interp(np.ravel(ends), np.arange(last + 1), coordinates)


def half_maximum_width(coordinates: Array, profile: Array) -> float:
    """Return the width of a profile's highest peak at half its height, or NaN if it is cut off."""
    return float(np.ptp(peak_ends(coordinates, profile, int(np.argmax(profile)))))


class PSF(ABC):
    """A point spread function of offsets (z, y, x) in µm from the source.

    A source of ``photons`` adds ``photons × voxel volume × psf(x − position)`` to a voxel's mean.
    A subclass sets ``ndim``, and defines `at_points` and `reach`; also `mode`, if its peak is not
    at the origin. The other methods follow from those, and may be replaced by faster ones.
    """

    ndim: int

    def __init_subclass__(cls) -> None:
        # Version 0.1 knew these two methods by other names.
        for old, new in ("_at", "at_points"), ("_on", "on_axes"):
            if old in vars(cls) and new not in vars(cls):
                setattr(cls, new, vars(cls)[old])

    @abstractmethod
    def at_points(self, points: Array) -> Array:
        """Return the values at an ``(n, ndim)`` array of points."""

    def on_axes(self, axes: Sequence[Array]) -> Array:
        """Return the values on the tensor grid of one coordinate array an axis."""
        return self(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))

    def with_gradient(self, axes: Sequence[Array]) -> Array:
        """Sample many tensor grids at once, from one ``(grids, n)`` coordinate array an axis.

        The result has shape ``(grids, 1 + ndim, *lengths)``: the value, then each derivative.
        """
        shifts = np.diag(_DIFFERENCE * np.asarray(self.reach))

        def sample(shift: Array) -> Array:
            return np.array([self.on_axes(list(map(np.add, grid, shift))) for grid in zip(*axes)])

        slopes = [(sample(shift) - sample(-shift)) / (2 * shift.sum()) for shift in shifts]
        return np.stack([sample(0 * shifts[0]), *slopes], axis=1)

    def stretched(self, factors: Array) -> Self:
        """Return this PSF made wider by a factor on each axis. Only ``fit_bead`` needs it."""
        raise InputError(f"{type(self).__name__} does not define stretched: give fit_widths=False")

    @property
    @abstractmethod
    def reach(self) -> Array:
        """For each axis, a distance from the origin that takes in the whole main lobe."""

    def __call__(self, points: ArrayLike) -> Array:
        """Evaluate at points of shape ``(..., ndim)``."""
        array = as_points("points", points, self.ndim)
        return self.at_points(array.reshape(-1, self.ndim)).reshape(array.shape[:-1])

    def render(self, grid: Grid, position: ArrayLike | None = None) -> Array:
        """Sample at voxel centres, with the source at ``position`` or else on voxel ``n // 2``."""
        if grid.ndim != self.ndim:
            raise InputError(f"grid has {grid.ndim} axes, but the PSF has {self.ndim}")
        return self.on_axes(grid.axes(grid.center if position is None else position))

    def superpose(self, positions: Array, weights: Array, targets: Grid | Array) -> Array:
        """Return ``Σ weight × psf(target − position)`` on a grid, or at ``(n, ndim)`` points."""
        total = np.zeros(targets.shape if isinstance(targets, Grid) else len(targets))
        for position, weight in zip(positions, weights):
            if isinstance(targets, Grid):
                total += weight * self.render(targets, position)
            else:
                total += weight * self(targets - position)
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
            widths.append(half_maximum_width(line[axis], self.on_axes(line).ravel()))
        return np.array(widths)
