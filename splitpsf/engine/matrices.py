"""An operator's matrix: as it holds it, or from products."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from pylops import LinearOperator

from splitpsf._checks import Array
from splitpsf.operators.joint import Block, Joint

# A product for each column costs what some tens of iterations with conjugate gradients do, and
# factorising takes some hundredths of a second.
MOST_TO_PROBE, _MOST_ENTRIES = 600, 4_000_000
# A true adjoint is worth more, since it changes the answer.
MOST_FOR_ADJOINT = 1024


def worth_probing(rows: int, size: int, *, columns: int = MOST_TO_PROBE) -> bool:
    """Say whether an operator is small enough to find its matrix from products."""
    return size <= columns and rows * size <= _MOST_ENTRIES


def by_columns(product: Callable[[Array], Array], size: int) -> Array:
    """Return the matrix of a product with vectors of this size."""
    return np.array([product(np.eye(1, size, index)[0]) for index in range(size)]).T


def matrices_within(operator: object) -> list[Any]:
    """Return the matrices from which an operator is scaled, composed, transposed or stacked."""
    if not isinstance(operator, LinearOperator):
        return []
    if operator.explicit and hasattr(operator, "A"):
        return [operator.A]
    members = [*getattr(operator, "args", ()), *getattr(operator, "ops", ())]
    return [matrix for member in members for matrix in matrices_within(member)]


def held_matrix(operator: LinearOperator) -> Any:
    """Return the real matrix in float64, dense or sparse as it is held, or None if it is not."""
    if isinstance(operator, Joint):
        return _joined(operator)
    matrix = _own(operator)
    return None if matrix is None else matrix.astype(float, copy=False)


def _own(operator: LinearOperator) -> Any:
    matrix = getattr(operator, "A", None)
    if not operator.explicit or matrix is None or matrix.shape != operator.shape:
        return None
    return scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def _joined(joint: Joint) -> Any:
    pieces = [_real_block(joint, block) for block in joint.blocks]
    if any(piece is None for piece in pieces):
        return None
    held = matrices_within(joint)
    if held and not any(map(scipy.sparse.issparse, held)):
        dense = np.zeros(joint.shape)
        for block, piece in zip(joint.blocks, pieces):
            dense[:, block.span] = piece.toarray() if scipy.sparse.issparse(piece) else piece
        return dense
    total = scipy.sparse.csr_array(joint.shape)
    for block, piece in zip(joint.blocks, pieces):
        place = scipy.sparse.eye_array(piece.shape[1], joint.shape[1], k=block.span.start)
        total = total + scipy.sparse.csr_array(piece) @ place
    return total


def _real_block(joint: Joint, block: Block) -> Any:
    """Return one block's matrix, with a 2×2 rotation for each entry where numbers are pairs."""
    if isinstance(block.factor, LinearOperator):
        matrix = _own(block.factor)
    else:
        size = joint.shape[0] // (1 + joint.pairs_out)
        matrix = block.factor * scipy.sparse.eye_array(size, format="csr")
    if matrix is None or not joint.pairs_out:
        return matrix
    kron: Any = scipy.sparse.kron if scipy.sparse.issparse(matrix) else np.kron
    one, turn = (np.array(each)[:, : 1 + joint.pairs_in] for each in (np.eye(2), [[0, -1], [1, 0]]))
    return kron(matrix.real, one) + kron(matrix.imag, turn)
