"""Cut a stream of frames into batches, and share them among workers."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import groupby, islice
from typing import NamedTuple

from splitpsf._checks import Array
from splitpsf._threads import thread_count
from splitpsf.batch import ordered_map
from splitpsf.localisation.emitters import Emitters

# A batch that hides the cost of NumPy's calls, in some tens of megabytes.
BATCH_VOXELS, BATCH_FRAMES = 1 << 21, 512
_FIRST_FRAMES = 5  # A stream this short is searched frame by frame, and not worth compiling for.


class Frame(NamedTuple):
    counts: Array
    ignored: Array | None


class Batch(NamedTuple):
    """Frames of one shape. A ``brief`` batch is not worth waiting for the compiler."""

    frames: list[Frame]
    brief: bool


def in_batches(frames: Iterator[Frame]) -> Iterator[Batch]:
    """Yield the first frames singly, and the rest in growing batches of one shape."""
    for frame in islice(frames, _FIRST_FRAMES):
        yield Batch([frame], True)
    size = 1
    for shape, run in groupby(frames, lambda frame: frame.counts.shape):
        most = max(1, min(BATCH_VOXELS // max(math.prod(shape), 1), BATCH_FRAMES))
        while batch := list(islice(run, size := min(2 * size, most))):
            yield Batch(batch, False)


def mapped(
    work: Callable[[Batch], list[Emitters]], batches: Iterator[Batch], executor: Executor | None
) -> Iterator[list[Emitters]]:
    """Work on the executor. Without one, share all but the first frames among threads."""
    if executor is not None or (threads := thread_count()) == 1:
        yield from ordered_map(work, batches, executor)
        return
    pool = ThreadPoolExecutor(threads, "splitpsf")
    try:
        for brief, run in groupby(batches, lambda batch: batch.brief):
            yield from ordered_map(work, run, None if brief else pool, ahead=threads + 1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
