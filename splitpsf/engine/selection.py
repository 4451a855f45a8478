"""Choose a scheme from the problem's structure."""

from typing import TYPE_CHECKING

import scipy.sparse

from splitpsf.engine.choice import choose_x_step
from splitpsf.engine.completion import completed
from splitpsf.engine.matrices import MOST_TO_PROBE
from splitpsf.engine.problem import Problem
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.schemes.asb import ASB
from splitpsf.engine.schemes.fista import FISTA
from splitpsf.engine.schemes.primal_dual import PrimalDual
from splitpsf.engine.state import State

if TYPE_CHECKING:
    from splitpsf.engine.driver import Scheme

# A whole run of ASB costs about as much as these many cheap steps: with a dense factor, and with
# conjugate gradients. Giving them that long loses at most a factor of 2 where they fail.
_STEPS_A_FACTOR, _STEPS_A_KRYLOV_RUN = 300, 1000
# Whoever allows fewer iterations than this is best served by those that do the most.
_AMPLE = 5 * _STEPS_A_KRYLOV_RUN
# With more entries a row, finding out whether a sparse factor pays costs more than a cheap run.
_LONG_ROW = 10


def choose_scheme(problem: Problem, max_iterations: int = _AMPLE) -> "Scheme":
    """Return ASB where its x-step is cheap, and else try first a scheme that needs none."""
    in_a_basis = problem.diagonalisation is not None or problem.coupling is not None
    plain = problem.matched and not any(part.term.step for part in problem.parts)
    if in_a_basis or _is_small(problem) or max_iterations < _AMPLE:
        return ASB()
    if not (plain and problem.convex):
        return ASB()
    x_step = None if _has_long_sparse_rows(problem) else choose_x_step(problem)
    factored = x_step is not None and x_step.is_direct
    if x_step is not None and x_step.name == "sparse":
        return ASB()
    if FISTA().obstacle(problem) is None:
        return _Relay(FISTA(), _STEPS_A_FACTOR if factored else _STEPS_A_KRYLOV_RUN)
    return ASB() if factored else _Relay(PrimalDual(), _STEPS_A_KRYLOV_RUN)


def _has_long_sparse_rows(problem: Problem) -> bool:
    held = (part.matrix for part in problem.parts if scipy.sparse.issparse(part.matrix))
    return any(matrix.nnz > _LONG_ROW * matrix.shape[0] for matrix in held)


def _is_small(problem: Problem) -> bool:
    """A factor then costs next to nothing, and so do the inner solves of smooth terms."""
    inner = (part.size for part in problem.parts if isinstance(part.proximal, SmoothProximal))
    return max(problem.size, sum(inner)) <= MOST_TO_PROBE


class _Relay:
    """Cheap steps for a while, and then ASB, which does not mind ill conditioning. For one run."""

    def __init__(self, first: "Scheme", steps: int) -> None:
        self.scheme, self.left = first, steps

    @property
    def name(self) -> str:
        return type(self.scheme).__name__

    def start(self, problem: Problem, state: State) -> State:
        # FISTA cannot start outside the domain of a smooth term.
        if isinstance(self.scheme, FISTA) and self.scheme.outside(problem, state):
            self.scheme, self.left = ASB(), -1
        return self.scheme.start(problem, state)

    def step(self, problem: Problem, state: State) -> State:
        if self.left == 0:
            self.scheme = ASB()
            state = self.scheme.start(problem, completed(problem, state))
        self.left -= 1
        return self.scheme.step(problem, state)
