"""Choose the x-step from the operators' structure, and by cost."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from splitpsf.engine.factors import Cholesky, SparseFactor, Woodbury
from splitpsf.engine.krylov import ConjugateGradients, Unmatched
from splitpsf.engine.matrices import matrices_within, worth_probing
from splitpsf.engine.probe import is_entrywise
from splitpsf.engine.problem import Problem
from splitpsf.engine.spectral import Coupled, Spectral
from splitpsf.engine.x_steps import Diagonal, XStep

# A dense factor of this order takes some tenths of a second, and a matrix of these many entries
# a quarter of a gigabyte.
_LARGEST_FACTOR, _LARGEST_MATRIX = 3000, 30_000_000
# Between two changes of the steps, conjugate gradients take some hundreds of products. A sparse
# factor may cost as many operations for each stored entry, or else some hundredths of a second.
_PRODUCTS_A_FACTOR, _NEGLIGIBLE_WORK = 1000, 5e7
# The normal matrix may take this many times the memory of the operators.
_FILL = 10


def choose_x_step(problem: Problem) -> XStep:
    """Return the cheapest x-step that is exact, or conjugate gradients if none is."""
    if problem.entrywise:
        return Diagonal(problem)
    if problem.diagonalisation is not None:
        return Spectral(problem, *problem.diagonalisation)
    if problem.coupling is not None:
        return Coupled(problem, problem.coupling)
    if not problem.matched:
        return Unmatched(problem)
    held = [matrix for part in problem.parts for matrix in matrices_within(part.operator)]
    known = all(part.matrix is not None for part in problem.parts)
    if any(map(scipy.sparse.issparse, held)):
        if known and _sparse_factor_pays([part.matrix for part in problem.parts]):
            return ConjugateGradients(problem, SparseFactor(problem), name="sparse")
        return ConjugateGradients(problem)
    if held and (x_step := _dense(problem)):
        return x_step
    small = known and worth_probing(sum(part.size for part in problem.parts), problem.size)
    return ConjugateGradients(problem, Cholesky(problem) if small else None)


def _dense(problem: Problem) -> XStep | None:
    diagonal = [is_entrywise(part) for part in problem.parts]
    rows = sum(part.size for part, plain in zip(problem.parts, diagonal) if not plain)
    if rows * problem.size > _LARGEST_MATRIX:
        return None
    ones = np.ones(problem.size)
    seen = sum(p.adjoint(p.forward(ones)) for p, plain in zip(problem.parts, diagonal) if plain)
    wide = np.min(seen) > 0 and 0 < rows < min(problem.size, _LARGEST_FACTOR)
    if not wide and problem.size > _LARGEST_FACTOR:
        return None
    for part, plain in zip(problem.parts, diagonal):
        if part.matrix is None and not (wide and plain):
            part.find_matrix()
    return Woodbury(problem, diagonal) if wide else Cholesky(problem)


def _sparse_factor_pays(matrices: list[Any]) -> bool:
    """Bound the work of forming the normal matrix, and of factorising it within its envelope."""
    pattern = scipy.sparse.vstack([scipy.sparse.csr_array(m != 0) for m in matrices], format="csr")
    budget = max(_PRODUCTS_A_FACTOR * pattern.nnz, _NEGLIGIBLE_WORK)
    forming = np.sum(np.diff(pattern.indptr).astype(float) ** 2)
    if forming > _NEGLIGIBLE_WORK + _FILL * pattern.nnz:
        return False
    size = pattern.shape[1]
    normal = (pattern.T @ pattern + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
    place = np.argsort(reverse_cuthill_mckee(normal, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[normal.indices], normal.indptr[:-1])
    return bool(np.sum(widths.astype(float) ** 2) <= budget)
