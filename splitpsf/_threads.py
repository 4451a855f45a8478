"""Use several cores through threads of our own, while BLAS keeps to one.

BLAS threads spin while they wait, and NumPy and SciPy each bring a set. Between our many small
products they fight over the cores, and on a busy machine they are several times slower than one.
We take as many threads as BLAS would, so ``OMP_NUM_THREADS`` and ``threadpoolctl`` still rule.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from splitpsf._checks import Array

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
_MOST_THREADS = 8
_BLOCK = 1 << 15


class _Shared:
    """What the threads of one process share."""

    def __init__(self) -> None:
        self.lock, self.local, self.limit = threading.Lock(), threading.local(), ExitStack()
        self.users, self.threads = 0, 1
        self.pool = ThreadPoolExecutor(_MOST_THREADS, "splitpsf")


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Shared.__init__(_shared))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and let ``thread_map`` have the others."""
    with _shared.lock:
        if not _shared.users:
            allowed = [library["num_threads"] for library in _blas().info()]
            _shared.threads = min(max(allowed, default=1), _MOST_THREADS)
            _shared.limit.enter_context(_blas().limit(limits=1))
        _shared.users += 1
    try:
        yield
    finally:
        with _shared.lock:
            _shared.users -= 1
            if not _shared.users:
                _shared.limit.close()


def thread_count() -> int:
    """Return the number of threads that we may use."""
    with serial_blas():
        return 1 if getattr(_shared.local, "inside", False) else _shared.threads


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep all work that the calling thread starts on that thread."""
    before, _shared.local.inside = getattr(_shared.local, "inside", False), True
    try:
        with serial_blas():
            yield
    finally:
        _shared.local.inside = before


def thread_map(function: Callable[[_Item], _Answer], items: Sequence[_Item]) -> list[_Answer]:
    """Return ``function(item)`` for each item. The answers do not depend on the thread count."""
    if len(items) < 2 or getattr(_shared.local, "inside", False):
        return [function(item) for item in items]
    answers: list[Any] = [None] * len(items)
    queue, errors = iter(range(len(items))), np.geterr()

    def work() -> None:
        with one_thread(), np.errstate(**errors):
            for index in queue:
                answers[index] = function(items[index])

    with serial_blas():
        others = [_shared.pool.submit(work) for _ in range(min(_shared.threads, len(items)) - 1)]
        try:
            work()
        finally:
            # A thread that has not started yet has nothing left to do.
            started = [other for other in others if not other.cancel()]
            wait(started)
    for other in started:
        other.result()
    return answers


def _over_blocks(function: Callable[[slice], _Answer], size: int) -> list[_Answer]:
    blocks = [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]
    return thread_map(function, blocks) if len(blocks) > 4 else list(map(function, blocks))


def _cut(arrays: Sequence[Any], block: slice) -> list[Any]:
    return [array[block] if np.ndim(array) else array for array in arrays]


def blockwise(formula: Callable[..., Array], first: Array, *others: Any) -> Array:
    """Apply an elementwise formula to flat arrays (or numbers), in cache-sized blocks."""
    if first.size <= 2 * _BLOCK:
        return formula(first, *others).astype(first.dtype, copy=False)
    result = np.empty_like(first)

    def fill(block: slice) -> None:
        result[block] = formula(first[block], *_cut(others, block))

    _over_blocks(fill, first.size)
    return result


def blockwise_sum(formula: Callable[..., Array], first: Array, *others: Any) -> float:
    """Return the sum of an elementwise formula, computed as ``blockwise`` does."""
    return float(sum(_over_blocks(lambda b: formula(first[b], *_cut(others, b)).sum(), first.size)))
