"""Total variation on a canvas, for a regulariser of one's own."""

import numpy as np
import pyproximal

from splitpsf._checks import Array, Shape, positive_number
from splitpsf.deconvolution.pilot import spacing_of
from splitpsf.engine import Term
from splitpsf.operators import Differences
from splitpsf.optics import Grid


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


def total_variation(grid: Grid, weight: float) -> Term:
    """Return ``weight × Σ ‖∇x‖``, isotropic in µm, with the finest voxel side as its unit.

    Its operator is periodic, as an FFT x-step needs, but opposite edges are not tied together.
    """
    gradient = Differences(grid.shape, spacing=spacing_of(grid), periodic=True, dtype=np.float32)
    return Term(_OpenL21(grid.shape, positive_number("weight", weight)), gradient)
