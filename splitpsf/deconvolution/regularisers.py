"""The regularisers that have a name, and their default weight."""

import math
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np
import pyproximal

from splitpsf._checks import Array, Shape, one_of, positive_number
from splitpsf.engine import Term
from splitpsf.errors import InputError
from splitpsf.operators import Differences
from splitpsf.optics import Grid

Regulariser = Callable[[Grid, float], Term | Iterable[Term]]

# Tuned on beads, balls and shells with peaks of 20 to 20,000 counts.
_TV_FACTOR, _L1_FACTOR = 0.15, 1.0


class _OpenL21(pyproximal.ProxOperator):
    """The L21 norm of periodic differences, but for those that wrap around.

    Leaving them free unties opposite edges, and keeps the operator diagonal for the FFT.
    """

    def __init__(self, shape: Shape, sigma: float) -> None:
        super().__init__(None, False)
        self.shape, self.sigma = (len(shape), *shape), sigma
        self.seams: list[tuple[int | slice, ...]] = [
            (axis, *[slice(None)] * axis, -1) for axis in range(len(shape))
        ]

    def _inner(self, x: Array) -> tuple[Array, Array]:
        inner = x.reshape(self.shape).copy()
        for seam in self.seams:
            inner[seam] = 0
        return inner, np.sqrt(np.einsum("i...,i...->...", inner, inner))

    def __call__(self, x: Array) -> float:
        return self.sigma * float(self._inner(x)[1].sum(dtype=float))

    def prox(self, x: Array, tau: float) -> Array:
        inner, lengths = self._inner(x)
        inner *= 1 - tau * self.sigma / np.maximum(lengths, tau * self.sigma)
        for seam in self.seams:
            inner[seam] = x.reshape(self.shape)[seam]
        return inner.reshape(x.shape)


def finest_axis(grid: Grid) -> int:
    """Return the axis of the shortest voxel side. A single plane's thickness does not count."""
    return min(range(grid.ndim), key=lambda a: (grid.shape[a] == 1, grid.voxel_size[a], -a))


def total_variation(grid: Grid, weight: float) -> Term:
    """Return ``weight × Σ ‖∇x‖``, isotropic in µm, with the finest voxel side as its unit.

    Its operator is periodic, as an FFT x-step needs, but opposite edges are not tied together.
    """
    spacing = np.divide(grid.voxel_size, grid.voxel_size[finest_axis(grid)])
    gradient = Differences(grid.shape, spacing=spacing, periodic=True, dtype=np.float32)
    return Term(_OpenL21(grid.shape, positive_number("weight", weight)), gradient)


def l1(_grid: Grid, weight: float) -> Term:
    """Return ``weight × Σ |x|``."""
    return Term(pyproximal.L1(weight))


_REGULARISERS: dict[str, Regulariser] = {"tv": total_variation, "l1": l1}


def noise_weight(regulariser: Regulariser, kernel: Array, width: float, count: float) -> float:
    """Return a weight in proportion to the noise of the deviance's gradient, ``‖kernel‖ / √count``.

    Total variation resists that noise summed over the PSF's ``width`` in voxels.
    """
    factor = _L1_FACTOR if regulariser is l1 else _TV_FACTOR * max(width, 3.0)
    return float(factor * np.linalg.norm(kernel) / math.sqrt(count))


def checked_regulariser(regulariser: str | Regulariser, executor: Executor | None) -> Regulariser:
    """Return the function that a name stands for, or the given one if it can run."""
    if not callable(regulariser):
        return _REGULARISERS[one_of("regulariser", regulariser, _REGULARISERS)]
    if isinstance(regulariser, pyproximal.ProxOperator):
        raise InputError(
            "regulariser must be a function (grid, weight) that returns a Term, not a functional"
        )
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(regulariser)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                "regulariser cannot be sent to other processes: define it at a module's top level"
            ) from error
    return regulariser
