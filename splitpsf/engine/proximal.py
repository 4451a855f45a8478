"""A functional made ready for the iteration: of flat, real arrays, with a step for each entry."""

import math
from functools import cached_property

import numpy as np
import pyproximal
from pyproximal import ProxOperator

from splitpsf._checks import Array, Shape
from splitpsf.engine import traits
from splitpsf.engine.gradients import in_domain
from splitpsf.engine.vectors import EPS, Scale, clash, noise, varies
from splitpsf.engine.wrappers import data_arrays, evaluate, nested
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson, Prox, Smooth, norms
from splitpsf.functionals.smooth import descend, inside
from splitpsf.operators.pairs import as_complex, as_pairs

# Each prox of a smooth term starts from the last and cuts its error by this factor, so the error
# shrinks with the outer steps, and the limit is exact.
_INNER_REDUCTION = 1e-4
# A gradient passes if differences confirm it this closely at any of these relative distances.
_GRADIENT_MATCH, _DISTANCES = 1e-2, 10.0 ** np.arange(-2, -13, -2)


class Proximal:
    """The value and the prox of a functional, in whichever layout it wants its argument."""

    def __init__(self, functional: ProxOperator, shape: Shape, *, paired: bool) -> None:
        self.functional, self.shape, self.paired = functional, shape, paired
        self.size = math.prod(shape) * (1 + paired)
        self.layout, self.overwrites = shape, True
        # A penalty on each entry's size extends to complex entries, but its code may not.
        self._by_modulus = paired and hasattr(functional, "elementwise")

    def settle(self, name: str, step: float, dtype: np.dtype) -> Array:
        """Find the layout, and whether the prox overwrites its input. Return one of its outputs."""
        self._check_arguments(name)
        point = noise(self.size, seed=4).astype(dtype, copy=False)
        failure: Exception | None = None
        for layout in self._layouts():
            self.layout, argument = layout, point.copy()
            try:
                output = self._try(argument, step)
                if output.size != self.size:
                    raise ValueError(f"it returned {output.size // (1 + self.paired)} entries")
            except (ValueError, IndexError) as error:
                failure = failure or error
                continue
            if np.iscomplexobj(output):
                raise InputError(
                    f"{name}: its prox returns complex numbers for real ones. For a complex "
                    "unknown, pass a complex start."
                )
            self.overwrites = not np.array_equal(argument, point)
            return output
        raise InputError(
            f"{name}: it fails on an argument of shape {self.shape}: {failure}"
        ) from failure

    def take_on_trust(self, name: str) -> bool:
        """Set the layout of a functional whose prox is known, unless its arrays' shapes are odd."""
        self._check_arguments(name)
        self.layout, self.overwrites = self._layouts()[0], False
        held = [] if isinstance(self.functional, Poisson) else data_arrays(self.functional)
        return all(a.shape == self.layout for a in held)

    def _try(self, point: Array, step: float) -> Array:
        return self._call(point, step)

    def _check_arguments(self, name: str) -> None:
        f = self.functional
        if isinstance(f, Poisson) and clash(f.counts.shape, self.shape):
            raise InputError(
                f"{name}: counts has shape {f.counts.shape}, but its argument has {self.shape}"
            )
        if isinstance(f, pyproximal.L1 | pyproximal.L2 | pyproximal.L21) and np.min(f.sigma) < 0:
            raise InputError(f"{name}: sigma must not be negative")
        if isinstance(f, norms.L21):
            groups = math.prod(self.shape) // f.ndim
            if np.size(f.sigma) not in (1, groups):
                raise InputError(
                    f"{name}: sigma needs one number, or one for each of {groups} groups"
                )
        if self.paired and any(isinstance(inner, traits.REAL_ONLY) for inner in nested(f)):
            raise InputError(
                f"{name}: it is defined for real numbers, but its argument is complex. For a real "
                "unknown, pass real=True."
            )

    def _layouts(self) -> list[Shape]:
        """PyProximal wants flat arrays, but one that holds a shaped array works in that shape."""
        f, flat = self.functional, (math.prod(self.shape),)
        shaped = [a.shape for a in data_arrays(f) if a.ndim > 1 and not isinstance(f, Poisson)]
        layouts = [shape for shape in shaped if not clash(shape, self.shape)]
        wants_shape = isinstance(f, Prox) or any(
            type(inner) is Smooth or isinstance(inner, pyproximal.L21_plus_L1)
            for inner in nested(f)
        )
        layouts += [self.shape, flat] if shaped or wants_shape else [flat, self.shape]
        return list(dict.fromkeys(layouts))

    def _shaped(self, point: Array) -> Array:
        return (as_complex(point) if self.paired else point).reshape(self.layout)

    def value(self, point: Array) -> tuple[float, bool]:
        """Return the value with every indicator left out, and whether there was one."""
        x = self._shaped(point)
        return evaluate(self.functional, np.abs(x) if self._by_modulus else x)

    def gradient(self, point: Array) -> Array | None:
        """Return the gradient of a functional that has one, or None outside its domain."""
        x = self._shaped(point.copy())
        if not in_domain(self.functional, x):
            return None
        slope = np.ravel(self.functional.grad(x))
        slope = np.broadcast_to(slope, x.size).astype(x.dtype)
        if not np.isfinite(slope).all():
            return None
        return as_pairs(slope) if self.paired else slope

    def prox(self, point: Array, step: Scale) -> Array:
        """Return the prox. An array of steps must be constant on each of ``groups``."""
        if not isinstance(step, np.ndarray):
            return self._call(point.copy() if self.overwrites else point, float(step))
        if self.takes_arrays:
            return self._call(point, step[:: 1 + self.paired].reshape(self.layout))
        # The groups do not see each other, so one call serves all that share a step.
        result = np.empty_like(point)
        for level in np.unique(step):
            np.copyto(result, self.prox(point, level), where=step == level)
        return result

    def _call(self, point: Array, step: Scale) -> Array:
        x = self._shaped(point)
        if self._by_modulus:
            output = np.sign(x) * self.functional.prox(np.abs(x), step)
        else:
            output = self.functional.prox(x, step)
        return as_pairs(np.ravel(output)) if self.paired else np.ravel(output)

    @cached_property
    def takes_arrays(self) -> bool:
        """Whether a step for each entry costs one call."""
        return traits.takes_arrays(self.functional)

    def pair(self, point: Array, step: float) -> tuple[Array, Array]:
        """Return a point, and ``step`` times a subgradient there."""
        output = self.prox(point, step)
        return output, point - output

    @cached_property
    def groups(self) -> Array | None:
        """A label for each entry, if the functional is a sum over the groups that they mark."""
        labels = traits.known_groups(self.functional, math.prod(self.shape))
        if labels is None and not traits.is_known(self.functional):
            separable = traits.looks_separable(self.pair, self.size, 1 + self.paired)
            labels = np.arange(math.prod(self.shape)) if separable else None
        return labels if labels is None or not self.paired else np.repeat(labels, 2)

    def is_convex(self, step: float, dtype: np.dtype) -> bool:
        """Say whether it is convex, as far as its class or some probes tell."""
        known = traits.known_convexity(self.functional)
        return traits.looks_convex(self.pair, self.size, step, dtype) if known is None else known


