import itertools
import os
import signal
import time
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from splitpsf._threads import blockwise_sum, thread_map
from splitpsf.batch import open_executor, ordered_map
from splitpsf.errors import InputError
from splitpsf.optics import Gaussian, Grid, simulate
from splitpsf.problems import deconvolve, fit_bead, localize_frames, tradeoff

PSF, GRID = Gaussian([0.13, 0.13]), Grid((48, 48), 0.1)
SOURCES = [[1.2, 1.4], [3.3, 2.9]]
FRAMES = [simulate(PSF, GRID, SOURCES, 900, background=4, seed=seed) for seed in range(40)]
pytestmark = pytest.mark.xdist_group("processes")


def blas_threads(_):
    with threadpool_limits(limits=None):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def positions(executor, frames=FRAMES):
    return [found.positions for found in localize_frames(frames, PSF, 0.1, executor=executor)]


def die_once(marker, seed):
    """Kill the worker that first gets job 5, in the middle of it."""
    if seed == 5 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return positions(None, [FRAMES[seed]])[0]


def test_a_stream_is_ordered_and_read_only_a_little_ahead():
    items = itertools.count()
    with ThreadPoolExecutor(3) as executor:
        answers = ordered_map(lambda n: -n, items, executor, ahead=4)
        assert list(itertools.islice(answers, 10)) == list(range(0, -10, -1))
        assert next(items) <= 14


def test_errors_of_jobs_reach_the_caller():
    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError):
        list(ordered_map(lambda n: 1 / n, [1, 0, 2], executor))
    with threadpool_limits(2), pytest.raises(ZeroDivisionError):
        thread_map(lambda n: 1 / n, [1, 0, 2])


def test_sums_do_not_depend_on_the_number_of_threads():
    values, sums = np.random.default_rng(0).random(400_000), set()
    for threads in (1, 2):
        with threadpool_limits(threads):
            sums.add(blockwise_sum(np.sqrt, values))
    (total,) = sums
    assert total == pytest.approx(np.sqrt(values).sum())


def test_processes_equal_the_serial_run_on_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with open_executor(workers=2) as executor:
        assert np.array_equal(positions(executor), positions(None))
        assert set(ordered_map(blas_threads, range(4), executor)) == {1}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as running:
        yield running


def test_dask_equals_the_serial_run(cluster):
    single = fit_bead(FRAMES[0][:24, :24], 0.1)

    def results(executor):
        grid = tradeoff([single.bead], single.psf, divisors=[1, 2], steps=2, executor=executor)
        tiles = deconvolve(np.hstack(FRAMES[:3]), PSF, 0.1, memory=1.6e6, executor=executor)
        assert tiles.tiles > 1
        return positions(executor), [point.deviance for point in grid], tiles.x

    with open_executor(scheduler=cluster.scheduler_address) as executor:
        np.testing.assert_equal(results(executor), results(None))


def test_dask_survives_a_killed_worker(cluster, tmp_path):
    job = partial(die_once, tmp_path / "killed")
    with open_executor(scheduler=cluster.scheduler_address) as executor:
        found = list(ordered_map(job, range(len(FRAMES)), executor))
    assert (tmp_path / "killed").exists()
    assert np.array_equal(found, [positions(None, [frame])[0] for frame in FRAMES])
    np.testing.assert_allclose(found, positions(None), rtol=0, atol=1e-6)


def weigh(shared, item):
    time.sleep(0.05)
    return shared.sum() + item.sum(), os.getpid()


class Counted:
    """Counts how often it is pickled here."""

    times = 0

    def __reduce__(self):
        Counted.times += 1
        return np.array, (np.ones(2_000_000),)


@pytest.mark.parametrize("own_client", [False, True])
def test_dask_is_sent_large_arguments_once_and_without_a_warning(cluster, own_client):
    Counted.times, items = 0, [np.ones(2_000_000), *map(np.ones, range(30))]
    address = cluster.scheduler_address
    connection = (
        Client(address, set_as_default=False) if own_client else open_executor(scheduler=address)
    )
    with warnings.catch_warnings(action="error", category=UserWarning), connection as opened:
        executor = opened.get_executor() if own_client else opened
        sums, workers = zip(*ordered_map(partial(weigh, Counted()), items, executor))
    assert sums == tuple(2_000_000 + item.size for item in items)
    assert Counted.times == 1 and os.getpid() not in workers


def test_errors_of_dask_jobs_keep_their_type(cluster, tmp_path):
    with open_executor(scheduler=cluster.scheduler_address) as executor:
        with pytest.raises(FileNotFoundError):
            list(ordered_map(os.stat, [tmp_path / "absent"], executor))
        assert executor.submit(abs, -1).result() == 1


def test_a_job_that_ends_every_worker(cluster, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    with (
        pytest.raises(BrokenExecutor, match="more memory"),
        open_executor(scheduler=cluster.scheduler_address) as executor,
    ):
        list(ordered_map(os._exit, [1], executor))


def test_an_interrupt_ends_the_running_jobs_of_a_pool():
    with pytest.raises(KeyboardInterrupt), open_executor(workers=2) as executor:
        job = executor.submit(time.sleep, 600)
        while not job.running():
            time.sleep(0.01)
        raise KeyboardInterrupt
    assert isinstance(job.exception(timeout=60), BrokenExecutor)


def test_workers_and_a_scheduler_exclude_each_other():
    with pytest.raises(InputError, match="not both"), open_executor(workers=2, scheduler="unused"):
        pass
