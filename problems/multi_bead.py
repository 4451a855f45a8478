"""One sparse mixture from several beads.

minimise over w ≥ 0:   Σ_b deviance(counts_b, background_b + share_b K_b w) + λ ‖w‖₁
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array
from splitpsf.engine import Scheme, Term
from splitpsf.errors import InputError
from splitpsf.operators import AnalogDictionary
from splitpsf.optics.bead import Bead
from splitpsf.problems.sparse import sparse_terms
from splitpsf.solvers.sparse_solver import SparseResult, SparseSolver


def multi_bead_weights(
    beads: Sequence[Bead],
    *,
    sigmas: Iterable[ArrayLike],
    penalty: ArrayLike,
    solver: str | Scheme = "auto",
    tol: float = 1e-6,
    max_iterations: int = 10_000,
) -> SparseResult:
    """Minimise ``Σ_b deviance(counts_b, background_b + share_b K_b w) + λ ‖w‖₁`` over ``w ≥ 0``.

    Each bead has a Poisson term, and a dictionary moved to its own sub-voxel position and scaled
    by its share of all photons. The weights lie on the voxels of the first bead, and are photons
    of all beads together. The other arguments are those of ``sparse_weights``.
    """
    terms = sparse_terms(bead_terms(beads, sigmas), penalty)
    return SparseSolver(solver, tol, max_iterations).solve(terms)


def bead_terms(beads: Sequence[Bead], sigmas: Iterable[ArrayLike]) -> list[Term]:
    """Return each bead's deviance from the shared weights."""
    if not beads:
        raise InputError("beads is empty")
    first, total, widths = beads[0], sum(bead.photons for bead in beads), list(sigmas)
    if any(bead.grid.voxel_size != first.grid.voxel_size for bead in beads):
        raise InputError("all beads must have the same voxel size")

    def dictionary(bead: Bead) -> AnalogDictionary:
        shift: Array = (bead.position - first.position) / first.grid.voxel_size
        lattice = [np.arange(length) + by for length, by in zip(first.grid.shape, shift)]
        return AnalogDictionary(bead.grid.shape, widths, lattice, scale=bead.photons / total)

    return [Term(bead.poisson, dictionary(bead)) for bead in beads]
