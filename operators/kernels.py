"""Gaussian kernels off the pixel grid. They have no mirror images at the edges."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, broadcast, finite, grid_shape, positive, positive_number
from splitpsf.errors import InputError
from splitpsf.operators.axis_products import AxisProduct
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.blur import kernel_sizes
from splitpsf.operators.separable import gaussian_factors, gaussian_sum


class GaussianKernels(ShapedOperator):
    """Map one weight a kernel to the sum of Gaussian densities sampled at voxel centres.

    Parameters
    ----------
    shape
        The image's shape, of 1 to 3 axes.
    centers
        The kernels' centres in voxels, of shape ``(kernels, axes)``.
    sigmas
        Standard deviations in voxels: one number, one an axis, or one row a kernel.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        centers: ArrayLike,
        sigmas: ArrayLike,
        *,
        dtype: DTypeLike = np.float64,
    ) -> None:
        image = grid_shape(shape)
        self.centers = finite("centers", centers)
        if self.centers.ndim != 2 or self.centers.shape[1] != len(image) or not self.centers.size:
            raise InputError(
                f"centers must have shape (kernels, {len(image)}), not {self.centers.shape}"
            )
        self.sigmas = broadcast("sigmas", positive("sigmas", sigmas), self.centers.shape)
        self._sum = gaussian_sum([np.arange(n) for n in image], self.centers, self.sigmas)
        super().__init__((len(self.centers),), image, dtype)

    def apply(self, x: Array) -> Array:
        return self._sum.expand(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._sum.project(y)


class AnalogDictionary(ShapedOperator):
    """Gaussian densities of several sizes on a lattice that need not be the pixel grid.

    The input has the shape ``(len(sigmas), *map(len, lattice))``.

    Parameters
    ----------
    shape
        The image's shape, of 1 to 3 axes.
    sigmas
        One tuple of per-axis standard deviations, in voxels, for each kernel size.
    lattice
        For each axis, the coordinates of the kernels' centres in voxels.
    scale
        A factor on every kernel, such as a bead's relative brightness.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        sigmas: Iterable[ArrayLike],
        lattice: Sequence[ArrayLike],
        *,
        scale: float = 1.0,
        dtype: DTypeLike = np.float64,
    ) -> None:
        image = grid_shape(shape)
        self.sigmas = kernel_sizes(sigmas, len(image))
        self.lattice = [finite("lattice", coordinates) for coordinates in lattice]
        if len(self.lattice) != len(image) or any(c.ndim != 1 or not c.size for c in self.lattice):
            raise InputError(f"lattice must hold one list of centres for each of {len(image)} axes")
        self.factors = [
            [gaussian_factors(np.arange(n), c, s) for n, c, s in zip(image, self.lattice, sigma)]
            for sigma in self.sigmas
        ]
        for rows in self.factors:
            rows[0] *= positive_number("scale", scale)
        self._expansions = [AxisProduct([row.T for row in rows]) for rows in self.factors]
        self._projections = [AxisProduct(rows) for rows in self.factors]
        super().__init__((len(self.sigmas), *map(len, self.lattice)), image, dtype)

    def apply(self, x: Array) -> Array:
        return reduce(np.add, (product(part) for product, part in zip(self._expansions, x)))

    def apply_adjoint(self, y: Array) -> Array:
        return np.stack([product(y) for product in self._projections])
