"""A term made ready for the iteration: flat, of one precision, and checked."""

import math
from functools import cached_property

import numpy as np
import pyproximal

from splitpsf._checks import Array, Shape
from splitpsf._threads import blockwise
from splitpsf.engine.shortcuts import faster_functional, faster_operator
from splitpsf.engine.term import Term
from splitpsf.engine.wrappers import corrected, data_arrays, evaluate
from splitpsf.errors import InputError, SolverError
from splitpsf.functionals import Huber, Poisson, Prox

_LANCZOS_STEPS = 12
_CONVEX_AND_ELEMENTWISE = (pyproximal.L1, pyproximal.L2, pyproximal.Box, Huber, Poisson)


def norm(vector: Array) -> float:
    """Return the Euclidean norm of a flat array."""
    return math.sqrt(vector @ vector) if vector.dtype == np.float64 else _single_norm(vector)


def _single_norm(vector: Array) -> float:
    with np.errstate(over="ignore"):
        square = float(vector @ vector)
    return math.sqrt(square) if 1e-25 < square < 1e35 else norm(vector.astype(np.float64))


def noise(size: int, *, seed: int) -> Array:
    """Return a reproducible probe with entries between −1 and 1."""
    probe = np.random.default_rng(seed).random(size)
    probe *= 2
    probe -= 1
    return probe


def clash(first: Shape, second: Shape) -> bool:
    """Say whether two shapes cannot be views of one array, as a transposed one cannot."""
    long_first, long_second = ([n for n in shape if n > 1] for shape in (first, second))
    same_axes = len(long_first) == len(long_second)
    return math.prod(first) != math.prod(second) or (same_axes and long_first != long_second)


def _shift_and_clip(point: Array, shift: Array, lower: Array, upper: Array) -> Array:
    """The prox of an L1 norm on a box where no entry is negative."""
    return np.clip(point - shift, lower, upper)


