"""Let the monitor examine a term block by block, so that a check needs next to no memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import thread_map
from splitpsf.engine.envelope import Envelope, Measure, Total
from splitpsf.engine.fused.held import Held, Joined, Point, held_in
from splitpsf.engine.fused.passes import Passes, Rows
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.vectors import Scale


@dataclass(frozen=True, eq=False)
class _Block:
    """What an envelope needs of a part, for some of its rows."""

    passes: Passes
    block: Rows
    size: int
    proximal, rows = None, 1.0

    def prox(self, point: Array, step: float) -> Array:
        return self.passes.prox_of_block(point, step, self.block)

    def tie(self, values: Array) -> float:
        return float(values.mean())


class BlockEnvelope:
    """The `Envelope` of a term that is held as its prox's input."""

    def __init__(self, held: Point, passes: Passes, step: float) -> None:
        self.held, self.passes, self.part, self.step = held, passes, held.part, step

    @property
    def split(self) -> Array:
        return self.held.split

    def verified(self) -> "BlockEnvelope":
        """Return this: split and dual come from the prox here, and are not the scheme's claim."""
        return self

    def pull(self) -> Array:
        held, passes = self.held, self.passes
        out = np.zeros(passes.voxels if passes.stencil else self.part.size, passes.dtype)
        blend = -1 / held.step, 1 / held.step
        passes.sweep(out, blend, (held.point, None), (held.kept, None), held.step)
        return out if passes.stencil else self.part.adjoint(out)

    def along(self, x: Array) -> Total:
        if self.passes.stencil:
            return self._total(lambda rows: self.passes.image(x, rows))
        return self.against(self.part.forward(x))

    def against(self, image: Array | None) -> Total:
        return self._total(lambda rows: None if image is None else self.passes.block(image, rows))

    def _total(self, image_of: Callable[[Rows], Array | None]) -> Total:
        held, passes = self.held, self.passes

        def of_block(measure: Measure, rows: Rows) -> Any:
            point = passes.block(held.point, rows)
            split = passes.prox_of_block(point, held.step, rows)
            dual = point - split
            dual /= held.step
            block: Any = _Block(passes, rows, point.size)
            return measure(Envelope(block, split, dual, self.step), image_of(rows))

        return lambda measure: np.sum(thread_map(lambda r: of_block(measure, r), passes.blocks), 0)


def envelopes(problem: Problem, state: State, steps: Sequence[Scale]) -> list[Any]:
    """Return each term's envelope, to be probed with these steps."""
    if (held := held_in(state)) is None:
        return list(map(Envelope, problem.parts, state.splits, state.duals, steps))
    return list(map(_envelope, held, steps))


def _envelope(held: Held, step: Scale) -> Envelope | BlockEnvelope:
    if isinstance(held, Point) and held.part.passes is not None:
        return BlockEnvelope(held, held.part.passes, float(step))
    split = held.split
    bregman = split - held.part.centre if isinstance(held, Joined) else held.bregman
    return Envelope(held.part, split, bregman / held.step, step)
