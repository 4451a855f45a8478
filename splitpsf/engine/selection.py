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
    held = [part.matrix for part in problem.parts if part.span is None]
    sparse = [matrix for matrix in held if scipy.sparse.issparse(matrix)]
    short_rows = all(matrix.nnz <= _LONG_ROW * matrix.shape[0] for matrix in sparse)
    if sparse and short_rows and choose_x_step(problem).name == "sparse":
        return ASB()
    if FISTA().obstacle(problem) is None:
        return _Relay(FISTA())
    return ASB() if not sparse and choose_x_step(problem).is_direct else _Relay(PrimalDual())


def _is_small(problem: Problem) -> bool:
    """A factor then costs next to nothing, and so do the inner solves of smooth terms."""
    inner = (part.size for part in problem.parts if isinstance(part.proximal, SmoothProximal))
    return max(problem.size, sum(inner)) <= MOST_TO_PROBE


class _Relay:
    """Cheap steps for a while, and then ASB, which does not mind ill conditioning. For one run."""

    def __init__(self, first: "Scheme") -> None:
        self.scheme, self.count = first, 0

    @property
    def name(self) -> str:
        return type(self.scheme).__name__

    def start(self, problem: Problem, state: State) -> State:
        # FISTA cannot start outside the domain of a smooth term.
        if isinstance(self.scheme, FISTA) and self.scheme.outside(problem, state):
            self.scheme = ASB()
        return self.scheme.start(problem, state)

    def step(self, problem: Problem, state: State) -> State:
        if not isinstance(self.scheme, ASB) and self._is_spent(problem):
            self.scheme = ASB()
            state = self.scheme.start(problem, completed(problem, state))
        self.count += 1
        return self.scheme.step(problem, state)

    def _is_spent(self, problem: Problem) -> bool:
        if self.count == _STEPS_A_FACTOR:
            x_step = choose_x_step(problem)
            return x_step.is_direct or x_step.name == "sparse"
        return self.count >= _STEPS_A_KRYLOV_RUN
