"""Several unknowns on one grid, whose operators one basis turns into a small matrix a frequency."""

import math
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.engine.matrices import matrices_within
from splitpsf.engine.part import Part
from splitpsf.engine.probe import basis_for, tolerance
from splitpsf.engine.unknowns import Unknowns
from splitpsf.engine.vectors import Scale, clash, noise
from splitpsf.operators.bases import BASES, Basis

# Memory grows as the square of this: an image, a vector field and a tensor field in 3-D.
_MOST_CHANNELS = 13
# Passes of Sinkhorn's iteration over the handful of terms and channels.
_PASSES = 20


@dataclass(frozen=True, eq=False)
class Gram:
    """The entries of AᵀA between the channels that A sees, with the frequencies last."""

    channels: list[int]
    entries: Array

    @property
    def peaks(self) -> Array:
        """For each of its channels, the largest entry on the diagonal."""
        return np.array([self.entries[k, k].real.max() for k in range(len(self.channels))])


@dataclass(frozen=True, eq=False)
class Coupling:
    """A basis, and each part's Gram matrix in it. A channel is one grid's worth of an unknown."""

    basis: Basis
    grams: list[Gram]
    channels: int

    def columns(self) -> Scale:
        """Return the scale that gives all channels equal weight in the terms that join them."""
        squares = np.zeros((len(self.grams), self.channels))
        for row, gram in zip(squares, self.grams):
            row[gram.channels] = gram.peaks if len(gram.channels) > 1 else 0
        squares, scale = squares[squares.any(axis=1)], np.ones(self.channels)
        for _ in range(_PASSES):
            sums = (1 / (squares @ scale)) @ squares
            scale = 1 / np.where(sums > 0, sums, 1)
        scale = np.sqrt(scale / np.median(scale))
        return (
            1.0 if scale.max() < 2 * scale.min() else np.repeat(scale, math.prod(self.basis.shape))
        )


def find_coupling(parts: list[Part], unknowns: Unknowns) -> Coupling | None:
    """Return a verified coupling, if the unknowns have one."""
    if any(matrices_within(part.operator) for part in parts):
        return None
    shapes = list(unknowns.shapes.values())
    tails = {shape[start:] for shape in shapes for start in range(len(shape))}
    for grid in sorted(tails, key=lambda each: (math.prod(each), len(each), each), reverse=True):
        channels = sum(map(math.prod, shapes)) // math.prod(grid)
        if channels > _MOST_CHANNELS or not all(_stacks(shape, grid) for shape in shapes):
            continue
        for name in BASES:
            basis = basis_for(name, grid, paired=unknowns.is_complex)
            found = takewhile(bool, (_gram(part, basis, channels) for part in parts))
            if len(grams := [gram for gram in found if gram is not None]) == len(parts):
                return Coupling(basis, grams, channels)
    return None


def _stacks(shape: Shape, grid: Shape) -> bool:
    """Say whether an array of this shape can be a stack of grids."""
    if len(shape) == 1:
        return shape[0] % math.prod(grid) == 0
    return not clash(shape[-len(grid) :], grid)


def _gram(part: Part, basis: Basis, count: int) -> Gram | None:
    """Probe each channel with the sum of the basis, and verify the answer on noise."""

    def normal(x: Array) -> Array:
        return part.adjoint(part.forward(x.ravel())).reshape(count, *basis.shape)

    size = math.prod(basis.shape)
    spans = [block.span for block in part.operator.blocks]
    seen = [k for span in spans for k in range(span.start // size, span.stop // size)]
    ones, responses = basis.inverse(np.ones(basis.spectrum_shape)), []
    for channel in seen:
        x = np.zeros((count, *basis.shape))
        x[channel] = ones
        responses.append(basis.forward(normal(x)[seen]))
    gram = Gram(seen, np.stack(responses, axis=1))
    # Each channel in its own units, so that a large one cannot hide the others.
    units = np.sqrt(np.where(gram.peaks > 0, gram.peaks, 1)).reshape(-1, *[1] * len(basis.shape))
    x = noise(count * size, seed=1).reshape(count, *basis.shape)
    x[seen] /= units
    actual = normal(x)[seen] / units
    expected = basis.inverse(np.einsum("kl...,l...->k...", gram.entries, basis.forward(x[seen])))
    holds = np.abs(expected / units - actual).max() <= tolerance(part) * np.abs(actual).max()
    return gram if holds else None
