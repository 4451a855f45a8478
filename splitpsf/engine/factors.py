"""X-steps that factorise a matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.scaling import dense
from splitpsf.engine.vectors import EPS, Scale, varies
from splitpsf.engine.x_steps import DIRECT_FREEDOM, XStep

# Normal equations square the condition number. Beyond this one, QR takes over from Cholesky.
_WORST_CONDITION = 1e10
# Keeps a sparse normal matrix of unit diagonal definite in spite of rounding.
_SPARSE_RIDGE = 1e-13


def _cholesky(matrix: Array) -> Array | None:
    """Return the upper factor of a matrix of unit diagonal, if it is well conditioned."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix)
    if failed:
        return None
    inverse_condition, _ = scipy.linalg.lapack.dpocon(factor, np.abs(matrix).sum(axis=0).max())
    return factor if inverse_condition * _WORST_CONDITION > 1 else None


def _qr(stack: Array) -> tuple[Array, Array]:
    """Return Q and R. With the heavy rows first, the light ones keep their digits."""
    order = np.argsort(-np.abs(stack).max(axis=1))
    q, r = scipy.linalg.qr(stack[order], mode="economic", check_finite=False)
    return q[np.argsort(order)], r


def _solve_normal(factor: Array, right: Array) -> Array:
    return scipy.linalg.lapack.dpotrs(factor, right)[0]


def _weighted(matrix: Any, weight: Scale) -> Any:
    """Return the matrix with its rows times the roots of their weights."""
    roots = np.sqrt(weight)
    return matrix * (roots[:, None] if varies(weight) else roots)


def _unit_scale(diagonal: Array) -> Array:
    return np.where(diagonal > 0, diagonal, 1) ** -0.5


class _Factorised(XStep):
    takes_metrics, freedom, is_direct = True, DIRECT_FREEDOM, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._grams: dict[int, Any] = {}

    def gram(self, number: int, matrix: Any) -> Any:
        """Return ``AᵀWA`` of one part, with no new product while W is a number."""
        if varies(weight := self.weights[number]):
            weighted = _weighted(matrix, weight)
            return weighted.T @ weighted
        if number not in self._grams:
            self._grams[number] = matrix.T @ matrix
        return weight * self._grams[number]


class Cholesky(_Factorised):
    """Factorise the dense normal matrix, or the operators themselves if it is ill conditioned."""

    name = "cholesky"

    def factorise(self) -> None:
        normal = np.zeros((self.problem.size,) * 2)
        for number, part in enumerate(self.parts):
            if part.span is None:
                normal += dense(self.gram(number, part.matrix))
            else:
                np.einsum("ii->i", normal)[part.span] += self.weights[number]
        self.scale = _unit_scale(normal.diagonal())
        normal *= np.outer(self.scale, self.scale)
        self.q, factor = None, _cholesky(normal)
        if factor is None:
            # No term sees the null space, so any curvature there leaves x as it is in it.
            null = self.problem.null_space * (self.scale / self.problem.columns)
            null = scipy.linalg.qr(null.T, mode="economic")[0].T if len(null) else null
            factor = _cholesky(normal + null.T @ null) if len(null) else None
        if factor is None:
            blocks = [
                _weighted(dense(p.matrix), w) * self.scale for p, w in zip(self.parts, self.weights)
            ]
            q, factor = _qr(np.vstack([*blocks, null, EPS * np.eye(len(normal))]))
            self.q = q[: sum(map(len, blocks))]
        self.factor = np.asfortranarray(factor)

    def correct(self, misfits: Sequence[Array]) -> Array:
        if self.q is None:
            return self.scale * _solve_normal(self.factor, self.scale * self.gather(misfits))
        right = np.concatenate([np.sqrt(w) * misfit for w, misfit in zip(self.weights, misfits)])
        return self.scale * scipy.linalg.lapack.dtrtrs(self.factor, right @ self.q)[0]


class Woodbury(_Factorised):
    """Invert a positive diagonal plus wide matrices, through a system the size of their rows."""

    name = "woodbury"

    def __init__(self, problem: Problem, diagonal: Sequence[bool]) -> None:
        super().__init__(problem)
        ones = np.ones(problem.size)
        self.of_ones = {i: p.forward(ones) for i, p in enumerate(self.parts) if diagonal[i]}
        self.wide = [i for i in range(len(self.parts)) if not diagonal[i]]
        self.rows = np.vstack([dense(self.parts[i].matrix) for i in self.wide])

    def _gather_diagonal(self, vectors: Any) -> Array:
        return np.sum(
            [self.parts[i].adjoint(self.weights[i] * vectors[i]) for i in self.of_ones], 0
        )

    def factorise(self) -> None:
        self.diagonal = self._gather_diagonal(self.of_ones)
        self.roots = self.diagonal**-0.5
        tall = self.rows.T * self.roots[:, None]
        small = tall.T @ tall
        steps = np.concatenate(
            [np.full(self.parts[i].size, 1 / self.weights[i]) for i in self.wide]
        )
        small[np.diag_indices_from(small)] += steps
        self.scale = _unit_scale(small.diagonal())
        self.q, factor = None, _cholesky(small * np.outer(self.scale, self.scale))
        if factor is None:
            q, factor = _qr(np.vstack([tall, np.diag(np.sqrt(steps))]) * self.scale)
            self.q = q[: len(tall)]
        self.factor = np.asfortranarray(factor)

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        # Correcting the diagonal terms' own fit avoids the cancellation of the textbook form.
        x = self._gather_diagonal(targets) / self.diagonal
        misfit = self.scale * (np.concatenate([targets[i] for i in self.wide]) - self.rows @ x)
        if self.q is None:
            x += (self.scale * _solve_normal(self.factor, misfit)) @ self.rows / self.diagonal
        else:
            x += self.roots * (self.q @ scipy.linalg.lapack.dtrtrs(self.factor, misfit, trans=1)[0])
        x = x.astype(guess.dtype, copy=False)
        return x, self.images(x)


class SparseFactor(_Factorised):
    """Factorise the sparse normal matrix. It needs conjugate gradients to win back lost digits."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.matrices = [scipy.sparse.csr_array(part.matrix) for part in self.parts]

    def factorise(self) -> None:
        first, *others = (self.gram(*each) for each in enumerate(self.matrices))
        normal = sum(others, first)
        self.scale = _unit_scale(normal.diagonal())
        scale = scipy.sparse.diags_array(self.scale)
        normal = scale @ normal @ scale + _SPARSE_RIDGE * scipy.sparse.eye_array(len(self.scale))
        self.factor = scipy.sparse.linalg.splu(
            normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def correct(self, misfits: Sequence[Array]) -> Array:
        return self.scale * self.factor.solve(self.scale * self.gather(misfits))
