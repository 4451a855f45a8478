"""The ways to hold a term's split z and Bregman variable b, which a ``State`` shows on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.engine.part import Part
from splitpsf.engine.state import State


@dataclass(frozen=True, eq=False)
class Pair:
    """Both, as they are."""

    part: Part
    step: float
    split: Array
    bregman: Array


@dataclass(frozen=True, eq=False)
class Point:
    """The prox's input ``v = z + b``, from which both follow. A costly z is ``kept`` as well."""

    part: Part
    step: float
    point: Array
    kept: Array | None = None

    @property
    def split(self) -> Array:
        return self.part.prox(self.point, self.step) if self.kept is None else self.kept

    @property
    def bregman(self) -> Array:
        split = self.split
        spare = self.part.passes is not None and self.kept is None
        return np.subtract(self.point, split, out=split if spare else None)


@dataclass(frozen=True, eq=False)
class Joined:
    """Neither: a quadratic's split is ``A x`` itself, and at a step of 1/σ, b is its misfit."""

    part: Part
    step: float
    x: Array

    @property
    def split(self) -> Array:
        return self.part.forward(self.x)

    @property
    def bregman(self) -> Array:
        return self.split - self.part.centre


Held = Pair | Point | Joined


class OnDemand(Sequence[Array]):
    """Stands for a state's ``splits`` or ``bregman``, and makes an array each time it is read."""

    def __init__(self, held: Sequence[Held], name: str) -> None:
        self.held, self.name = held, name

    def __len__(self) -> int:
        return len(self.held)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(getattr(each, self.name) for each in self.held[index])
        return getattr(self.held[index], self.name)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return tuple, (self[:],)


def holding(state: State, x: Array, held: Sequence[Held]) -> State:
    """Return a state at x whose splits, Bregman variables and steps are these."""
    splits: Any = OnDemand(held, "split")
    bregman: Any = OnDemand(held, "bregman")
    steps = tuple(each.step for each in held)
    return replace(state, x=x, splits=splits, bregman=bregman, steps=steps)


def held_in(state: State) -> Sequence[Held] | None:
    """Return what `holding` put in a state, unless some of it was replaced since."""
    splits: Any = state.splits
    bregman: Any = state.bregman
    if not (isinstance(splits, OnDemand) and isinstance(bregman, OnDemand)):
        return None
    same = splits.held is bregman.held and state.steps == tuple(e.step for e in splits.held)
    return splits.held if same else None


def in_full(state: State) -> State:
    """Return the state with plain tuples of arrays."""
    if isinstance(state.splits, tuple) and isinstance(state.bregman, tuple):
        return state
    if held := held_in(state):
        splits = tuple(each.split for each in held)
        bregman = tuple(
            each.point - split if isinstance(each, Point) else each.bregman
            for each, split in zip(held, splits)
        )
        return replace(state, splits=splits, bregman=bregman)
    return replace(state, splits=tuple(state.splits), bregman=tuple(state.bregman))
