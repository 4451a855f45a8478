"""Sum many beads into a few images that share a lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.optics import Grid
from splitpsf.optics.bead import Bead

_MOST_POOLS = 8  # One for each octant of a voxel.
# The scatter in a sum widens a core of so many voxels by 1.6% and by 0.9%, which `spread` allows
# for. Each axis on which it is narrower than the first doubles the sums, twice at most.
_NARROW, _WIDE = 1.6, 2.2
_OUTSHONE = 0.7  # Of a voxel's usual weight: with less, a neighbour's light rivals the background.
_COHERENT = 20  # Voxels, about a core's: an error in a neighbour's light is the same on so many.


@dataclass(frozen=True, eq=False)
class LitBead(Bead):
    """A bead whose background holds the light of its ``neighbours``.

    ``doubt`` is the variance in each voxel that errors in that light add to the noise.
    """

    neighbours: Array = field(repr=False)
    doubt: Array = field(repr=False)

    @property
    def background(self) -> float:
        return float(self.poisson.background.mean() - self.neighbours.mean())


def neighbours(bead: Bead) -> Array | float:
    return bead.neighbours if isinstance(bead, LitBead) else 0.0


def without_doubt(bead: Bead) -> Bead:
    """Mask the voxels in which the neighbours' light is less certain than the noise."""
    if not isinstance(bead, LitBead):
        return bead
    poisson = bead.poisson
    mask = ~bead.valid | (bead.doubt > np.maximum(poisson.counts, poisson.background))
    return replace(bead, poisson=Poisson(poisson.counts, poisson.background, mask=mask))


def pools_for(core: Array) -> int:
    """Return how many sums a core of this width in voxels needs."""
    return 2 ** min(max(int(np.sum(core < _NARROW)), int(np.any(core < _WIDE))), 2)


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
    sizes = [bead.grid.voxel_size for bead in beads]
    if any(len(each) != len(size) or not np.allclose(each, size, 1e-3, 0) for each in sizes):
        raise InputError("all beads must have the same voxel size")
    if len(beads) == 1 and not isinstance(beads[0], LitBead):
        return list(beads)
    nearest = np.array([np.round(bead.position / size) for bead in beads]).astype(int)
    shifts = nearest.max(axis=0) - nearest
    grid = Grid((shifts + [bead.grid.shape for bead in beads]).max(axis=0), size)
    positions = np.array([bead.position for bead in beads]) + shifts * size
    unit = size if core is None else size * core
    if core is not None:
        most = min(most, pools_for(core))
    groups: list[Array] = [np.arange(len(beads))]
    while len(groups) < min(most, len(beads)):
        scatter = np.array([positions[each].var(axis=0) * len(each) for each in groups]) / unit**2
        scatter[[len(group) == 1 for group in groups]] = -1
        index, axis = np.unravel_index(scatter.argmax(), scatter.shape)
        group = groups.pop(index)
        groups += np.array_split(group[np.argsort(positions[group, axis], kind="stable")], 2)
    return [_sum([beads[i] for i in g.tolist()], shifts[g], positions[g], grid) for g in groups]


def _sum(beads: Sequence[Bead], shifts: Array, positions: Array, grid: Grid) -> Bead:
    """Sum the light above the backgrounds. The sum's background is its variance with no bead."""
    precision = np.float32 if len(beads) > 1 else float
    excess, seen, covered, variance = np.zeros((4, *grid.shape), precision)
    for bead, shift in zip(beads, shifts):
        box = tuple(slice(start, start + n) for start, n in zip(shift, bead.grid.shape))
        level = noise = bead.poisson.background
        weight = bead.valid
        if isinstance(bead, LitBead):
            # Where a bead is masked or outshone, the others stand in for it.
            noise, calm = level + bead.doubt, bead.background + bead.neighbours.mean()
            weight = weight * np.minimum(calm / noise, 1)
        excess[box] += weight * (bead.poisson.counts - level)
        seen[box] += weight * bead.photons
        covered[box] += bead.valid * np.float32(bead.photons)
        variance[box] += weight * weight * noise
    photons = np.array([bead.photons for bead in beads])
    valid = variance > 0
    scale = photons.sum() / np.where(valid, seen, np.inf)
    background = np.where(valid, variance * scale**2, sum(bead.background for bead in beads))
    position = np.average(positions, axis=0, weights=photons)
    excess *= scale
    if (outshone := valid & (seen < _OUTSHONE * covered)).any():
        _lean_on_rings(excess, background, valid, outshone, _rings(grid, position))
    counts = np.maximum(background + excess, 0)
    spreads = (positions - position) ** 2 + [bead.spread for bead in beads]
    spread = np.average(spreads, axis=0, weights=photons)
    return Bead(Poisson(counts, background, mask=~valid), grid, position, photons.sum(), spread)


def _rings(grid: Grid, position: Array) -> Array:
    """Number the rings about a bead's axis: one for each plane and each pixel of distance."""
    lateral = np.ix_(*grid.axes(position)[-2:])
    distance = (np.sqrt(sum(x**2 for x in lateral)) / max(grid.voxel_size[-2:])).astype(np.int32)
    planes = np.arange(grid.shape[0], dtype=np.int32)[:, None, None] if grid.ndim == 3 else 0
    return planes * (distance.max() + 1) + distance


def _lean_on_rings(
    excess: Array, variance: Array, valid: Array, outshone: Array, rings: Array
) -> None:
    """Where a neighbour outshines every bead, take the ring's mean and scatter as a prior.

    Two beads alone cannot tell their PSF from one with faint copies of its core at their distance.
    """
    weights, own = (valid / variance).ravel(), rings[outshone]
    total, first, second, number = (
        np.bincount(rings.ravel(), each)[own]
        for each in (
            weights,
            weights * excess.ravel(),
            weights * excess.ravel() ** 2,
            valid.ravel(),
        )
    )
    mean, noise = first / total, variance[outshone]
    scatter = np.maximum(second / total - mean**2, number / total)
    share = scatter / (scatter + _COHERENT * np.maximum(noise - scatter, 0))
    excess[outshone] = mean + share * (excess[outshone] - mean)
    variance[outshone] = np.minimum(noise, scatter)
