"""X-steps that iterate, and need only products with the operators."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse.linalg

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.scaling import Squares
from splitpsf.engine.vectors import Scale, times, varies
from splitpsf.engine.x_steps import XStep

# Each x-step cuts the last one's error by this factor, in at most so many steps. Solving more
# exactly costs more products than it saves iterations.
_REDUCTION, _MOST_STEPS = 0.1, 100
# A slope counts as rounding under this many times the unit roundoff of what was summed for it.
_ROUNDINGS = 4
# The vectors that GMRES keeps before it restarts, as SciPy has it.
_RESTART = 20
# Steps that differ by more would cost more products than they save iterations.
_FREEDOM = 1e3


class ConjugateGradients(XStep):
    """Preconditioned by the normal matrix's diagonal, or by a factor of it where that is cheap."""

    name = "cg"
    takes_metrics, freedom = True, _FREEDOM

    def __init__(self, problem: Problem, factor: XStep | None = None, *, name: str = "") -> None:
        super().__init__(problem)
        self.inner, self.name = factor, name or self.name
        self.reduction, self.limit = _REDUCTION, _MOST_STEPS
        if factor is not None:
            self.freedom, self.is_direct = factor.freedom, factor.is_direct
        self._squares: dict[int, Squares] = {}

    def factorise(self) -> None:
        if self.inner is not None:
            self.inner.weights = self.weights
            self.inner.factorise()
            return
        self.inverse: Scale = 1 / sum(
            float(np.max(w)) * p.gain**2 for p, w in zip(self.parts, self.weights)
        )
        if any(map(varies, (self.problem.columns, *self.weights))):
            diagonal = np.sum([self._diagonal(number) for number in range(len(self.parts))], axis=0)
            self.inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def _diagonal(self, number: int) -> Array:
        if number not in self._squares:
            self._squares[number] = Squares(self.parts[number])
        return self._squares[number].of_columns(
            np.full(self.parts[number].size, self.weights[number])
        )

    def correct(self, misfits: Sequence[Array]) -> Array:
        """Update the misfits, not the normal equations' residual, to square no condition number."""
        dtype = misfits[0].dtype
        change, direction = np.zeros((2, self.problem.size), dtype)
        pairs = zip(self.parts, self.weights, misfits)
        rounding = sum(part.pull_of(times(misfit, w)) for part, w, misfit in pairs)
        rounding *= _ROUNDINGS * float(np.finfo(dtype).eps)
        goal, previous = None, np.inf
        for _ in range(self.limit):
            slope = self.gather(misfits)
            ahead = (
                times(slope, self.inverse) if self.inner is None else self.inner.correct(misfits)
            )
            size = _dot(slope, ahead)
            goal = self.reduction**2 * size if goal is None else goal
            if size <= goal:
                break
            direction = (ahead + size / previous * direction).astype(dtype, copy=False)
            # Under the rounding floor, steps would run off along a singular matrix's null space.
            if (fall := _dot(slope, direction)) <= rounding * self.problem.size_of(direction):
                break
            images = self.images(direction)
            curvature = sum(_dot(image, times(image, w)) for image, w in zip(images, self.weights))
            if curvature <= 0:
                break
            change += fall / curvature * direction
            misfits = [m - fall / curvature * image for m, image in zip(misfits, images)]
            previous = size
        return change


def _dot(first: Array, second: Array) -> float:
    """An inner product that does not leave float32's range."""
    return float(first.astype(float, copy=False) @ second)


class Unmatched(ConjugateGradients):
    """GMRES, since an approximate adjoint makes the normal matrix unsymmetric."""

    name = "gmres"
    freedom = 1.0

    def correct(self, misfits: Sequence[Array]) -> Array:
        roots, shape = np.sqrt(self.inverse), (self.problem.size,) * 2
        normal = scipy.sparse.linalg.LinearOperator(
            shape, lambda x: roots * self.normal(roots * x), dtype=float
        )
        right = roots * self.gather(misfits).astype(float)
        found, _ = scipy.sparse.linalg.gmres(
            normal, right, rtol=self.reduction, restart=_RESTART, maxiter=self.limit // _RESTART
        )
        return roots * found
