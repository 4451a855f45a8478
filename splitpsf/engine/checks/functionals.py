"""Check a prox against minimisation, and a gradient against differences."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from pyproximal import ProxOperator

from splitpsf._checks import Array, Shape
from splitpsf.engine.vectors import EPS
from splitpsf.engine.wrappers import evaluate, holds_complex, nested, shapes_held
from splitpsf.errors import InputError
from splitpsf.functionals import Smooth

# The sizes of the points, and the steps as multiples of those. Most faults show only near a knee.
_SIZES, _STEPS = (1.0, 3.0, 0.3, 10.0, 0.03, 100.0), (1.0, 0.1, 10.0)
# Rivals come from steps that are off by these factors, and lie at these shares of the way to
# other points. So many entries are also moved one at a time.
_FACTORS, _SHARES, _ENTRIES = (0.5, 0.9, 1.1, 2.0), (-0.1, -0.01, 0.01, 0.1, 0.3, 0.6, 1.0), 6
# An error counts from this share of the sizes involved: more than a careful inner solver leaves.
_TOLERANCE = 1e-4
# Indicators forgive up to 1e-4, so a rival must have this much room inside their set.
_ROOM = 1e-3
# A value may be off by this many times the unit roundoff.
_ROUNDINGS = 1000
# A gradient passes if differences confirm it at any of these distances, since some cross a kink.
_DISTANCES = 10.0 ** np.arange(-2, -9, -1)
# Shapes to try on a functional that suggests none. Groups of 1, 2, 3, 4 and 6 divide the first.
_USUAL = [(12,), (3, 4), (4, 4), (2, 3, 4), *((n,) for n in range(2, 1025))]


def check_functional(
    functional: ProxOperator, *, shape: int | Iterable[int] | None = None, seed: int = 0
) -> None:
    """Check a functional as it is, without the corrections that ``solve`` would make.

    At points and steps of many sizes, a search for a lower ``tau·f + ½‖· − x‖²`` than the prox's
    must fail, and the gradient, if there is one, must match differences of the value. A prox with
    no value can only be checked to belong to one function at all steps.

    Parameters
    ----------
    shape
        The argument's shape. By default it is that of the functional's data, or a small one.
    """
    if not isinstance(functional, ProxOperator):
        raise InputError(
            f"functional must be a pyproximal.ProxOperator, not {type(functional).__name__}: "
            "splitpsf.Prox or splitpsf.Smooth wraps plain functions"
        )
    with np.errstate(all="ignore"):
        check = _Check(functional, np.random.default_rng(seed))
        check.find_shape(None if shape is None else tuple(np.ravel(np.array(shape)).tolist()))
        for size in _SIZES:
            if check.has_gradient:
                check.gradient(size)
            for step, centred in itertools.product(_STEPS if check.has_prox else (), (False, True)):
                check.minimiser(size, step * size, centred=centred)


def _defines(f: ProxOperator, method: str) -> bool:
    return getattr(getattr(f, method), "__func__", None) is not getattr(ProxOperator, method)


def _length(array: Array) -> float:
    return float(np.linalg.norm(array.ravel()))


class _Check:
    def __init__(self, f: ProxOperator, random: np.random.Generator) -> None:
        self.f, self.random, self.name = f, random, type(f).__name__.strip("_")
        theirs = type(f).__module__.startswith("pyproximal")
        whole = f.hasgrad and all(_defines(inner, "grad") for inner in nested(f))
        self.has_gradient = whole if theirs else _defines(f, "grad")
        # The prox of a Smooth is a search along its gradient, and is right if that is.
        self.has_prox = (_defines(f, "prox") or _defines(f, "proxdual")) and not isinstance(
            f, Smooth
        )
        if not (self.has_prox or self.has_gradient):
            self.fail("it defines no prox, proxdual or grad")

    def fail(self, reason: str) -> None:
        raise AssertionError(f"{self.name}: {reason}")

    def find_shape(self, given: Shape | None) -> None:
        held = [tuple(shape) for shape in shapes_held(self.f)]
        for inner in nested(self.f):
            stated = (getattr(inner, key, None) for key in ("shape", "dim", "dims", "n"))
            held += [tuple(np.ravel(each).tolist()) for each in stated if each is not None]
        hinted = [each for shape in held for each in ((math.prod(shape),), shape)]
        failure = None
        for shape in [given] if given else hinted + _USUAL:
            self.shape = shape
            try:
                point = self.draw(1.0)
                output = self.f.prox(point, 1.0) if self.has_prox else self.f.grad(point)
                if np.size(output) != point.size:
                    raise ValueError(f"it returned {np.size(output)} entries for {point.size}")
                self.value(point)
                return
            except (ValueError, IndexError, TypeError) as error:
                failure = failure or f"it fails on an argument of shape {shape}: {error}"
        self.fail(f"{failure}. If it wants another, pass shape=...")

    def draw(self, size: float) -> Array:
        point = size * self.random.normal(size=self.shape)
        return point + 1j * self.random.permutation(point) if holds_complex(self.f) else point

    def prox(self, point: Array, step: float) -> Array:
        output = np.reshape(self.f.prox(point.copy(), step), point.shape)
        if not np.isfinite(output).all():
            self.fail(f"its prox returns NaN or infinity at tau={step:g}")
        return output

    def value(self, point: Array) -> float:
        return evaluate(self.f, point.copy())[0]

    def allows(self, point: Array) -> bool | None:
        """Say whether a point is in the domain, or return None if a wrapper hides that."""
        value, constrained = evaluate(self.f, point.copy())
        if not constrained:
            return value < math.inf
        answer = self.f(point.copy())
        return bool(answer) if isinstance(answer, bool | np.bool_) else None

    def gradient(self, size: float) -> None:
        drawn = self.draw(size)
        points = drawn, np.abs(drawn), 1 / (2 + np.abs(drawn))
        if (point := next((p for p in points if math.isfinite(self.value(p))), None)) is None:
            return
        slope = np.ravel(self.f.grad(point.copy())) + np.zeros(point.size)
        direction = self.draw(_length(point) / math.sqrt(point.size))
        stated, found = float(np.vdot(slope, direction).real), []
        scale = _length(slope * direction.ravel())
        for distance in _DISTANCES:
            ahead, behind = (self.value(point + h * direction) for h in (distance, -distance))
            found.append((ahead - behind) / (2 * distance))
            rounding = _ROUNDINGS * EPS * abs(ahead) / _DISTANCES[0]
            if abs(found[-1] - stated) <= _TOLERANCE * scale + rounding < math.inf:
                return
        if np.isfinite(found).any():
            self.fail(
                f"its gradient does not belong to its value: along one direction it gives a slope "
                f"of {stated:.6g}, but differences give {found[len(found) // 2]:.6g}"
            )

    def minimiser(self, size: float, step: float, *, centred: bool) -> None:
        point = self.draw(size)
        if centred:
            # A long step finds the functional's data, about which its knees lie.
            point += self.prox(point, _SIZES[-1] ** 2 * size)
        output = self.prox(point, step)
        if _length(self.prox(point, step) - output) > _TOLERANCE * _length(point):
            self.fail("its prox gives another answer when it is called again")
        if math.isnan(self.value(output)):
            return self.consistent(point, step, output)
        others = [self.prox(point + self.draw(size), step) for _ in _FACTORS]
        others += [self.prox(point, factor * step) for factor in _FACTORS]
        if self.allows(output) is False:
            self.nearly_inside(point, step, output)
        if self.value(output) < math.inf:
            rivals = self.rivals(point, output, [*others, 0 * point, point])
            room = _ROOM * evaluate(self.f, output.copy())[1] * max(1.0, _length(output))
            outwards = room * (point - output) / (_length(point - output) or 1.0)
            inside = (each for each in rivals if self.allows(each) and self.allows(each + outwards))
            self.unbeaten(point, step, output, itertools.chain(others, inside))
        return None

    def nearly_inside(self, point: Array, step: float, output: Array) -> None:
        """Rounding may leave an output just outside the domain, but no farther than that."""
        inwards = output - point if _length(output - point) else -output
        inwards = inwards * max(_length(output), _ROOM * _length(point)) / (_length(inwards) or 1.0)
        near, *far = (self.allows(output + share * inwards) for share in (_ROOM, *_SHARES[-4:]))
        if any(far) and not near:
            self.fail(f"its prox returns a point outside its domain at tau={step:g}")

    def rivals(self, point: Array, output: Array, targets: list[Array]) -> Iterator[Array]:
        """Yield points on lines from the output: to each target, and along single entries."""
        moves = [target - output for target in targets]
        for index in self.random.permutation(point.size)[:_ENTRIES]:
            for target in (point.flat[index], 0):
                moves.append(np.zeros_like(output))
                moves[-1].flat[index] = target - output.flat[index]
        return (output + share * move for move in moves if move.any() for share in _SHARES)

    def unbeaten(self, point: Array, step: float, output: Array, rivals: Iterable[Array]) -> None:
        def cost(candidate: Array) -> float:
            return step * self.value(candidate) + _length(candidate - point) ** 2 / 2

        own, way = cost(output), _length(output - point)
        for rival in rivals:
            apart = _length(rival - output)
            margin = _TOLERANCE * apart * (apart + way) + _ROUNDINGS * EPS * abs(own)
            if apart > _TOLERANCE * _length(point) and cost(rival) < own - margin:
                worst = int(np.argmax(np.abs(rival - output)))
                self.fail(
                    f"its prox misses the minimiser of tau·f + ½‖· − x‖². At tau={step:g} it "
                    f"reaches {own:.9g}, but another point has {cost(rival):.9g}. They differ most "
                    f"at entry {worst}, where x is {point.flat[worst]:.6g}, the prox gives "
                    f"{output.flat[worst]:.6g} and that point has {rival.flat[worst]:.6g}."
                )

    def consistent(self, point: Array, step: float, output: Array) -> None:
        """Any prox takes the point half-way to its output, with half the step, to that output."""
        again = self.prox((point + output) / 2, step / 2)
        if _length(again - output) > _TOLERANCE * max(_length(point), _length(output)):
            self.fail(
                f"its answers at tau={step:g} and at half that are not the prox of one function. "
                "If it is a denoiser, fix its strength with Term(..., step=...)."
            )
