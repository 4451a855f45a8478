"""Choose the x-step from the operators' structure."""

import numpy as np
from pylops import LinearOperator

from splitpsf.engine.probe import gram_of, structure_in
from splitpsf.engine.problem import Problem
from splitpsf.engine.spectral import Spectral
from splitpsf.engine.x_steps import Cholesky, ConjugateGradients, Woodbury, XStep
from splitpsf.operators.bases import Basis

_LARGEST_FACTOR = 3000
_LARGEST_MATRIX = 30_000_000


def choose_x_step(problem: Problem) -> XStep:
    """Return the cheapest x-step that is exact, or conjugate gradients if none is."""
    if problem.diagonalisation is not None:
        return Spectral(problem, *problem.diagonalisation)
    return _dense(problem) or ConjugateGradients(problem)


def _dense(problem: Problem) -> XStep | None:
    if not any(_holds_matrix(part.operator) for part in problem.parts):
        return None
    found = [structure_in(part, Basis(problem.shape)) for part in problem.parts]
    diagonals = [None if each is None else gram_of(each).ravel() for each in found]
    rows = sum(part.size for part, diagonal in zip(problem.parts, diagonals) if diagonal is None)
    if rows * problem.size > _LARGEST_MATRIX:
        return None
    definite = np.min(sum(diagonal for diagonal in diagonals if diagonal is not None)) > 0
    if definite and rows < min(problem.size, _LARGEST_FACTOR):
        return Woodbury(problem, diagonals)
    return Cholesky(problem) if problem.size <= _LARGEST_FACTOR else None


def _holds_matrix(operator: object) -> bool:
    """Say whether this is an explicit matrix, or is scaled, composed or transposed from one."""
    if not isinstance(operator, LinearOperator):
        return False
    return bool(operator.explicit) or any(map(_holds_matrix, getattr(operator, "args", ())))
