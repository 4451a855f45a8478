"""Jobs on a Dask cluster: large arguments travel once, and no wait is silent or endless."""

import asyncio
import math
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker
from distributed.cfexecutor import ClientExecutor

from splitpsf.errors import InputError

# In seconds. A worker that died is back within a few, so neither wait ends a healthy run.
_WORKER_WAIT, _SILENCE = 30.0, 30.0
_CONNECT, _POLL = 5.0, 1.0
_WAIT_VARIABLE = "SPLITPSF_WORKER_WAIT"
# In bytes. Dask's scheduler stalls on a large message, and Dask warns of one over 10 MB.
_PIECE = 4_000_000
# Less than this costs less to repeat in each job than to fetch from another worker.
_SMALL = 100_000


class _Connection(ClientExecutor):
    """An executor of `connect`, which waits ``patience`` seconds for a first worker."""

    patience = _WORKER_WAIT


@contextmanager
def connect(address: str) -> Iterator[Executor]:
    """Yield the executor of the cluster at an address. An error cancels all its jobs."""
    patience = _patience()
    try:
        client = Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    try:
        executor = _Connection(client, pure=False)
        executor.patience = patience
        yield executor
        executor.shutdown()
    finally:
        # The scheduler drops the jobs of a client that leaves, and may itself be gone by now.
        with suppress(OSError):
            client.close(timeout=_POLL * 2)


def _patience() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or str(_WORKER_WAIT)
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"{_WAIT_VARIABLE} must be a positive number of seconds, not {text!r}")


class ClusterJobs:
    """Calls of one function on the cluster behind a Dask executor."""

    def __init__(self, executor: Any, function: Callable[[Any], Any]) -> None:
        # Dask's executor has no public way to its client, or to the resources that it asks for.
        self.client, self.options = executor._client, executor._kwargs | {"pure": False}
        self.address = self.client.scheduler and self.client.scheduler.address
        # Who brings their own client may be waiting on a batch queue, and knows it.
        self.patience = getattr(executor, "patience", math.inf)
        self.function = self._send(function, _SMALL)

    def submit(self, item: Any) -> Any:
        return self._task(_call, self.function, self._send(item, _PIECE))

    def cancel(self, future: Any) -> None:
        future.release()

    def result(self, future: Any) -> Any:
        """Return a job's answer, watching the cluster while it is under way."""
        self._require_scheduler()

        async def fetch() -> Any:
            return await future

        # The fetch is watched too: an answer that is lost with its worker is computed again.
        answer = asyncio.run_coroutine_threadsafe(fetch(), self.client.loop.asyncio_loop)
        try:
            self._watch(answer)
            return answer.result()
        except KilledWorker as error:
            raise BrokenExecutor(
                "a job ended every Dask worker that tried it: give the workers more memory"
            ) from error
        except (CancelledError, asyncio.CancelledError, OSError) as error:
            if future.status == "error":  # The job's own.
                raise
            raise self._lost() from error
        finally:
            answer.cancel()

    def _watch(self, answer: Future[Any]) -> None:
        alone_since = None
        while not wait([answer], _POLL).done:
            self._require_scheduler()
            if self.client.sync(self.client.scheduler.ncores, callback_timeout=_SILENCE):
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                limit = "" if math.isinf(self.patience) else f" up to {self.patience:g} s"
                text = f"The Dask cluster at {self.address} has no workers: waiting{limit} for one."
                warnings.warn(text, RuntimeWarning, stacklevel=1)
            elif time.monotonic() - alone_since >= self.patience:
                raise BrokenExecutor(
                    f"the Dask cluster at {self.address} had no workers for {self.patience:g} s: "
                    f"start one, or set {_WAIT_VARIABLE} to the seconds that they take to start"
                )

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._lost()

    def _lost(self) -> BrokenExecutor:
        return BrokenExecutor(
            f"the Dask scheduler at {self.address} was lost, or cancelled the jobs: check that it "
            "is running, and run again"
        )

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._require_scheduler()
        try:
            return self.client.submit(function, *arguments, **self.options)
        except CancelledError as error:
            raise self._lost() from error

    def _send(self, value: Any, inline: int) -> list[Any]:
        """Return a pickle in pieces, which are futures unless it is at most ``inline`` bytes.

        Each piece is a task. Scattered data would need a worker now, and be lost with it later.
        """
        content = cloudpickle.dumps(value)
        if len(content) <= inline:
            return [content]
        starts = range(0, len(content), _PIECE)
        return [self._task(_keep, content[start : start + _PIECE]) for start in starts]


def _keep(piece: bytes) -> bytes:
    return piece


def _call(function: list[bytes], item: list[bytes]) -> Any:
    return pickle.loads(b"".join(function))(pickle.loads(b"".join(item)))