class Part:
    """What a scheme needs of one term ``f(A x)``. Every array is flat, and no input is modified.

    A result may be a view of the input, so never change one in place.
    """

    def __init__(self, term: Term, number: int, domain: Shape, dtype: np.dtype) -> None:
        self.term, self.operator, self.dtype = term, faster_operator(term.operator), dtype
        on = "" if term.operator is None else f" of {type(term.operator).__name__.strip('_')}"
        self.name = (
            f"terms[{number}] ({term.name or type(term.functional).__name__.strip('_') + on})"
        )
        self.functional = faster_functional(corrected(term.functional, self.name))
        self.domain = domain
        self.shape: Shape = (
            domain if term.operator is None else tuple(map(int, term.operator.dimsd))
        )
        self.size = math.prod(self.shape)
        self.bounds: tuple[Array, Array] | None = None
        self.claim_holds = False
        self._try_functional()
        if self.operator is not None:
            self._check_adjoint()

    def forward(self, x: Array) -> Array:
        """Return ``A x``."""
        if self.operator is None:
            return x
        return self._checked(self.operator.matvec(x), x, "its operator")

    def adjoint(self, y: Array) -> Array:
        """Return ``Aᵀ y``."""
        if self.operator is None:
            return y
        return self._checked(self.operator.rmatvec(y), y, "its operator's adjoint")

    def prox(self, point: Array, step: float) -> Array:
        """Return the minimiser of ``step·f + ½‖· − point‖²``."""
        if self.bounds is not None and self._is_linear:
            return blockwise(_shift_and_clip, point, step * self._slope, *self.bounds)
        argument = point.copy() if self._overwrites else point
        output = self.functional.prox(argument.reshape(self._layout), float(step))
        result = self._checked(output, point, "its prox")
        return result if self.bounds is None else np.clip(result, *self.bounds)

    def expands(self, step: float) -> bool:
        """Say whether the prox moves two random points apart, which convexity forbids."""
        first, second = (2 * noise(self.size, seed=seed).astype(self.dtype) for seed in (6, 7))
        return norm(self.prox(first, step) - self.prox(second, step)) > 1.001 * norm(first - second)

    def value(self, point: Array) -> float:
        """Return ``f(point)``, leaving out indicators. It is NaN if f has no value."""
        return evaluate(self.functional, point.reshape(self._layout))[0]

    @cached_property
    def norm(self) -> float:
        """An estimate of ‖A‖ that errs on the large side."""
        if self.operator is None:
            return 1.0
        vector = noise(math.prod(self.domain), seed=5)
        vector /= norm(vector)
        previous, diagonal, off_diagonal = vector, [], [0.0]
        for _ in range(_LANCZOS_STEPS):
            image = self.adjoint(self.forward(vector))
            diagonal.append(float(vector @ image))
            image = image - diagonal[-1] * vector - off_diagonal[-1] * previous
            off_diagonal.append(norm(image))
            if off_diagonal[-1] <= 1e-7 * max(diagonal):
                break
            previous, vector = vector, image / off_diagonal[-1]
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
        # Lanczos approaches the top eigenvalue from below; its residual bounds the shortfall.
        return math.sqrt(1.01 * (values[-1] + off_diagonal[-1] * abs(vectors[-1, -1]))) or 1.0

    @property
    def box(self) -> tuple[Array, Array] | None:
        """The flat bounds, if this term is a box constraint on the unknown."""
        if self.operator is not None or type(self.functional) is not pyproximal.Box:
            return None
        return self._flat(self.functional.lower), self._flat(self.functional.upper)

    @property
    def accepts_bounds(self) -> bool:
        """Whether clipping the prox gives the prox of the term plus a box."""
        plain = self.operator is None and getattr(self.functional, "Op", None) is None
        return plain and type(self.functional) in _CONVEX_AND_ELEMENTWISE

    def add_bounds(self, lower: Array, upper: Array) -> None:
        """Take a box constraint into this term, which saves a split."""
        self.bounds, self.constrained = (lower, upper), True
        f = self.functional
        self._is_linear = type(f) is pyproximal.L1 and f.g is None and bool(np.all(lower >= 0))
        if self._is_linear:
            self._slope = self._flat(f.sigma)

    def _flat(self, value: Array | float) -> Array:
        array = np.asarray(value, self.dtype)
        return array if array.ndim == 0 else np.broadcast_to(array, self._layout).ravel()

    def _checked(self, output: Array, given: Array, source: str) -> Array:
        result = np.asarray(output, given.dtype).ravel()
        if not math.isfinite(norm(result)):
            if norm(given) < 1e30:
                raise SolverError(f"{self.name}: {source} returned NaN or infinity")
            raise OverflowError
        return result

    def _try_functional(self) -> None:
        """Find the layout that the functional wants, and whether it overwrites its input."""
        f = self.functional
        if isinstance(f, Poisson) and clash(f.counts.shape, self.shape):
            raise InputError(
                f"{self.name}: counts has shape {f.counts.shape}, but its argument has {self.shape}"
            )
        if isinstance(f, pyproximal.L1 | pyproximal.L2 | pyproximal.L21) and np.min(f.sigma) < 0:
            raise InputError(f"{self.name}: sigma must not be negative")
        # PyProximal wants flat arrays, but one that holds a shaped array only works in that shape.
        shaped = [a.shape for a in data_arrays(f) if a.ndim > 1 and not isinstance(f, Poisson)]
        layouts = [shape for shape in shaped if not clash(shape, self.shape)]
        layouts += (
            [self.shape, (self.size,)]
            if shaped or isinstance(f, Prox)
            else [(self.size,), self.shape]
        )
        point = noise(self.size, seed=4).astype(self.dtype, copy=False)
        failure: Exception | None = None
        for self._layout in dict.fromkeys(layouts):
            argument = point.copy()
            try:
                output = f.prox(argument.reshape(self._layout), float(self.term.step or 1.0))
                if np.size(output) != self.size:
                    raise ValueError(f"it returned shape {np.shape(output)}")
            except (ValueError, IndexError) as error:
                failure = failure or error
                continue
            if np.iscomplexobj(output):
                raise InputError(f"{self.name}: the engine solves real problems only")
            self._overwrites = not np.array_equal(argument, point)
            output = self._checked(output, point, "its prox")
            self.constrained = evaluate(f, output.reshape(self._layout))[1]
            return
        raise InputError(
            f"{self.name}: its prox fails on an argument of shape {self.shape}: {failure}"
        ) from failure

    def _check_adjoint(self) -> None:
        assert self.operator is not None
        x = noise(math.prod(self.domain), seed=2)
        if np.iscomplexobj(image := self.operator.matvec(x)):
            raise InputError(f"{self.name}: the engine solves real problems only")
        image = self._checked(image, x, "its operator")
        y = noise(self.size, seed=3)
        # The mismatch of a wrong adjoint is of the order of ‖A x‖, as y has entries of order 1.
        back = self.adjoint(y)
        left, right = float(image @ y), float(x @ back)
        if abs(left - right) > self.precision * (norm(image) + norm(back)):
            raise InputError(
                f"{self.name}: the operator's adjoint is wrong: for random x and y, <A x, y> is "
                f"{left:.6g} but <x, Aᵀ y> is {right:.6g}. Check it with pylops.utils.dottest."
            )

    @property
    def precision(self) -> float:
        """The relative error that rounding in the operator can explain."""
        single = self.operator is not None and self.operator.dtype == np.float32
        return 5e-5 if single else 1e-6
