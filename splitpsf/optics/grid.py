"""A regular grid of voxels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, Shape, finite, grid_shape, per_axis, positive


@dataclass(frozen=True, init=False)
class Grid:
    """A shape, and a voxel size in µm. The centre of voxel ``i`` lies at ``i × voxel size``."""

    shape: Shape
    voxel_size: tuple[float, ...]

    def __init__(self, shape: int | Iterable[int], voxel_size: ArrayLike) -> None:
        object.__setattr__(self, "shape", grid_shape(shape))
        sizes = per_axis("voxel_size", positive("voxel_size", voxel_size), self.ndim)
        object.__setattr__(self, "voxel_size", tuple(sizes.tolist()))

    @classmethod
    def within(cls, window: ArrayLike, voxel_size: ArrayLike) -> Self:
        """Return the largest centred grid of odd lengths between each axis's two offsets."""
        half = np.abs(finite("window", window)).min(axis=1) / positive("voxel_size", voxel_size)
        return cls((2 * np.floor(half + 0.5).astype(int) + 1).tolist(), voxel_size)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def voxel_volume(self) -> float:
        """The product of a voxel's sides."""
        return math.prod(self.voxel_size)

    @property
    def center(self) -> Array:
        """The position of voxel ``n // 2``."""
        return np.array(self.shape) // 2 * np.array(self.voxel_size)

    def axes(self, origin: ArrayLike = 0.0) -> list[Array]:
        """Return the coordinates of the voxels along each axis, measured from ``origin``."""
        start = per_axis("position", finite("position", origin), self.ndim)
        return [np.arange(n) * size - at for n, size, at in zip(self.shape, self.voxel_size, start)]
