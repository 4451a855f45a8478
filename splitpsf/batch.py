"""Run independent jobs in order, on any ``concurrent.futures.Executor``."""

import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, TypeVar

from splitpsf._checks import whole_number
from splitpsf._threads import one_thread, serial_blas
from splitpsf.errors import InputError

__all__ = ["open_executor", "ordered_map"]

#: Added to an error that a job raised on an executor.
JOB_NOTE = "Raised by a job on a worker."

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
    executor the jobs run here. A Dask cluster is sent ``function`` once, so put there whatever is
    large and the same for all items.
    """
    whole_number("ahead", ahead)
    if executor is None:
        for item in items:
            with serial_blas():
                answer = function(item)
            yield answer
        return
    jobs = _jobs(executor, partial(_run_job, function))
    pending: deque[Any] = deque()

    def oldest() -> _Answer:
        try:
            answer = jobs.result(pending[0])
        except Exception as error:
            if not isinstance(error, BrokenExecutor):
                error.add_note(JOB_NOTE)
            raise
        pending.popleft()
        return answer

    try:
        for item in items:
            pending.append(jobs.submit(item))
            if len(pending) == ahead:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for future in pending:
            jobs.cancel(future)


class _PlainJobs:
    """Calls of one function on any executor."""

    def __init__(self, executor: Executor, function: Callable[[Any], Any]) -> None:
        self.executor, self.function = executor, function

    def submit(self, item: Any) -> Future[Any]:
        return self.executor.submit(self.function, item)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def cancel(self, future: Future[Any]) -> None:
        future.cancel()


def _jobs(executor: Executor, function: Callable[[Any], Any]) -> Any:
    # Dask is slow to import, and whoever holds its executor has imported it.
    dask = sys.modules.get("distributed.cfexecutor")
    if dask is None or not isinstance(executor, dask.ClientExecutor):
        return _PlainJobs(executor, function)
    from splitpsf._cluster import ClusterJobs

    return ClusterJobs(executor, function)


def _run_job(function: Callable[[_Item], _Answer], item: _Item) -> _Answer:
    with one_thread():
        return function(item)


@contextmanager
def open_executor(*, workers: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield an executor: a Dask cluster's, a pool of local processes, or None for one worker.

    An error or an interrupt in the block cancels the jobs, and does not wait for them.
    """
    if whole_number("workers", workers) > 1 and scheduler is not None:
        raise InputError("give workers or a scheduler, not both: a cluster brings its own workers")
    if scheduler is not None:
        with _dask_executor(scheduler) as executor:
            yield executor
    elif workers == 1:
        yield None
    else:
        with _process_pool(workers) as pool:
            yield pool


@contextmanager
def _process_pool(workers: int) -> Iterator[Executor]:
    # A forked child would inherit locks that our threads hold.
    context = multiprocessing.get_context("spawn")
    # Ctrl-C reaches every process of the terminal, and this one answers for all.
    deaf = (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(workers, context, signal.signal, deaf)
    try:
        yield pool
    except BaseException:
        _terminate(pool)
        raise
    pool.shutdown()


def _terminate(pool: Any) -> None:
    """End the jobs that are running, for which a pool has no public way before Python 3.14."""
    processes, results = list((pool._processes or {}).values()), pool._result_queue
    manager = pool._executor_manager_thread
    pool.shutdown(wait=False, cancel_futures=True)
    for process in processes:
        process.terminate()
    if manager is not None:
        manager.join(timeout=1)
        # While this end is open, the pool would wait for ever for the rest of a half-sent answer.
        if manager.is_alive():
            results._writer.close()


def _dask_executor(address: str) -> AbstractContextManager[Executor]:
    try:
        from splitpsf._cluster import connect
    except ImportError:
        raise InputError(
            'a scheduler needs Dask: run  pip install -e ".[cluster]"  in the splitpsf folder'
        ) from None
    return connect(address)
