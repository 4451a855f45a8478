"""The x-step of ASB: minimise ``Σ wᵢ ‖Aᵢ x − tᵢ‖²`` for targets t and weights w.

This file has the common frame, and the x-steps that need no linear algebra of ours.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.problem import Problem
from splitpsf.engine.vectors import Scale, norm, times, varies
from splitpsf.errors import InputError
from splitpsf.operators.pairs import as_complex, as_pairs

Weights = tuple[Scale, ...]
NormalSolver = Callable[[Array, tuple[float, ...]], Array]

# A user's solver may be iterative, so it need only leave this share of a random right-hand side.
_CUSTOM_RESIDUAL = 1e-3
# Weights that spread this far leave a direct solve in float64 six digits.
DIRECT_FREEDOM = 1e10


class XStep:
    """The common frame: correct the last x by the fit to its misfits, and apply each operator.

    An error in the fit thus shrinks with the outer steps, and the limit is exact.

    Attributes
    ----------
    takes_metrics
        Whether a weight may have a value for each entry.
    freedom
        The factor by which such values may leave those of the equilibrated problem.
    is_direct
        Whether it resolves every direction that float64 can, whatever the weights.
    """

    name = "none"
    takes_metrics, freedom, is_direct = False, 1.0, False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.parts = problem, problem.parts
        self.weights: Weights = ()
        self._last: tuple[Array | None, list[Array]] = None, []

    def __call__(
        self, targets: Sequence[Array], weights: Weights, guess: Array
    ) -> tuple[Array, list[Array]]:
        """Return x and each ``Aᵢ x``."""
        self.weigh(weights)
        return self.fit(targets, guess)

    def weigh(self, weights: Weights) -> None:
        """Take on these weights."""
        if not self.weights or not all(map(_same, weights, self.weights)):
            self.weights = weights
            self.factorise()

    def factorise(self) -> None:
        """Prepare for new weights."""

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        images = self._last[1] if guess is self._last[0] else self.images(guess)
        change = self.correct([t - image for t, image in zip(targets, images)])
        x = guess + change.astype(guess.dtype, copy=False)
        self._last = last = x, self.images(x)
        return last

    def correct(self, misfits: Sequence[Array]) -> Array:
        """Return the d that minimises ``Σ wᵢ ‖Aᵢ d − misfitᵢ‖²``."""
        raise NotImplementedError

    def images(self, x: Array) -> list[Array]:
        """Return each ``Aᵢ x``."""
        return [part.forward(x) for part in self.parts]

    def gather(self, vectors: Sequence[Array]) -> Array:
        """Return ``Σ Aᵢᵀ wᵢ vᵢ``."""
        pieces = (
            part.adjoint(times(v, w)) if varies(w) else w * part.adjoint(v)
            for part, w, v in zip(self.parts, self.weights, vectors)
        )
        first = next(pieces)
        return reduce(
            np.ndarray.__iadd__, pieces, first.copy() if varies(self.weights[0]) else first
        )

    def normal(self, x: Array) -> Array:
        """Return ``Σ Aᵢᵀ wᵢ Aᵢ x``."""
        return self.gather(self.images(x))


def _same(first: Scale, second: Scale) -> bool:
    return np.array_equal(first, second) if varies(first) or varies(second) else first == second


class Diagonal(XStep):
    """Divide by a normal matrix that is diagonal."""

    name = "diagonal"
    takes_metrics, freedom, is_direct = True, DIRECT_FREEDOM, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.of_ones = self.images(np.ones(problem.size))

    def factorise(self) -> None:
        diagonal = self.gather(self.of_ones)
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        self.inverse = inverse.astype(self.problem.dtype, copy=False)

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        x = self.gather(targets)
        x *= self.inverse
        return x, self.images(x)


class Linearised(XStep):
    """Take one gradient step, short enough that its quadratic model lies above the misfit."""

    name = "linearised"
    takes_metrics = True

    def factorise(self) -> None:
        pairs = zip(self.parts, self.weights)
        curvature = sum(float(np.max(w / part.rows**2)) * part.gain**2 for part, w in pairs)
        self.length = self.problem.columns**2 / curvature

    def correct(self, misfits: Sequence[Array]) -> Array:
        return times(self.gather(misfits), self.length)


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
        x = self._solve(right)
        if x.shape != right.shape or not norm(self.normal(x) - right) <= _CUSTOM_RESIDUAL * norm(
            right
        ):
            raise InputError("x_step(right, weights) does not solve Σ weights[i] AᵢᵀAᵢ x = right")

    def fit(self, targets: Sequence[Array], guess: Array) -> tuple[Array, list[Array]]:
        x = self._solve(self.gather(targets))
        return x, self.images(x)

    def _solve(self, right: Array) -> Array:
        paired = self.problem.unknowns.is_complex
        x = np.ravel(
            self.solver(as_complex(right) if paired else right, tuple(map(float, self.weights)))
        )
        return np.asarray(as_pairs(x) if paired else x, right.dtype)
