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
    """The ``window`` of an image that is worked on, and the ``core`` of it that is kept.

    At a border between cores, one tile fades into the next over ``fade`` voxels to each side.
    """

    window: Box
    core: Box
    fade: tuple[int, ...]

    def add(self, values: Array, image: Array) -> None:
        """Add this tile's share of its window's values to the image. It changes those values."""
        for axis, (window, core, fade) in enumerate(zip(self.window, self.core, self.fade)):
            places, shares = np.arange(window.start, window.stop) + 0.5, []
            for border, way in (core.start, 1), (core.stop, -1):
                inner = 0 < border < image.shape[axis]
                shares.append(
                    np.clip(0.5 + way * (places - border) / (2 * fade), 0, 1) if inner else 1
                )
            values *= np.reshape(shares[0] * shares[1], (-1, *[1] * (image.ndim - 1 - axis)))
        image[self.window] += values


def plan_tiles(
    shape: Shape, overlap: Sequence[int], *, cost: Callable[[Shape], float], memory: float
) -> list[Tile]:
    """Return the tiles of least total cost, none of which costs more than ``memory``.

    The cores cover the image once. All windows have one shape, with at least ``overlap`` more
    voxels on each inner side, and ``cost`` gives the bytes that a window of some shape needs.
    """
    if cost(shape) <= memory:
        whole = tuple(slice(0, length) for length in shape)
        return [Tile(whole, whole, (1,) * len(shape))]
    plans = []
    for cuts in itertools.product(*map(_cuts, shape, overlap)):
        pieces, window = zip(*cuts)
        plans.append((cost(window), pieces))
    affordable = [(each * math.prod(pieces), pieces) for each, pieces in plans if each <= memory]
    if not affordable:
        raise too_little_memory(memory, min(plans)[0], "the smallest tile that this PSF allows")
    spans = map(_spans, shape, overlap, min(affordable)[1])
    fade = tuple(max(each // 2, 1) for each in overlap)
    boxes = (tuple(zip(*each)) for each in itertools.product(*spans))
    return [Tile(window, core, fade) for window, core in boxes]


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
    cores = list(itertools.pairwise(edges))
    size = max(min(stop + overlap, length) - max(start - overlap, 0) for start, stop in cores)
    firsts = (min(max((start + stop - size) // 2, 0), length - size) for start, stop in cores)
    return [(slice(first, first + size), slice(*core)) for first, core in zip(firsts, cores)]


def bin_means(image: Array, bins: Sequence[int], mask: Array | None = None) -> Array:
    """Return the mean of each bin of voxels, or NaN where ``mask`` ignores all of them."""
    slabs = []
    for start in range(0, len(image), bins[0]):
        slab = slice(start, start + bins[0])
        if mask is None:
            total = image[slab].sum(axis=0, dtype=float, keepdims=True)
            number = np.full(total.shape, len(image[slab]))
        else:
            total = np.where(mask[slab], 0, image[slab]).sum(axis=0, dtype=float, keepdims=True)
            number = np.sum(~mask[slab], axis=0, keepdims=True)
        for axis in range(1, image.ndim):
            starts = np.arange(0, image.shape[axis], bins[axis])
            total, number = (np.add.reduceat(each, starts, axis) for each in (total, number))
        slabs.append(total / np.where(number, number, np.nan))
    return np.concatenate(slabs)
