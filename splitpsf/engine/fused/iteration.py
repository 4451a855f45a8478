"""The iteration of ``ASB``, rearranged to keep one array a term and to pass over it once.

With ``z = prox(v)`` and ``b = v − z``, the equations are

    x ← argmin Σ ‖Aᵢ x − (2 zᵢ − vᵢ)‖² / γᵢ
    vᵢ ← vᵢ + α (Aᵢ x − zᵢ)

One compiled pass does the second, and at once adds the term's share to the right-hand side of the
next x-step. A term that the passes do not know takes the same steps in NumPy.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.fused.held import Held, Joined, Pair, Point, held_in, holding
from splitpsf.engine.fused.passes import Passes
from splitpsf.engine.problem import Problem
from splitpsf.engine.spectral import Spectral
from splitpsf.engine.state import State
from splitpsf.engine.tuner import StepTuner
from splitpsf.engine.vectors import norm


class _RightSide:
    """The x-step's data: the targets of terms that are diagonal, and ``Σ Aᵀ t / γ`` of the rest."""

    def __init__(self, constant: Array | None, problem: Problem) -> None:
        self.targets: dict[int, Array] = {}
        self.gathered = (
            np.zeros(problem.size, problem.dtype) if constant is None else constant.copy()
        )


class FusedIteration:
    """What ``ASB`` keeps between the steps of a large problem."""

    def __init__(self, problem: Problem, state: State, x_step: Spectral, alpha: float) -> None:
        self.problem, self.x_step, self.alpha = problem, x_step, alpha
        self.joined = [part.curvature is not None for part in problem.parts]
        pulls = [
            part.adjoint(np.broadcast_to(part.centre, part.size).astype(problem.dtype)) / step
            for part, step, joined in zip(problem.parts, state.steps, self.joined)
            if joined and np.any(part.centre)
        ]
        self.constant = sum(pulls[1:], pulls[0]) if pulls else None
        self.tune = None
        if any(not (p.term.step or joined) for p, joined in zip(problem.parts, self.joined)):
            self.tune = StepTuner(problem, _thinned(state, self._held(state)), x_step, self.joined)
        self._next: tuple[Sequence[Held], _RightSide] | None = None

    def __call__(self, state: State) -> State:
        held = self._held(state)
        x, images = self._x_step(held)
        if not math.isfinite(norm(x)):
            raise OverflowError
        right = _RightSide(self.constant, self.problem)
        held = [
            self._advance(i, each, x, images.pop(i, None), right) for i, each in enumerate(held)
        ]
        if self.tune is not None and self.tune.tick():
            steps = self.tune.update(_thinned(holding(state, x, held), held)).steps
            del right
            right = _RightSide(self.constant, self.problem)
            held = [self._with_step(i, each, steps[i], right) for i, each in enumerate(held)]
        self._next = held, right
        return holding(state, x, held)

    def _held(self, state: State) -> Sequence[Held]:
        parts = self.problem.parts
        return held_in(state) or [
            Joined(part, step, state.x) if joined else Pair(part, step, z, b)
            for part, joined, step, z, b in zip(
                parts, self.joined, state.steps, state.splits, state.bregman
            )
        ]

    def _x_step(self, held: Sequence[Held]) -> tuple[Array, dict[int, Array]]:
        (known, right), self._next = self._next or (None, None), None
        if right is None or known is not held:
            right = _RightSide(self.constant, self.problem)
            for index, each in enumerate(held):
                self._hand_on(index, each, right)
        self.x_step.weigh(tuple(1 / each.step for each in held))
        pending = [right.gathered]
        del right.gathered
        return self.x_step.solve(right.targets, pending)

    def _advance(
        self, index: int, held: Held, x: Array, image: Array | None, right: _RightSide
    ) -> Held:
        part, step, alpha = held.part, held.step, self.alpha
        if isinstance(held, Joined):
            return replace(held, x=x)
        if (passes := part.passes) is None or not passes.stencil:
            image = part.forward(x) if image is None else image
        if passes is None:
            split = held.split
            point = alpha * (image - split) + split + held.bregman
            split = part.prox(point, step)
            return self._hand_on(index, Pair(part, step, split, point - split), right)
        if isinstance(held, Pair):
            old = Point(part, step, held.split + held.bregman, held.split)
            point = old.point
        else:
            old, point = held, np.empty_like(held.point)
        new = Point(part, step, point, np.empty_like(point) if passes.costly else None)
        part.products += passes.stencil and part.span is None
        return self._sweep(index, old, new, right, source=x if passes.stencil else image)

    def _with_step(self, index: int, held: Held, step: float, right: _RightSide) -> Held:
        """Change the step, and keep the split and the dual. No one else has seen this point yet."""
        if isinstance(held, Point) and step != held.step:
            return self._sweep(index, held, replace(held, step=step), right)
        if isinstance(held, Pair):
            held = replace(held, step=step, bregman=held.bregman * (step / held.step))
        return self._hand_on(index, held, right)

    def _sweep(
        self, index: int, old: Point, new: Point, right: _RightSide, source: Array | None = None
    ) -> Point:
        """Fill the new point's arrays, and give the x-step its target, in one pass."""
        part, passes, moves = new.part, new.part.passes, new is not old
        assert passes is not None
        # An image from the x-step is ours, and its memory can take the target.
        spare = source if index in self.x_step.spectra else None
        out = (
            right.gathered
            if passes.stencil
            else np.empty_like(new.point)
            if spare is None
            else spare
        )
        weight = 1 / new.step if passes.stencil else 1.0
        passes.sweep(
            out,
            (2 * weight, -weight),
            (old.point, new.point if moves else None),
            (old.kept, new.kept if moves else None),
            (old.step, new.step),
            source=source,
            alpha=0.0 if source is None else self.alpha,
        )
        if passes.stencil:
            part.products += part.span is None
        else:
            self._give(index, new, out, right)
        return new

    def _hand_on(self, index: int, held: Held, right: _RightSide) -> Held:
        """Give the x-step a term's target, ``z − b``."""
        if isinstance(held, Point) and held.part.passes is not None:
            return self._sweep(index, held, held, right)
        if not isinstance(held, Joined):
            self._give(index, held, held.split - held.bregman, right)
        return held

    def _give(self, index: int, held: Held, target: Array, right: _RightSide) -> None:
        if index in self.x_step.spectra:
            right.targets[index] = target
        else:
            target /= held.step
            right.gathered += held.part.adjoint(target)


def _thinned(state: State, held: Sequence[Held]) -> State:
    """Return the state with an even sample of the entries of each split and Bregman variable."""
    splits, bregman = zip(*map(_sample, held))
    return replace(state, splits=splits, bregman=bregman)


def _sample(held: Held) -> tuple[Array, Array]:
    if isinstance(held, Joined):
        return held.x[:0], held.x[:0]
    if (passes := held.part.passes) is None:
        return held.split[:: Passes.thinning].copy(), held.bregman[:: Passes.thinning].copy()
    if isinstance(held, Pair):
        return passes.sample(held.split), passes.sample(held.bregman)
    prox, point = passes.sampled_prox(held.point)
    return (split := prox(held.step)), point - split
