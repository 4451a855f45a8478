"""The image of one bead, and how several become a few that share a lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, finite, grid_shape, non_negative, per_axis, positive_number
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.optics import PSF, GaussianMixture, Grid

_MOST_POOLS = 8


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
    """

    poisson: Poisson = field(repr=False)
    grid: Grid
    position: Array
    photons: float
    spread: Array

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
        mask = self.poisson.mask
        return np.ones(self.grid.shape, bool) if mask is None else ~mask

    @property
    def background(self) -> float:
        """The background's average over the window."""
        return float(self.poisson.background.mean())

    def with_background(self, background: Array | float) -> Self:
        return replace(
            self, poisson=Poisson(self.poisson.counts, background, mask=self.poisson.mask)
        )

    def image_of(self, psf: PSF) -> PSF:
        """Return the PSF as this bead shows it."""
        if not self.spread.any():
            return psf
        if not isinstance(psf, GaussianMixture):
            raise InputError("only a Gaussian or a mixture can be widened by a bead's diameter")
        return GaussianMixture(psf.weights, psf.centers, np.sqrt(psf.sigmas**2 + self.spread))

    def signal(self, psf: PSF) -> Array:
        scale = self.photons * self.grid.voxel_volume
        return scale * self.image_of(psf).render(self.grid, self.position)

    def mean(self, psf: PSF) -> Array:
        return self.poisson.background + self.signal(psf)

    def deviance(self, psf: PSF) -> float:
        return self.poisson.of_mean(self.mean(psf))


@dataclass(frozen=True, eq=False)
class PSFFit:
    """A mixture, and the beads with the positions, photons and backgrounds that go with it.

    Attributes
    ----------
    frontier
        Each mixture that the fit passed on its way, with its deviance, smallest first.
    penalty
        The L1 penalty that chose the kernels, if the paper's method did.
    """

    psf: GaussianMixture
    beads: tuple[Bead, ...]
    frontier: tuple[tuple[GaussianMixture, float], ...] = ()
    penalty: float | None = None

    @cached_property
    def deviance(self) -> float:
        return sum(bead.deviance(self.psf) for bead in self.beads)

    def on(self, beads: Sequence[Bead]) -> "PSFFit":
        """Carry a fit to pooled beads over to the beads that were pooled."""
        photons = sum(bead.photons for bead in self.beads)
        return rescaled(beads, self.psf.weights * photons, self.psf.centers, self.psf.sigmas)


def rescaled(beads: Sequence[Bead], weights: Array, centers: Array, sigmas: Array) -> PSFFit:
    """Normalise weights that are photons of all beads together, and move their sum to the beads."""
    kept = weights > 1e-9 * weights.max(initial=0)
    if not kept.any():
        raise InputError("no kernel is left: lower the penalty, or check the background")
    factor = weights[kept].sum() / sum(bead.photons for bead in beads)
    psf = GaussianMixture(weights[kept], centers[kept], sigmas[kept])
    return PSFFit(psf, tuple(replace(bead, photons=float(bead.photons * factor)) for bead in beads))


def pool(
    beads: Sequence[Bead], most: int = _MOST_POOLS, *, core: Array | None = None
) -> list[Bead]:
    """Shift beads by whole voxels onto one grid, and sum those of like sub-voxel position.

    A sum of Poisson counts is Poisson, and the scatter of positions within a sum only adds to its
    ``spread``. So a fit costs the same for eight beads as for hundreds, with no interpolation.
    The wider the PSF's ``core`` is in voxels, the less that scatter matters, and the fewer sums do.
    """
    if not beads:
        raise InputError("beads is empty")
    size = np.array(beads[0].grid.voxel_size)
    if any(
        b.grid.ndim != len(size) or not np.allclose(b.grid.voxel_size, size, 1e-3, 0) for b in beads
    ):
        raise InputError("all beads must have the same voxel size")
    if len(beads) == 1:
        return list(beads)
    nearest = np.array([np.round(bead.position / size) for bead in beads]).astype(int)
    shifts = nearest.max(axis=0) - nearest
    grid = Grid((shifts + [bead.grid.shape for bead in beads]).max(axis=0), size)
    positions = np.array([bead.position for bead in beads]) + shifts * size
    unit = size if core is None else size * core
    if core is not None:
        most = min(most, 2 ** max(int(np.sum(core < 1.6)), int(np.any(core < 2.2))))
    groups: list[Array] = [np.arange(len(beads))]
    while len(groups) < min(most, len(beads)):
        scatter = (
            np.array([positions[group].var(axis=0) * len(group) for group in groups]) / unit**2
        )
        scatter[[len(group) == 1 for group in groups]] = -1
        index, axis = np.unravel_index(scatter.argmax(), scatter.shape)
        group = groups.pop(index)
        groups += np.array_split(group[np.argsort(positions[group, axis], kind="stable")], 2)
    return [_sum([beads[i] for i in g.tolist()], shifts[g], positions[g], grid) for g in groups]


def _sum(beads: Sequence[Bead], shifts: Array, positions: Array, grid: Grid) -> Bead:
    excess, seen, background = np.zeros((3, *grid.shape))
    for bead, shift in zip(beads, shifts):
        box = tuple(slice(start, start + n) for start, n in zip(shift, bead.grid.shape))
        excess[box] += bead.valid * (bead.poisson.counts - bead.poisson.background)
        seen[box] += bead.valid * bead.photons
        background += bead.background
        background[box] += bead.poisson.background - bead.background
    photons = np.array([bead.photons for bead in beads])
    # Where a few beads are masked, the others stand in for them.
    valid = seen >= 0.5 * seen.max()
    background = np.maximum(background, 1e-3 * background.mean())
    counts = np.maximum(background + excess * photons.sum() / np.where(valid, seen, np.inf), 0)
    position = np.average(positions, axis=0, weights=photons)
    spreads = (positions - position) ** 2 + [bead.spread for bead in beads]
    spread = np.average(spreads, axis=0, weights=photons)
    return Bead(Poisson(counts, background, mask=~valid), grid, position, photons.sum(), spread)
