"""Solve the sparse problem to a certified gap: by the working set, or else by the engine."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, broadcast, non_negative, one_of, positive_number, whole_number
from splitpsf.engine import ASB, LinearisedASB, Scheme, Term, solve
from splitpsf.errors import ConvergenceWarning
from splitpsf.operators import GaussianDictionary
from splitpsf.solvers.sparse_problem import SparseProblem
from splitpsf.solvers.working_set import WorkingSet, applies

SOLVERS = ("auto", "working-set", "asb")


@dataclass(frozen=True, eq=False)
class SparseResult:
    """The solution of a sparse problem, with its certificate.

    Attributes
    ----------
    x
        The weights in photons: for each kernel size, one for each voxel or lattice point.
    objective, deviance
        The objective at ``x``, with and without the penalty.
    gap
        The duality gap: the optimum is at least ``objective − gap``.
    converged
        Whether ``gap ≤ tol × objective``.
    solver
        ``"working-set"`` or ``"asb"``: the one that finished, after ``iterations`` of its own.
    """

    x: Array = field(repr=False)
    objective: float
    deviance: float
    gap: float
    converged: bool
    solver: str
    iterations: int


class SparseSolver:
    """Solves problems that differ only in their penalty, each from the solution of the last."""

    def __init__(
        self,
        solver: str | Scheme = "auto",
        tol: float = 1e-6,
        max_iterations: int = 10_000,
        start: ArrayLike | None = None,
    ) -> None:
        self.tol = positive_number("tol", tol)
        self.limit = whole_number("max_iterations", max_iterations)
        self.solver = solver if hasattr(solver, "step") else one_of("solver", solver, SOLVERS)
        self.x = None if start is None else non_negative("start", start)
        self.problem: SparseProblem | None = None
        self.newton: WorkingSet | None = None

    def solve(self, terms: Sequence[Term]) -> SparseResult:
        """Minimise Poisson terms of dictionaries, then an L1 term, then positivity."""
        *data, sparsity, _positivity = terms
        problem = self.problem or self._begin(SparseProblem.of(data))
        self.problem = problem = problem.with_penalty(np.asarray(sparsity.functional.sigma))
        result = self._by_working_set(problem) or self._by_engine(problem, terms)
        if not result.converged:
            warnings.warn(
                f"not converged after {result.iterations} iterations: the duality gap is "
                f"{result.gap:.3g} at an objective of {result.objective:.6g}. Raise "
                "max_iterations, loosen tol, or go on with start=result.x.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.x = result.x
        return result

    def _begin(self, problem: SparseProblem) -> SparseProblem:
        self.x = None if self.x is None else broadcast("start", self.x, problem.shape)
        if self.solver in ("auto", "working-set") and applies(problem):
            self.newton = WorkingSet(problem, self.x)
        return problem

    def _by_working_set(self, problem: SparseProblem) -> SparseResult | None:
        if (newton := self.newton) is None:
            return None
        if not newton.solve(problem, self.tol, self.limit) and newton.steps < self.limit:
            self.x, self.newton = newton.x, None
            return None
        figures = newton.objective, newton.deviance, newton.gap
        figures = problem.certify(newton.x) if newton.dark else figures
        return self._result(newton.x, *figures, "working-set", newton.steps)

    def _by_engine(self, problem: SparseProblem, terms: Sequence[Term]) -> SparseResult:
        def relative_gap(weights: Array) -> float:
            objective, _, gap = problem.certify(weights)
            return gap / objective if 0 < gap < np.inf and objective > 0 else gap

        digital = all(isinstance(blur, GaussianDictionary) for _, blur in problem.images)
        default = ASB() if digital else LinearisedASB()
        result = solve(
            terms,
            tol=self.tol,
            max_iterations=self.limit,
            start=self.x,
            scheme=default if isinstance(self.solver, str) else self.solver,
            certificate=relative_gap,
            callback=lambda iterate: iterate.iteration == self.limit,
        )
        x = result.x.astype(np.float64, copy=False)
        return self._result(x, *problem.certify(x), "asb", result.iterations)

    def _result(
        self, x: Array, objective: float, deviance: float, gap: float, solver: str, steps: int
    ) -> SparseResult:
        converged = bool(gap <= self.tol * max(objective, 0) and gap < np.inf)
        return SparseResult(x, objective, deviance, gap, converged, solver, steps)
