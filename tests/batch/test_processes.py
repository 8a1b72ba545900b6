"""Tasks in further processes: the same results, stopping, and processes that die."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import psutil
import pytest
import tifffile
from helpers import discs, noisy

from napari_potts.batch import runner, workers
from napari_potts.batch.workers import Places, Workers
from napari_potts.cli import main
from napari_potts.jobs.job import Cancelled
from napari_potts.kernels.pool import THREADS_VARIABLE, thread_count

GIGABYTE = 10**9


def where(listener):
    listener(0.5)
    return os.getpid(), thread_count()


def without_end(listener):
    while True:
        listener(0)
        time.sleep(0.01)


def die(_):
    os._exit(1)


def stop(_):
    raise Cancelled


def test_a_process_reports_stops_and_may_die(monkeypatch):
    monkeypatch.setenv(THREADS_VARIABLE, "6")
    monkeypatch.syspath_prepend(os.path.dirname(__file__))
    fractions = []
    with Workers(Places(threads=0, processes=1)) as pool:
        child, threads = pool.call(where, fractions.append)
        assert (fractions, threads) == ([0.5], 6)
        assert child != os.getpid()
        with pytest.raises(Cancelled):
            pool.call(without_end, stop)
        assert pool.call(where, fractions.append)[0] == child
        with pytest.raises(ChildProcessError, match="Run again to resume"):
            pool.call(die, fractions.append)
    assert not psutil.pid_exists(child)


def test_running_tasks_share_the_cores(monkeypatch):
    monkeypatch.setenv(THREADS_VARIABLE, "6")
    monkeypatch.setattr(workers, "_Process", lambda _: type("Idle", (), {"end": lambda _: None})())
    with Workers(Places(threads=2, processes=1)) as pool, ThreadPoolExecutor(2) as threads:
        beside = partial(pool.call, where, lambda _: None)
        assert threads.submit(beside).result()[1] == 6
        nested = threads.submit(pool.call, lambda _: threads.submit(beside).result(), None)
        assert nested.result()[1] == 3


def test_a_process_writes_the_same_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(2):
        tifffile.imwrite(f"{seed}.tif", noisy(discs(64)[0], 0.05, seed).astype(np.float32))
    for folder, places in ("here", Places(1)), ("there", Places(0, 1)):
        monkeypatch.setattr(runner, "_places", lambda *_, places=places: places)
        assert main(["run", "0.tif", "1.tif", "-o", folder, "--sigma", "1.5"]) == 0
    results = [path.name for path in (tmp_path / "here").glob("?_*.tif")]
    assert len(results) >= 4
    for name in results:
        np.testing.assert_array_equal(tifffile.imread(f"here/{name}"), tifffile.imread(f"there/{name}"))
    assert (tmp_path / "here/overview/objects.csv").read_text() == (tmp_path / "there/overview/objects.csv").read_text()
    assert not [child for child in psutil.Process().children() if "serve()" in child.cmdline()[-1]]


@pytest.mark.parametrize(
    ("tasks", "task_bytes", "budget", "expected"),
    [
        (100, GIGABYTE // 10, 64 * GIGABYTE, Places(1, 15)),
        (3, GIGABYTE, 64 * GIGABYTE, Places(1, 2)),
        (100, GIGABYTE, 4 * GIGABYTE, Places(4)),  # processes would leave room for only three tasks
        (100, 2 * GIGABYTE, 7 * GIGABYTE, Places(1, 2)),
        (100, GIGABYTE, GIGABYTE, Places(1)),
        (1, GIGABYTE, 64 * GIGABYTE, Places(9)),
        (10, GIGABYTE // 1000, 64 * GIGABYTE, Places(9)),
    ],
)
def test_the_processes_fit_the_cores_and_the_memory(monkeypatch, tasks, task_bytes, budget, expected):
    monkeypatch.setenv(THREADS_VARIABLE, "16")
    places = runner._places(tasks, task_bytes, budget)
    assert places == expected
    assert sum(places) * task_bytes + places.processes * runner.PROGRAM_BYTES <= budget
