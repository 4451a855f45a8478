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
        moves = [self._begin(each, x, images.pop(i, None)) for i, each in enumerate(held)]
        steps = state.steps
        if self.tune is not None and self.tune.tick():
            splits, bregman = zip(*(self._foresee(*move) for move in moves))
            steps = self.tune.update(replace(state, x=x, splits=splits, bregman=bregman)).steps
        right = _RightSide(self.constant, self.problem)
        held = [self._finish(i, *moves.pop(0), step, right) for i, step in enumerate(steps)]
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

    def _begin(self, held: Held, x: Array, image: Array | None) -> tuple[Held, Array | None]:
        """Return a compiled term with the source of its pass, and any other a step on."""
        part, step, passes = held.part, held.step, held.part.passes
        if isinstance(held, Joined):
            return replace(held, x=x), None
        if image is None:
            image = x if passes is not None and passes.stencil else part.forward(x)
        if passes is None:
            split = held.split
            point = self.alpha * (image - split) + split + held.bregman
            return Pair(part, step, split := part.prox(point, step), point - split), None
        if isinstance(held, Pair):
            held = Point(part, step, held.split + held.bregman, held.split)
        return held, x if passes.stencil else image

    def _foresee(self, held: Held, source: Array | None) -> tuple[Array, Array]:
        """Return a sample of the split and the Bregman variable that this step leads to."""
        if source is None or not isinstance(held, Point) or held.part.passes is None:
            return _sample(held)
        foresee = held.part.passes.sampled_step
        point, split = foresee(held.point, held.kept, held.step, source, self.alpha)
        return split, point - split

    def _finish(
        self, index: int, held: Held, source: Array | None, step: float, right: _RightSide
    ) -> Held:
        """Return a term after this step, and change to another step size, at the same dual."""
        if isinstance(held, Point) and (passes := held.part.passes) is not None:
            point = np.empty_like(held.point)
            new = Point(held.part, step, point, np.empty_like(point) if passes.costly else None)
            return self._sweep(index, held, new, right, source)
        if isinstance(held, Pair) and step != held.step:
            held = replace(held, step=step, bregman=held.bregman * (step / held.step))
        return self._hand_on(index, held, right)

    def _sweep(
        self, index: int, old: Point, new: Point, right: _RightSide, source: Array | None = None
    ) -> Point:
        """Fill the new point's arrays, and give the x-step its target, in one pass."""
        part, passes, moves = new.part, new.part.passes, new is not old
        assert passes is not None
        if passes.stencil:
            out, weight = right.gathered, 1 / new.step
            part.products += (1 + moves) * (part.span is None)
        else:
            # An image from the x-step is ours, and its memory can take the target.
            spare = source if index in self.x_step.spectra else None
            out, weight = np.empty_like(new.point) if spare is None else spare, 1.0
        passes.sweep(
            out,
            (2 * weight, -weight),
            (old.point, new.point if moves else None),
            (old.kept, new.kept if moves else None),
            old.step,
            growth=new.step / old.step,
            source=source,
            alpha=self.alpha,
        )
        if not passes.stencil:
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
