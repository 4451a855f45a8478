"""Sum many beads into a few images that share a lattice."""

from collections.abc import Sequence

import numpy as np

from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.optics import Grid
from splitpsf.optics.bead import Bead

_MOST_POOLS = 8  # One for each octant of a voxel.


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
        scatter = np.array([positions[each].var(axis=0) * len(each) for each in groups]) / unit**2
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
