"""The image of one bead."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite, grid_shape, non_negative, per_axis, positive_number
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.optics import PSF, GaussianMixture, Grid, VaryingMixture


@dataclass(frozen=True, eq=False)
class Bead:
    """Counts whose mean is ``background + photons × voxel volume × psf(x − position)``.

    Attributes
    ----------
    poisson
        The counts, the background and the mask.
    position
        In µm from the centre of the first voxel.
    spread
        On each axis, the variance in µm² by which this image is wider than the PSF.
    corner
        Where the first voxel lies in the field, as (y, x) in µm, if a PSF varies across it.
    """

    poisson: Poisson = field(repr=False)
    grid: Grid
    position: Array
    photons: float
    spread: Array
    corner: Array | None = field(default=None, kw_only=True)

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        voxel_size: ArrayLike,
        *,
        position: ArrayLike,
        photons: float,
        background: ArrayLike,
        mask: ArrayLike | None = None,
        diameter: float = 0.0,
    ) -> Self:
        """Describe a bead of this ``diameter`` in µm, taken as a solid sphere."""
        poisson = Poisson(counts, background, mask=mask)
        grid = Grid(grid_shape(poisson.counts.shape, "counts"), voxel_size)
        where = per_axis("position", finite("position", position), grid.ndim)
        spread = np.full(grid.ndim, non_negative("diameter", diameter) ** 2 / 20)
        return cls(poisson, grid, where, positive_number("photons", photons), spread)

    @property
    def valid(self) -> Array:
        """True at the voxels that are not masked."""
        mask = self.poisson.mask
        return np.ones(self.grid.shape, bool) if mask is None else ~mask

    @property
    def background(self) -> float:
        """The background's average over the window."""
        return float(self.poisson.background.mean())

    def with_background(self, background: Array | float) -> Self:
        """Return the same bead on another background."""
        poisson = Poisson(self.poisson.counts, background, mask=self.poisson.mask)
        return replace(self, poisson=poisson)

    def image_of(self, psf: PSF) -> PSF:
        """Return the PSF as this bead shows it."""
        if isinstance(psf, VaryingMixture) and self.corner is not None:
            psf = psf.at(self.corner + self.position[-2:])
        if not self.spread.any():
            return psf
        if not isinstance(psf, GaussianMixture):
            raise InputError("only a Gaussian or a mixture can be widened by a bead's diameter")
        return GaussianMixture(psf.weights, psf.centers, np.sqrt(psf.sigmas**2 + self.spread))

    def signal(self, psf: PSF) -> Array:
        """Return the bead's own light through a PSF."""
        scale = self.photons * self.grid.voxel_volume
        return scale * self.image_of(psf).render(self.grid, self.position)

    def mean(self, psf: PSF) -> Array:
        """Return the expected counts: that light and the background."""
        return self.poisson.background + self.signal(psf)

    def deviance(self, psf: PSF) -> float:
        """Return the deviance of the counts from those that a PSF predicts."""
        return self.poisson.of_mean(self.mean(psf))
