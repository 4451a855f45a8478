"""One term as the monitor sees it: a split, a subgradient there, and a step to probe them with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import Part
from splitpsf.engine.proximal import SmoothProximal
from splitpsf.engine.vectors import Scale, noise, times

# A prox's output may be off by this many times the unit roundoff of its input.
_ROUNDINGS = 4

# Takes an envelope and an image, or a block of both, and returns numbers that add up over blocks.
Measure = Callable[["Envelope", Any], Any]
Total = Callable[[Measure], Any]
# A nudge of this power of the unit roundoff crosses few kinks, and leaves a difference most digits.
_NUDGE_POWER = 0.4


@dataclass(frozen=True, eq=False)
class Envelope:
    """The smooth function ``s ↦ min over u of f(u) + ⟨y, z + s − u⟩ + ‖z + s − u‖² / 2γ``.

    It touches f at the split z, with the dual y as its slope. A smooth f stands for itself.
    """

    part: Part
    split: Array
    dual: Array
    step: Scale

    def verified(self) -> "Envelope":
        """Return this if its dual is a subgradient at its split, and else a pair nearby that is."""
        if (
            isinstance(self.part.proximal, SmoothProximal)
            and (slope := self.slope(0.0)) is not None
        ):
            return replace(self, dual=slope.astype(self.split.dtype, copy=False))
        point = self.split + times(self.dual, self.step)
        split = self.part.prox(point, self.step)
        rounding = _ROUNDINGS * np.finfo(point.dtype).eps * (np.abs(point) + np.abs(split))
        if np.all(holds := np.abs(split - self.split) <= rounding):
            return self
        dual = np.where(holds, self.dual, times(point - split, 1 / self.step))
        return replace(self, split=split, dual=dual)

    def pull(self) -> Array:
        """Return ``Aᵀ y``."""
        return self.part.adjoint(self.dual)

    def along(self, x: Array) -> Total:
        """Return a function that applies any measure to this envelope and to ``A x``."""
        return self.against(self.part.forward(x))

    def against(self, image: Array | None) -> Total:
        """Return the same for an image that is at hand, or for none."""
        return lambda measure: measure(self, image)

    def in_double(self) -> "Envelope":
        return replace(self, split=self.split.astype(float), dual=self.dual.astype(float))

    def slope(self, shift: Array | float) -> Array | None:
        """Return the gradient at a shift s, or None outside a smooth function's domain."""
        if isinstance(self.part.proximal, SmoothProximal):
            return self.part.proximal.gradient(self.split + shift)
        point = times(self.dual, self.step) + self.split
        point += shift
        return times(point - self.part.prox(point, self.step), 1 / self.step)

    def stiffness(self, shift: Array | float, slope: Array) -> Scale:
        """Return the curvature times the step: 0 where f is flat, and 1 at a kink or a wall."""
        part, roundoff = self.part, float(np.finfo(self.split.dtype).eps)
        sizes = np.abs(self.split) + np.abs(times(self.dual, self.step))
        typical = float(np.mean(times(sizes, part.rows))) or 1.0
        share = roundoff**_NUDGE_POWER
        nudge = share * (part.tie(sizes) + share**0.5 * typical / part.rows)
        nudge = times(np.sign(noise(part.size, seed=10)).astype(sizes.dtype, copy=False), nudge)
        if (there := self.slope(shift + nudge)) is None:
            return 1.0
        found = part.tie(times(there - slope, self.step) / nudge)
        return found * (found > _ROUNDINGS**2 * roundoff / share)
