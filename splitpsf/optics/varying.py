"""A Gaussian mixture whose weights change across the field of view."""

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, broadcast, finite, non_negative, per_axis, positive
from splitpsf.errors import InputError
from splitpsf.operators.varying import hats
from splitpsf.optics.grid import Grid
from splitpsf.optics.mixture import GaussianMixture

_SLACK = 0.01  # Of the field: files round their pixel sizes, and binning drops a last pixel.


def node_shares(places: Array, nodes: tuple[Array, ...]) -> Array:
    """Return each node's share in each place (y, x), one row a place."""
    down, across = (hats(x, knots) for x, knots in zip(places.T, nodes))
    return (down[:, :, None] * across[:, None]).reshape(len(places), len(nodes[0]) * len(nodes[1]))


class VaryingMixture(GaussianMixture):
    """Shared kernels, with weights that are interpolated bilinearly between a grid of nodes.

    As a `GaussianMixture` it is the PSF of the field's centre. Whatever knows where a source lies
    uses the PSF of that place.

    Parameters
    ----------
    weights
        Of shape ``(rows, columns, kernels)``, not negative. Each node's are scaled to sum 1.
    centers, sigmas
        As for `GaussianMixture`, of 2 or 3 axes.
    extent
        The field's height and width in µm. The nodes are evenly spaced from 0 to there.
    """

    def __init__(
        self, weights: ArrayLike, centers: ArrayLike, sigmas: ArrayLike, extent: ArrayLike
    ) -> None:
        table, self.all_centers = (
            non_negative("weights", weights),
            finite("centers", centers).copy(),
        )
        if table.ndim != 3 or not table.size or not table.any(axis=2).all():
            raise InputError("weights must have rows, columns and kernels, and light at each node")
        if self.all_centers.shape not in {(table.shape[2], ndim) for ndim in (2, 3)}:
            raise InputError(f"centers must have shape ({table.shape[2]}, 2 or 3)")
        shape = self.all_centers.shape
        self.all_sigmas = broadcast("sigmas", positive("sigmas", sigmas), shape).copy()
        self.node_weights = table / table.sum(axis=2, keepdims=True)
        self.extent, self.origin = per_axis("extent", positive("extent", extent), 2), np.zeros(2)
        self._placed = False
        middle = self.at(self.extent / 2)
        super().__init__(middle.weights, middle.centers, middle.sigmas)

    @property
    def nodes(self) -> tuple[Array, ...]:
        """The y of each row of nodes and the x of each column, from the image's first pixel."""
        each = zip(self.extent, self.node_weights.shape, self.origin)
        return tuple(np.linspace(0, length, count) - start for length, count, start in each)

    def at(self, place: ArrayLike) -> GaussianMixture:
        """Return the PSF at (y, x), in µm from the image's first pixel."""
        return self.mean_over(per_axis("place", finite("place", place), 2)[None], np.ones(1))

    def mean_over(self, places: Array, photons: Array) -> GaussianMixture:
        """Return the mean PSF of sources at these places."""
        table = self.node_weights.reshape(-1, len(self.all_centers))
        weights = photons @ node_shares(places, self.nodes) @ table
        kept = weights > 0
        return GaussianMixture(weights[kept], self.all_centers[kept], self.all_sigmas[kept])

    def at_nodes(self) -> list[GaussianMixture]:
        """Return the nodes' PSFs, row by row."""
        return [self.at((y, x)) for y in self.nodes[0] for x in self.nodes[1]]

    def seen_from(self, origin: ArrayLike) -> Self:
        """Return the model for an image whose first pixel lies at (y, x) in the field, in µm."""
        moved = copy.copy(self)
        moved.origin, moved._placed = per_axis("origin", finite("origin", origin), 2), True
        return moved

    def check_covers(self, grid: Grid) -> None:
        """Refuse an image whose place in the field is unknown, or is outside it."""
        size = np.multiply(grid.shape, grid.voxel_size)[-2:]
        slack = _SLACK * self.extent + grid.voxel_size[-2:]
        image, field = (" × ".join(f"{x:.4g}" for x in each) for each in (size, self.extent))
        if not self._placed and (np.abs(size - self.extent) > slack).any():
            raise InputError(
                f"the PSF varies across a field of {field} µm, but the image is {image} µm: give "
                "--field-origin Y X (in Python, psf.seen_from), the place of its first pixel in "
                "that field in µm"
            )
        if (self.origin < -slack).any() or (self.origin + size > self.extent + slack).any():
            raise InputError(
                f"an image of {image} µm that starts at {self.origin[0]:g}, {self.origin[1]:g} µm "
                f"leaves the PSF's field of {field} µm: check --field-origin, which is in µm"
            )

    def superpose(self, positions: Array, weights: Array, targets: Grid | Array) -> Array:
        if isinstance(targets, Grid):
            self.check_covers(targets)
        total = np.zeros(targets.shape if isinstance(targets, Grid) else len(targets))
        for psf, shares in zip(self.at_nodes(), node_shares(positions[:, -2:], self.nodes).T):
            if (near := shares > 0).any():
                total += psf.superpose(positions[near], (weights * shares)[near], targets)
        return total
