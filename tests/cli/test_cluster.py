"""What a command says when its cluster fails it. Each test has a real scheduler of its own."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import LocalCluster

from splitpsf.io import write_image, write_psf
from splitpsf.optics import Gaussian, GaussianMixture, Grid, simulate

pytestmark = pytest.mark.xdist_group("processes")


@pytest.fixture
def cluster():
    """A scheduler with no workers yet, on which jobs stay for as long as a test needs."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **options) as running:
        yield running


@pytest.fixture
def words(tmp_path, cluster):
    frame = simulate(Gaussian([0.13, 0.13]), Grid((32, 32), 0.1), [[1.2, 1.4]], 900, background=4)
    write_image(tmp_path / "movie.tif", np.array([frame] * 3), 0.1)
    write_psf(tmp_path / "psf.json", GaussianMixture([1], [[0, 0]], [[0.13, 0.13]]))
    files = tmp_path / "movie.tif", "--psf", tmp_path, "-o", tmp_path / "out" / "table.csv"
    flags = "--planes", "--offset", 0, "--gain", 1, "--scheduler", cluster.scheduler_address
    return ["localize", *map(str, files + flags)]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def waiting_run(words, cluster):
    """Yield the command's own process once it has said that it waits, with its jobs sent."""
    command = [sys.executable, "-m", "splitpsf", *words]
    environment = os.environ | {"SPLITPSF_WORKER_WAIT": "600"}
    # A test run that was started in the background hands on a deaf ear to Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment)
    signal.signal(signal.SIGINT, before)
    with process:
        try:
            assert "no workers: waiting up to 600 s" in process.stderr.readline()
            assert len(cluster.scheduler.tasks) == 3
            yield process
        finally:
            process.kill()


def test_a_lost_scheduler_is_one_message(words, cluster, tmp_path):
    with waiting_run(words, cluster) as process:
        cluster.close()
        assert process.wait(60) == 1
        (message,) = process.stderr.read().splitlines()
    assert message.startswith("Error: the Dask scheduler") and "was lost" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows sends Ctrl-C to whole consoles only")
def test_ctrl_c_cancels_the_jobs_and_leaves_no_file(words, cluster, tmp_path):
    with waiting_run(words, cluster) as process:
        assert list((tmp_path / "out").iterdir())
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert process.stderr.read().strip() == ""
    until(lambda: not cluster.scheduler.tasks)
    assert not (tmp_path / "out").exists()


def test_no_workers_are_waited_for_as_long_as_stated(run, words, cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("SPLITPSF_WORKER_WAIT", "0.5")
    result = run(*words)
    waiting, error = result.err.splitlines()
    assert "waiting up to 0.5 s" in waiting and "no workers for 0.5 s" in error
    assert result.status == 1 and not (tmp_path / "out").exists()
    until(lambda: not cluster.scheduler.tasks)
    monkeypatch.setenv("SPLITPSF_WORKER_WAIT", "soon")
    assert run(*words).status == 2


def test_a_late_worker_takes_the_jobs(run, words, cluster):
    late = threading.Thread(
        target=lambda: (until(lambda: cluster.scheduler.tasks), cluster.scale(1))
    )
    late.start()
    result = run(*words)
    late.join()
    assert result.status == 0 and "3 emitter(s) in 3 frame(s)" in result.out


def test_a_failed_job_is_one_message(run, words, cluster, tmp_path, monkeypatch):
    # These workers are threads, so they see the change.
    monkeypatch.setattr("splitpsf.batch.one_thread", lambda: 1 / 0)
    cluster.scale(1)
    cluster.wait_for_workers(1)
    result = run(*words)
    (message,) = result.err.splitlines()
    assert result.status == 1 and "a job failed on a worker (ZeroDivisionError" in message
    assert not (tmp_path / "out").exists()


def test_an_absent_scheduler_is_bad_input(run, words, cluster, monkeypatch):
    monkeypatch.setattr("splitpsf._cluster._CONNECT", 0.3)
    cluster.close()
    result = run(*words)
    (message,) = result.err.splitlines()
    assert result.status == 2 and "no Dask scheduler answers" in message
