"""A term made ready for the iteration: flat, real, of one precision, and checked."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyproximal
from pylops import LinearOperator

from splitpsf._checks import Array, Shape
from splitpsf._threads import blockwise
from splitpsf.engine import matrices
from splitpsf.engine.corrections import trusted
from splitpsf.engine.fused.formulas import fits, recipe_of
from splitpsf.engine.fused.passes import Passes
from splitpsf.engine.gradients import has_gradient, known_lipschitz, probed_lipschitz
from splitpsf.engine.proximal import Proximal, SmoothProximal
from splitpsf.engine.term import Term
from splitpsf.engine.traits import ELEMENTWISE
from splitpsf.engine.unknowns import Unknowns
from splitpsf.engine.vectors import Scale, clash, noise, norm, times, varies
from splitpsf.engine.wrappers import holds_complex
from splitpsf.errors import InputError, SolverError
from splitpsf.functionals import Smooth, norms
from splitpsf.operators import Convolution, Differences, GaussianBlur, Structure
from splitpsf.operators.joint import Block, Joint
from splitpsf.operators.matrix import Matrix
from splitpsf.operators.second_differences import Hessian
from splitpsf.operators.stencil import Laplacian, Stencil

# These many steps find a norm to about 1%, which the estimate then adds.
_LANCZOS_STEPS, _LANCZOS_MARGIN = 12, 1.01
# Lanczos has found an invariant subspace once its residual is down to float32's rounding.
_LANCZOS_BREAKDOWN = 1e-7
# The relative error that rounding can explain, in an operator of float32 and in any other, which
# may still hold float32 inside.
_SINGLE_PRECISION, _PRECISION = 5e-5, 1e-6
# No rounding in a prox moves two points apart by this factor.
_EXPANSION = 1.001
# An input beyond this has run away, and is itself to blame for an output that is not finite.
_HUGE = 1e30
# A step that is off by the root of this factor costs few iterations.
_LEVELS_APART = 8.0
#: Loading compiled code takes most of a second, and compiling it some seconds once. With fewer
#: unknowns than this, a whole run is often as short.
SMALLEST_COMPILED = 1 << 19
# Our own tests vouch for the adjoints and the structures of these.
_KNOWN = Convolution, Differences, GaussianBlur, Hessian, Laplacian, Stencil


def _shift_and_clip(point: Array, shift: Array, lower: Array, upper: Array) -> Array:
    """The prox of an L1 norm on a box where no entry is negative."""
    return np.clip(point - shift, lower, upper)


class Part:
    """What a scheme needs of one term ``f(A x)``. Every array is flat, and no input is modified.

    A result may be a view of the input, so never change one in place.

    Attributes
    ----------
    span
        The slice of x that is this term's argument, if its operator is an identity.
    rows, gain
        The scale E that equilibrates the operator's rows, and the norm of ``E A D`` for the scale
        D of the problem's columns.
    matrix
        The operator's dense or sparse matrix, if an x-step can use it.
    known
        Whether the operator is one of ours, which needs no probe.
    products
        How often the operator or its adjoint has been applied. An identity does not count.
    """

    def __init__(self, term: Term, number: int, unknowns: Unknowns, dtype: np.dtype) -> None:
        self.term, self.dtype, self.domain = term, dtype, unknowns.shape
        self.products, factors = 0, unknowns.factors[number]
        kinds = [type(f).__name__.strip("_") for f in term.factors().values() if not np.isscalar(f)]
        on = f" of {' + '.join(kinds)}" if kinds else ""
        self.name = (
            f"terms[{number}] ({term.name or type(term.functional).__name__.strip('_') + on})"
        )
        self.functional = trusted(term.functional, self.name)
        self.shape = self._image_shape(factors, unknowns)
        self.paired = (
            unknowns.is_complex
            or bool(unknowns.complex_factors[number])
            or holds_complex(term.functional)
        )
        self.size = math.prod(self.shape) * (1 + self.paired)
        self._bind(number, unknowns)
        kind = SmoothProximal if isinstance(self.functional, Smooth) else Proximal
        self.proximal = kind(self.functional, self.shape, paired=self.paired)
        # A probe of a large argument costs as much as an iteration.
        self.large = unknowns.size >= SMALLEST_COMPILED and not self.paired
        self._recipe = recipe_of(self.functional) if self.large else None
        if (
            self._recipe
            and fits(self._recipe, self.size)
            and self.proximal.take_on_trust(self.name)
        ):
            self.constrained = self._recipe.bounds is not None
        else:
            output = self.proximal.settle(self.name, term.step or 1.0, dtype)
            output = self._checked(output, np.zeros(1, dtype), "its prox")
            self._recipe, self.constrained = None, self.proximal.value(output)[1]
        self.known = type(self.operator) in _KNOWN
        self.bounds: tuple[Array, Array] | None = None
        self.rows: Scale = 1.0
        self.matrix: Any = None
        self.claim_holds, self.matched, self.mismatch, self._adjoint_factor = False, True, 0.0, 1.0
        if self.span is None and not self.known:
            self._check_adjoint()

    def _image_shape(self, factors: dict[str, Any], unknowns: Unknowns) -> Shape:
        images = {
            name: tuple(map(int, f.dimsd))
            if isinstance(f, LinearOperator)
            else unknowns.shapes[name]
            for name, f in factors.items()
        }
        shape = max(images.values(), key=len)
        if any(clash(shape, other) for other in images.values()):
            raise InputError(f"{self.name}: images of the shapes {images} cannot be added")
        return shape

    def _bind(self, number: int, unknowns: Unknowns) -> None:
        """Set the operator that maps the flat vector of all unknowns to this term's argument."""
        blocks = [
            Block(
                f,
                unknowns.spans[name],
                name in unknowns.complex_factors[number],
            )
            for name, f in unknowns.factors[number].items()
        ]
        first, lone = blocks[0].factor, len(unknowns.spans) == 1
        is_operator = isinstance(first, LinearOperator)
        plain = len(blocks) == 1 and self.paired == unknowns.is_complex
        self.span = blocks[0].span if plain and not is_operator and first == 1 else None
        self.operator: Any
        if lone and self.span is not None:
            self.operator = None
        elif lone and is_operator and not self.paired:
            self.operator = first
        else:
            shape = self.size, unknowns.size
            self.operator = Joint(
                blocks, shape, pairs_in=unknowns.is_complex, pairs_out=self.paired
            )

    def forward(self, x: Array) -> Array:
        """Return ``A x``."""
        if self.span is not None:
            return x if self.operator is None else x[self.span]
        self.products += 1
        if (compiled := self._passes_for(x)) and compiled.stencil:
            return self._checked(compiled.image(x), x, "its operator")
        return self._checked(self.operator.matvec(x), x, "its operator")

    def adjoint(self, y: Array) -> Array:
        """Return ``Aᵀ y``."""
        if self.operator is None:
            return y
        self.products += self.span is None
        back = self._checked(self.operator.rmatvec(y), y, "its operator's adjoint")
        return times(back, self._adjoint_factor)

    def prox(self, point: Array, step: Scale) -> Array:
        """Return the minimiser of ``step·f + ½‖· − point‖²``."""
        if not varies(step) and (compiled := self._passes_for(point)):
            return self._checked(compiled.prox(point, float(step)), point, "its prox")
        if self.bounds is not None and self._is_linear:
            return blockwise(_shift_and_clip, point, step * self._slope, *self.bounds)
        if self.bounds is not None and self.box is not None:
            return np.clip(point, *self.bounds)
        result = self._checked(self.proximal.prox(point, step), point, "its prox")
        return result if self.bounds is None else np.clip(result, *self.bounds)

    @cached_property
    def passes(self) -> Passes | None:
        """The compiled form of a common functional in a large problem."""
        if self._recipe is None:
            return None
        recipe = replace(self._recipe, bounds=self.bounds or self._recipe.bounds)
        return Passes(recipe, self.operator, self.domain, self.size, self.dtype)

    def _passes_for(self, vector: Array) -> Passes | None:
        return self.passes if self._recipe and vector.dtype == self.dtype else None

    def set_precision(self, dtype: np.dtype) -> None:
        """Iterate in this type from now on."""
        self.dtype = dtype
        for cached in "passes", "centre":
            vars(self).pop(cached, None)

    @cached_property
    def curvature(self) -> float | None:
        """The σ of a term ``σ/2 ‖A x − centre‖²`` whose step is free, or else None."""
        f = self.functional
        if type(f) is not norms.L2 or f.q is not None or self.bounds or self.term.step:
            return None
        plain = np.ndim(f.sigma) == 0 and f.sigma > 0 and not self.paired
        return float(f.sigma) if plain else None

    @cached_property
    def centre(self) -> Array:
        data = 0.0 if self.functional.b is None else self.functional.b
        return self._flat(
            np.reshape(data, self.proximal.layout) if np.size(data) == self.size else data
        )

    @cached_property
    def claim(self) -> Structure | None:
        """The structure that the term or its operator declares."""
        claim = self.term.structure or getattr(self.operator, "structure", None)
        return claim if isinstance(claim, Structure) else None

    def conjugate_prox(self, point: Array, step: Scale) -> Array:
        """Return the prox of the convex conjugate f*, by Moreau's identity."""
        return point - times(self.prox(times(point, 1 / step), 1 / step), step)

    @cached_property
    def smooth(self) -> bool:
        """Whether f has a ``gradient``."""
        return self.bounds is None and self.term.step is None and has_gradient(self.functional)

    def gradient(self, point: Array) -> Array:
        """Return ``∇f(point)``, which is NaN outside the domain of f."""
        if not self.smooth:
            raise InputError(f"{self.name} has no gradient: take its prox, or test part.smooth")
        slope = self.proximal.gradient(point)
        return np.full_like(point, np.nan) if slope is None else np.asarray(slope, point.dtype)

    @cached_property
    def lipschitz(self) -> float:
        """A Lipschitz constant of ∇f, or infinity. That of the whole term is ``norm²`` times it.

        It is exact for the libraries' functionals, and for others the most that probes find.
        """
        if not self.smooth:
            return math.inf
        known = known_lipschitz(self.functional)
        return probed_lipschitz(self.gradient, self.size) if known is None else known

    @cached_property
    def tightness(self) -> float | None:
        """The ν for which ``A Aᵀ = ν I``, if any. The prox of f then gives that of ``f(A x)``."""
        if self.span is not None:
            return 1.0
        y = noise(self.size, seed=3)
        back = self.forward(self.adjoint(y))
        factor = float(back @ y / (y @ y))
        holds = factor > 0 and np.abs(back - factor * y).max() <= self.precision * factor
        return factor if holds else None

    def expands(self, step: float) -> bool:
        """Say whether the prox moves two random points apart, by more than rounding can."""
        first, second = (2 * noise(self.size, seed=seed).astype(self.dtype) for seed in (6, 7))
        apart = norm(self.prox(first, step) - self.prox(second, step))
        return apart > _EXPANSION * norm(first - second)

    def value(self, point: Array) -> float:
        """Return ``f(point)``, leaving out indicators. It is NaN if f has no value."""
        return self.proximal.value(point)[0]

    @cached_property
    def convex(self) -> bool:
        """Whether the functional is convex, as far as its class or some probes tell."""
        if self._recipe is not None:
            return True
        if self.term.step is not None and math.isnan(self.value(np.zeros(self.size, self.dtype))):
            # A denoiser is slow, and means nothing far from its data.
            return not self.expands(self.term.step)
        return self.proximal.is_convex(self.term.step or 1.0, self.dtype)

    @cached_property
    def groups(self) -> Array | None:
        """Labels of the entries that must share a step, or None if all must."""
        return self.proximal.groups if self.term.step is None and self.convex else None

    def tie(self, values: Array) -> Scale:
        """Return the mean of some values over each group of entries that must share a step."""
        if self.groups is None:
            return float(values.mean())
        return (np.bincount(self.groups, values) / np.bincount(self.groups))[self.groups]

    def rounded(self, metric: Scale) -> Scale:
        """Return a metric with few distinct values, if each of them costs a call of the prox."""
        if not varies(metric) or self.proximal.takes_arrays:
            return metric
        return _LEVELS_APART ** np.round(np.log(metric) / math.log(_LEVELS_APART))

    @cached_property
    def metric(self) -> Scale:
        """The factor on the step of each entry that makes up for the scale of its row."""
        return self.rounded(self.rows**-2)

    @cached_property
    def norm(self) -> float:
        """An estimate of ‖A‖ that errs on the large side."""
        return 1.0 if self.span is not None else self.scaled_norm(1.0, 1.0)

    @cached_property
    def gain(self) -> float:
        return self.norm

    def scaled_norm(self, rows: Scale, columns: Scale) -> float:
        """Estimate the norm of the operator with its rows and columns multiplied by these."""
        vector = noise(math.prod(self.domain), seed=5)
        vector /= norm(vector)
        previous, diagonal, off_diagonal = vector, [], [0.0]
        for _ in range(_LANCZOS_STEPS):
            image = times(self.forward(times(vector, columns)), rows**2)
            image = times(self.adjoint(image), columns)
            diagonal.append(float(vector @ image))
            image = image - diagonal[-1] * vector - off_diagonal[-1] * previous
            off_diagonal.append(norm(image))
            if off_diagonal[-1] <= _LANCZOS_BREAKDOWN * max(diagonal):
                break
            previous, vector = vector, image / off_diagonal[-1]
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
        # Lanczos approaches the top eigenvalue from below; its residual bounds the shortfall.
        top = values[-1] + off_diagonal[-1] * abs(vectors[-1, -1])
        return math.sqrt(_LANCZOS_MARGIN * top) or 1.0

    def size_of(self, image: Array) -> float:
        """Return the norm of an argument, with each entry in the units of its row."""
        return norm(times(image, self.rows))

    def pull_of(self, dual: Array) -> float:
        """Return the most that a dual of this size could pull on x, in equilibrated units."""
        return self.gain * norm(times(dual, 1 / self.rows))

    def find_matrix(self) -> None:
        """Set ``matrix`` from products along the operator's shorter side."""
        size = math.prod(self.domain)
        if self.size < size:
            self.matrix = matrices.by_columns(self.adjoint, self.size).T
        else:
            self.matrix = matrices.by_columns(self.forward, size)

    def set_rows(self, rows: Scale, columns: Scale) -> None:
        """Take on a scale for the rows, given that of the problem's columns."""
        self.rows = rows
        if self.span is not None:
            self.gain = float(np.max(rows * (columns[self.span] if varies(columns) else columns)))
        elif varies(rows) or varies(columns):
            self.gain = self.scaled_norm(rows, columns)

    @cached_property
    def box(self) -> tuple[Array, Array] | None:
        """The flat bounds, if this term is a box constraint on an unknown."""
        if self.span is None or type(self.functional) is not pyproximal.Box:
            return None
        return self._flat(self.functional.lower), self._flat(self.functional.upper)

    @property
    def accepts_bounds(self) -> bool:
        """Whether clipping the prox gives the prox of the term plus a box."""
        return self.span is not None and type(self.functional) in ELEMENTWISE

    def add_bounds(self, lower: Array, upper: Array) -> None:
        """Take a box constraint into this term, which saves a split."""
        self.bounds, self.constrained = (lower, upper), True
        f = self.functional
        self._is_linear = type(f) is pyproximal.L1 and f.g is None and bool(np.all(lower >= 0))
        if self._is_linear:
            self._slope = self._flat(f.sigma)

    def _flat(self, value: Array | float) -> Array:
        array = np.asarray(value, self.dtype)
        return array if array.ndim == 0 else np.broadcast_to(array, self.proximal.layout).ravel()

    def _checked(self, output: Array, given: Array, source: str) -> Array:
        result = np.asarray(output, given.dtype).ravel()
        if not math.isfinite(norm(result)):
            if norm(given) < _HUGE:
                raise SolverError(f"{self.name}: {source} returned NaN or infinity")
            raise OverflowError
        return result

    def _check_adjoint(self) -> None:
        x, y = noise(math.prod(self.domain), seed=2), noise(self.size, seed=3)
        image = self.forward(x)
        try:
            back = self.adjoint(y)
        except NotImplementedError as error:
            raise InputError(
                f"{self.name}: the operator has no adjoint: give it rmatvec"
            ) from error
        left, right = float(image @ y), float(x @ back)
        # The mismatch of a wrong adjoint is of the order of ‖A x‖, as y has entries of order 1.
        self.mismatch = abs(left - right) / (norm(image) + norm(back) or 1.0)
        if self.mismatch <= self.precision:
            return
        if not self.term.approximate_adjoint:
            raise InputError(
                f"{self.name}: the operator's adjoint is wrong: for random x and y, <A x, y> is "
                f"{left:.6g} but <x, Aᵀ y> is {right:.6g}. Check it with pylops.utils.dottest. If "
                "it is meant to be only close, as a back-projector may be, pass "
                "approximate_adjoint=True to the Term."
            )
        self._match_adjoint(back)

    def _match_adjoint(self, x: Array) -> None:
        """Find the true adjoint if that is cheap, or else this one's best multiple."""
        if matrices.worth_probing(self.size, x.size, columns=matrices.MOST_FOR_ADJOINT):
            self.operator = Matrix(matrices.by_columns(self.forward, x.size))
            return
        image = self.forward(x)
        overlap = float(x @ self.adjoint(image))
        if overlap <= 0:
            raise InputError(
                f"{self.name}: the operator's adjoint is not even close to the true one"
            )
        self.matched, self._adjoint_factor = False, float(image @ image) / overlap

    @property
    def precision(self) -> float:
        """The relative error that rounding in the operator can explain."""
        single = self.operator is not None and self.operator.dtype == np.float32
        return _SINGLE_PRECISION if single else _PRECISION