class SmoothProximal(Proximal):
    """The same for a function that has a gradient alone. Each prox starts from the last."""

    takes_arrays = True

    def settle(self, name: str, step: float, dtype: np.dtype) -> Array:
        output = super().settle(name, step, dtype)
        self._check_gradient(name)
        return output

    def _try(self, point: Array, step: float) -> Array:
        self.oracle = self.functional.oracle(self.layout, paired=self.paired)
        self.last = inside(self.oracle, point.astype(float))
        return self.last

    def _check_gradient(self, name: str) -> None:
        slope = self.oracle(self.last)[1]
        # Along this direction the entries' slopes add up, and cannot cancel.
        direction = np.abs(noise(self.size, seed=8)) * np.where(slope < 0, -1, 1)
        stated, found = float(slope @ direction), []
        for distance in _DISTANCES:
            ahead, behind = (
                self.oracle(self.last + h * direction)[0] for h in (distance, -distance)
            )
            found.append((ahead - behind) / (2 * distance))
            rounding = EPS * abs(ahead) / distance if distance == _DISTANCES[0] else 0
            if abs(found[-1] - stated) <= _GRADIENT_MATCH * stated + rounding < math.inf:
                return
        if stated and np.isfinite(found).any():
            raise InputError(
                f"{name}: the gradient does not belong to the value: along one direction it gives "
                f"a slope of {stated:.6g}, but differences give {found[1]:.6g}"
            )

    def value(self, point: Array) -> tuple[float, bool]:
        return self.oracle(point.astype(float))[0], False

    def gradient(self, point: Array) -> Array | None:
        """Return the gradient, or None outside the domain."""
        value, slope = self.oracle(point.astype(float))
        return slope if value < math.inf else None

    def pair(self, point: Array, step: float) -> tuple[Array, Array]:
        slope = self.gradient(point)
        return point, np.full(self.size, np.nan) if slope is None else step * slope

    def prox(self, point: Array, step: Scale) -> Array:
        curvature = self.curvature(self.last, each=True) if varies(step) else 0.0
        self.last = descend(
            self.oracle,
            point.astype(float),
            step,
            self.last,
            reduction=_INNER_REDUCTION,
            curvature=curvature,
        )
        return self.last

    def curvature(self, point: Array, *, each: bool) -> Scale:
        """Return the second derivative by each entry of a sum over entries, or else their mean."""
        signs = 1.0 if each else np.sign(noise(self.size, seed=8))
        here, sizes = self.gradient(point), np.abs(point.astype(float))
        sizes = sizes + math.sqrt(EPS) * sizes.mean() if sizes.any() else sizes + 1
        shift = math.sqrt(EPS) * signs * sizes
        if here is None or (there := self.gradient(point + shift)) is None:
            return 0.0
        if each:
            return np.maximum((there - here) / shift, 0)
        return max(float((there - here) @ shift / (shift @ shift)), 0.0)
