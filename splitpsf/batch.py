"""Run independent jobs in order, on any ``concurrent.futures.Executor``."""

import multiprocessing
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from splitpsf._checks import whole_number
from splitpsf._threads import one_thread, serial_blas
from splitpsf.errors import InputError

__all__ = ["open_executor", "ordered_map"]

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


def ordered_map(
    function: Callable[[_Item], _Answer],
    items: Iterable[_Item],
    executor: Executor | None = None,
    *,
    ahead: int = 16,
) -> Iterator[_Answer]:
    """Yield ``function(item)`` for each item, in order and whatever the number of workers.

    At most ``ahead`` items are submitted and not yet yielded, so a long stream needs little
    memory. Each job keeps to one thread, so that workers do not fight over the cores. Without an
    executor the jobs run here.
    """
    whole_number("ahead", ahead)
    if executor is None:
        for item in items:
            with serial_blas():
                answer = function(item)
            yield answer
        return
    pending: deque[Future[_Answer]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(_run_job, function, item))
            if len(pending) == ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _run_job(function: Callable[[_Item], _Answer], item: _Item) -> _Answer:
    with one_thread():
        return function(item)


@contextmanager
def open_executor(*, workers: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield an executor: a Dask cluster's, a pool of local processes, or None for one worker."""
    if whole_number("workers", workers) > 1 and scheduler is not None:
        raise InputError("give workers or a scheduler, not both: a cluster brings its own workers")
    if scheduler is not None:
        with _dask_executor(scheduler) as executor:
            yield executor
    elif workers == 1:
        yield None
    else:
        # A forked child would inherit locks that our threads hold.
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool


@contextmanager
def _dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask: run  pip install -e ".[cluster]"  in the splitpsf folder'
        ) from None
    try:
        client = Client(address, timeout=5, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client, client.get_executor(pure=False) as executor:
        yield executor
