"""A blur whose kernel changes across the image (Denis et al. 2015)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, finite, grid_shape
from splitpsf.errors import InputError
from splitpsf.operators.base import ShapedOperator
from splitpsf.operators.convolution import Convolution


def hats(points: Array, knots: Array) -> Array:
    """Return the weights that interpolate linearly from the knots, one row a point."""
    index = np.interp(points, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(index[:, None] - np.arange(len(knots))), 0)


class VaryingConvolution(ShapedOperator):
    """Blur each source with a kernel that is interpolated between nodes: ``Σ hₙ ∗ (φₙ x)``.

    The φₙ are bilinear, and constant beyond the outermost nodes. They sum to 1, so a source keeps
    its light. The image is taken as zero outside.

    Parameters
    ----------
    shape
        The image's shape, of 2 or 3 axes.
    kernels
        Of shape ``(rows, columns, *kernel shape)``. A kernel's origin is its voxel ``n // 2``.
    nodes
        The y of each row and the x of each column, in voxels and ascending.
    """

    def __init__(
        self,
        shape: Iterable[int],
        kernels: ArrayLike,
        nodes: Sequence[ArrayLike],
        *,
        dtype: DTypeLike = np.float64,
    ) -> None:
        dims, samples = grid_shape(shape), finite("kernels", kernels)
        knots = [finite("nodes", each) for each in nodes]
        if len(dims) < 2 or samples.ndim != len(dims) + 2 or not samples.size:
            raise InputError(
                f"kernels has shape {samples.shape}, but needs rows, columns and the axes of an "
                f"image of 2 or 3 axes; this one has {len(dims)}"
            )
        if [k.shape for k in knots] != [(n,) for n in samples.shape[:2]] or any(
            (np.diff(each) <= 0).any() for each in knots
        ):
            raise InputError(
                f"nodes must be {len(samples)} ascending y and {samples.shape[1]} ascending x"
            )
        super().__init__(dims, dims, dtype)
        shares = [hats(np.arange(n), each).T for n, each in zip(dims[-2:], knots)]
        self._patches: list[tuple[Any, Array, Convolution]] = []
        for index in np.ndindex(samples.shape[:2]):
            down, across = (each[i] for each, i in zip(shares, index))
            if down.any() and across.any():
                box = tuple(map(_reached, (down, across), samples.shape[-2:]))
                share = np.outer(down[box[0]], across[box[1]]).astype(self.dtype)
                blur = Convolution((*dims[:-2], *share.shape), samples[index], dtype=dtype)
                self._patches.append(((..., *box), share, blur))

    def apply(self, x: Array) -> Array:
        image = np.zeros_like(x)
        for box, share, blur in self._patches:
            image[box] += blur.apply(share * x[box])
        return image

    def apply_adjoint(self, y: Array) -> Array:
        sources = np.zeros_like(y)
        for box, share, blur in self._patches:
            sources[box] += share * blur.apply_adjoint(y[box])
        return sources


def _reached(share: Array, taps: int) -> slice:
    """Return the pixels that the sources with a share in a node can light."""
    first, last = np.flatnonzero(share)[[0, -1]]
    return slice(max(first - taps // 2, 0), last + 1 + taps // 2)
