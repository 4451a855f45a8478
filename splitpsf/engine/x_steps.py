"""Ways to solve the x-step of ASB: minimise ``Σ wᵢ ‖Aᵢ x − tᵢ‖²`` for targets t and weights w."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import scipy.linalg

from splitpsf._checks import Array
from splitpsf.engine.part import Part, norm
from splitpsf.engine.problem import Problem
from splitpsf.errors import InputError

Weights = tuple[float, ...]
NormalSolver = Callable[[Array, Weights], Array]


class XStep:
    """The common frame: form the normal equations, solve them, and apply each operator."""

    name = "none"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.parts = problem, problem.parts
        self.weights: Weights = ()

    def __call__(
        self, targets: Sequence[Array], weights: Weights, guess: Array
    ) -> tuple[Array, list[Array]]:
        """Return x and each ``Aᵢ x``."""
        if weights != self.weights:
            self.weights = weights
            self.factorise()
        return self.fit(targets, guess)

    def factorise(self) -> None:
        """Prepare for new weights."""

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        x = self.solve(self.gather(targets), guess).astype(guess.dtype, copy=False)
        return x, [part.forward(x) for part in self.parts]

    def solve(self, right: Array, guess: Array) -> Array:
        """Solve ``Σ wᵢ AᵢᵀAᵢ x = right``."""
        raise NotImplementedError

    def gather(self, vectors: Sequence[Array]) -> Array:
        """Return ``Σ wᵢ Aᵢᵀ vᵢ``."""
        pieces = (w * part.adjoint(v) for part, w, v in zip(self.parts, self.weights, vectors))
        return reduce(np.ndarray.__iadd__, pieces)

    def normal(self, x: Array) -> Array:
        """Return ``Σ wᵢ AᵢᵀAᵢ x``."""
        return self.gather([part.forward(x) for part in self.parts])


def _dense(part: Part, size: int) -> Array:
    """Return the operator's matrix, from products along its shorter side."""
    assert part.operator is not None
    if part.operator.explicit:
        matrix = part.operator.A
        if matrix.shape == (part.size, size):
            return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    if part.size < size:
        return np.array([part.adjoint(unit) for unit in np.eye(part.size)])
    return np.array([part.forward(unit) for unit in np.eye(size)]).T


class Cholesky(XStep):
    """Factorise the dense normal matrix."""

    name = "cholesky"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.grams = [
            np.eye(problem.size) if p.operator is None else self._gram(p) for p in self.parts
        ]
        self.null = np.zeros((problem.size, 0))
        if all(part.operator is not None for part in self.parts):
            total = sum(gram / (np.trace(gram) or 1) for gram in self.grams)
            values, vectors = scipy.linalg.eigh(total)
            self.null = vectors[:, values <= 1e-14 * values[-1]]

    def _gram(self, part: Part) -> Array:
        matrix = _dense(part, self.problem.size)
        return matrix.T @ matrix

    def factorise(self) -> None:
        matrix = sum(weight * gram for weight, gram in zip(self.weights, self.grams))
        # No term sees the null space, so any positive curvature there leaves x at 0 in it.
        matrix = matrix + (np.trace(matrix) / len(self.null) or 1) * self.null @ self.null.T
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14
        self.factor = scipy.linalg.cho_factor(matrix, check_finite=False)

    def solve(self, right: Array, guess: Array) -> Array:
        return scipy.linalg.cho_solve(self.factor, right, check_finite=False)


class Woodbury(XStep):
    """Invert a positive diagonal plus wide matrices, through a system the size of their rows."""

    name = "woodbury"

    def __init__(self, problem: Problem, diagonals: Sequence[Array | None]) -> None:
        super().__init__(problem)
        self.diagonals = diagonals
        self.wide = [i for i, diagonal in enumerate(diagonals) if diagonal is None]
        self.rows = np.vstack([_dense(self.parts[i], problem.size) for i in self.wide])

    def factorise(self) -> None:
        self.diagonal = sum(w * d for w, d in zip(self.weights, self.diagonals) if d is not None)
        small = (self.rows / self.diagonal) @ self.rows.T
        steps = np.concatenate(
            [np.full(self.parts[i].size, 1 / self.weights[i]) for i in self.wide]
        )
        small[np.diag_indices_from(small)] += steps + 1e-14 * small.diagonal()
        self.factor = scipy.linalg.cho_factor(small, check_finite=False)

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        # Correcting the diagonal terms' own fit avoids the cancellation of the textbook form.
        pieces = zip(self.parts, self.weights, targets, self.diagonals)
        x = sum(w * part.adjoint(t) for part, w, t, d in pieces if d is not None) / self.diagonal
        misfit = np.concatenate([targets[i] for i in self.wide]) - self.rows @ x
        x += (
            scipy.linalg.cho_solve(self.factor, misfit, check_finite=False)
            @ self.rows
            / self.diagonal
        )
        x = x.astype(guess.dtype, copy=False)
        return x, [part.forward(x) for part in self.parts]


class ConjugateGradients(XStep):
    """Improve on the last x. Its error shrinks with the outer steps, so the limit is exact."""

    name = "cg"
    reduction, limit = 0.1, 100

    def solve(self, right: Array, guess: Array) -> Array:
        x, residual = guess.copy(), right - self.normal(guess)
        direction, size = residual, norm(residual)
        # Under the rounding floor, steps would run off along a singular matrix's null space.
        goal = max(self.reduction * size, 4 * np.finfo(x.dtype).eps * norm(right))
        for _ in range(self.limit):
            if size <= goal:
                break
            unit = direction / size
            image = self.normal(unit)
            curvature = float(unit @ image)
            if curvature <= 0:
                break
            x += size / curvature * unit
            residual = residual - size / curvature * image
            previous, size = size, norm(residual)
            direction = residual + (size / previous) ** 2 * direction
        return x


class Linearised(XStep):
    """Take one gradient step, short enough that its quadratic model lies above the misfit."""

    name = "linearised"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.images: list[Array] | None = None

    def factorise(self) -> None:
        self.curvature = sum(w * part.norm**2 for part, w in zip(self.parts, self.weights))

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        images = self.images or [part.forward(guess) for part in self.parts]
        x = guess + self.gather([t - image for t, image in zip(targets, images)]) / self.curvature
        self.images = [part.forward(x) for part in self.parts]
        return x, self.images


class Custom(XStep):
    """Call the user's solver of the normal equations, after checking it on a random system."""

    name = "custom"

    def __init__(self, problem: Problem, solver: NormalSolver) -> None:
        super().__init__(problem)
        self.solver, self.checked = solver, False

    def factorise(self) -> None:
        if self.checked:
            return
        self.checked = True
        right = self.normal(np.random.default_rng(0).standard_normal(self.problem.size))
        x = self.solve(right, right)
        if x.shape != right.shape or not norm(self.normal(x) - right) <= 1e-3 * norm(right):
            raise InputError("x_step(right, weights) does not solve Σ weights[i] AᵢᵀAᵢ x = right")

    def solve(self, right: Array, guess: Array) -> Array:
        return np.asarray(self.solver(right, self.weights), right.dtype).ravel()
