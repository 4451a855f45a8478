"""Cover a large image with little memory: by overlapping tiles, and by bins."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Tile:
    """The ``window`` of an image that is worked on, and the ``core`` of it that is kept."""

    window: Box
    core: Box

    @property
    def kept(self) -> Box:
        """The core, counted from the window's corner."""
        pairs = zip(self.core, self.window)
        return tuple(slice(core.start - at.start, core.stop - at.start) for core, at in pairs)


def plan_tiles(
    shape: Shape, overlap: Sequence[int], *, cost: Callable[[Shape], float], memory: float
) -> list[Tile]:
    """Return the tiles of least total cost, none of which costs more than ``memory``.

    The cores cover the image once. A window has ``overlap`` more voxels on each side, as far as
    the image goes, and ``cost`` gives the bytes that a window of some shape needs.
    """
    if cost(shape) <= memory:
        whole = tuple(slice(0, length) for length in shape)
        return [Tile(whole, whole)]
    plans = []
    for cuts in itertools.product(*map(_cuts, shape, overlap)):
        pieces, window = zip(*cuts)
        plans.append((cost(window), pieces))
    affordable = [(each * math.prod(pieces), pieces) for each, pieces in plans if each <= memory]
    if not affordable:
        raise too_little_memory(memory, min(plans)[0], "the smallest tile that this PSF allows")
    spans = map(_spans, shape, overlap, min(affordable)[1])
    return [Tile(*zip(*each)) for each in itertools.product(*spans)]


def too_little_memory(memory: float, needed: float, purpose: str) -> InputError:
    """Return the error for a budget that cannot be met, in a unit that suits the command too."""
    return InputError(
        f"memory of {memory / 1e9:.3g} GB is too little for {purpose}: "
        f"give at least {math.ceil(needed / 1e6) / 1e3:g} GB"
    )


def _cuts(length: int, overlap: int) -> list[tuple[int, int]]:
    """List numbers of pieces worth trying along an axis, each with its longest window."""
    # A core much shorter than the overlap multiplies the work and saves little memory.
    most = max(1, length // max(overlap, 8))
    numbers = {min(math.ceil(1.1**power), most) for power in range(150)}
    return [
        (pieces, max(window.stop - window.start for window, _ in _spans(length, overlap, pieces)))
        for pieces in sorted(numbers)
    ]


def _spans(length: int, overlap: int, pieces: int) -> list[tuple[slice, slice]]:
    """Return each piece's window and core along one axis."""
    edges = [length * piece // pieces for piece in range(pieces + 1)]
    return [
        (slice(max(start - overlap, 0), min(stop + overlap, length)), slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


def bin_means(image: Array, bins: Sequence[int], mask: Array | None = None) -> Array:
    """Return the mean of each bin of voxels, or NaN where ``mask`` ignores all of them."""
    slabs = []
    for start in range(0, len(image), bins[0]):
        slab = slice(start, start + bins[0])
        valid = np.ones(image[slab].shape, bool) if mask is None else ~mask[slab]
        total = np.where(valid, image[slab], 0).sum(axis=0, dtype=float, keepdims=True)
        number = valid.sum(axis=0, keepdims=True)
        for axis in range(1, image.ndim):
            starts = np.arange(0, image.shape[axis], bins[axis])
            total, number = (np.add.reduceat(each, starts, axis) for each in (total, number))
        slabs.append(total / np.where(number, number, np.nan))
    return np.concatenate(slabs)


def unbin(means: Array, bins: Sequence[int], window: Box) -> Array:
    """Interpolate linearly from the centres of bins to the voxels of a window."""
    for axis, (size, span) in enumerate(zip(bins, window)):
        last = means.shape[axis] - 1
        position = (np.arange(span.start, span.stop) - (size - 1) / 2) / size
        below = np.clip(np.floor(position), 0, max(last - 1, 0)).astype(int)
        share = (position - below).reshape(-1, *[1] * (means.ndim - 1 - axis))
        low, high = means.take(below, axis), means.take(np.minimum(below + 1, last), axis)
        means = low + share.astype(means.dtype) * (high - low)
    return means
