"""A dense or sparse matrix as an operator."""

from typing import Any

import numpy as np
import scipy.sparse
from pylops import LinearOperator

from splitpsf._checks import Array
from splitpsf.errors import InputError


class Matrix(LinearOperator):
    """Multiply by ``A``, in its own type. A sparse matrix stays sparse."""

    def __init__(self, matrix: Any) -> None:
        sparse = scipy.sparse.issparse(matrix)
        if matrix.ndim != 2 or matrix.dtype.kind not in "buifc" or 0 in matrix.shape:
            raise InputError(
                f"a matrix must hold numbers on 2 axes, not {matrix.dtype} in the shape "
                f"{matrix.shape}. For a weight on each entry, use pylops.Diagonal."
            )
        matrix = scipy.sparse.csr_array(matrix) if sparse else np.asarray(matrix)
        if matrix.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
            matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float)
        self.A, self._transposed = matrix, matrix.T
        super().__init__(dtype=matrix.dtype, shape=matrix.shape, explicit=True, name="Matrix")

    def _matvec(self, x: Array) -> Array:
        return self.A @ x

    def _rmatvec(self, y: Array) -> Array:
        if self.dtype.kind == "c":
            return (self._transposed @ y.conj()).conj()
        return self._transposed @ y
