"""Check that garbage collection does not hang a worker, and that a slow unit is reported with its worker."""

import gc
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client
from rich.console import Console

import frft_dask as fd
from frft_dask.cli.display import ProgressBars
from frft_dask.engine.executors import pacing
from frft_dask.storage.results.progress import Progress, UnitAtWork
from frft_dask.storage.retry import retrying
from tests.oracles import noise
from tests.support import PROGRAM, cli, store, until, workflow, written


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="later Pythons collect no garbage within that call")
def test_a_worker_that_others_started_survives_its_profiler(tmp_path, processes):
    def look_at_frames_among_garbage():
        """Do what the profiler does, at the worst moment. Unguarded, this never returns."""
        gc.disable()
        for _ in range(20):
            cycle = [threading.local()]
            cycle.append(cycle)
            del cycle
            gc.set_threshold(1)
            (lambda: (gc.enable(), sys._current_frames(), gc.disable()))()
        gc.set_threshold(700)
        gc.enable()
        return "alive"

    address, _ = processes.scheduler()
    processes.worker(address)
    store(tmp_path / "in.zarr", noise((4, 32)))
    fd.run(workflow(tmp_path, [{"save": "y"}]), scheduler=address)
    with Client(address) as client:
        assert client.submit(look_at_frames_among_garbage).result(timeout=30) == "alive"


def test_retries_leave_no_thread_locals_for_the_collector():
    failures = [FileNotFoundError(), ConnectionError(), TimeoutError()]

    @retrying
    def read():
        if failures:
            raise failures.pop()
        return 7

    def thread_locals():
        return sum(type(each) is threading.local for each in gc.get_objects())

    gc.disable()
    try:
        before = thread_locals()
        with pytest.raises(FileNotFoundError):
            read()
        assert [read() for _ in range(20)] == [7] * 20
        assert thread_locals() <= before
    finally:
        gc.enable()


def slow_units(output):
    return cli("status", output, "--json")["slow_units"]


@pytest.mark.parametrize("scheduler", ["threads", "sync", "cluster"])
def test_a_slow_unit_shows_with_its_worker(s3, tmp_path, processes, scheduler):
    s3.fs.put(store(tmp_path / "in.zarr", noise((2048, 256), dtype="c8"), (256, 256)), "bucket/in", recursive=True)
    path = written(tmp_path / "w.yaml", workflow(tmp_path, [{"save": "y"}], path="s3://bucket/in"))
    released, output = threading.Event(), tmp_path / "out.zarr"
    s3.rule = lambda request: released.wait(60) and None if request.path.endswith("/c/5/0") else None
    if scheduler == "cluster":
        scheduler, _ = processes.scheduler()
        processes.worker(scheduler)
    run = processes.start(*PROGRAM, "run", path, "--scheduler", scheduler, "--workers", 1)
    until((output / "zarr.json").exists)
    (slow,) = until(lambda: slow_units(output))
    assert slow["unit"] == 5
    assert slow["worker"].startswith("tcp://127.0.0.1:" if "://" in scheduler else f"process {run.pid} on ")
    assert f"s on {slow['worker']}; most take" in cli("status", output)
    released.set()
    assert run.wait() == 0
    assert slow_units(output) == []
    assert "Unit 5 has taken" in (processes.folder / f"process-{len(processes.started) - 1}.log").read_text()


def test_a_frozen_worker_shows_too(tmp_path, processes, monkeypatch):
    monkeypatch.setattr(pacing, "_LEAST_SLOW_SECONDS", 1)
    store(tmp_path / "in.zarr", noise((8192, 256), dtype="c8"), (256, 256))
    address, _ = processes.scheduler()
    worker = processes.worker(address)
    frozen = threading.Event()

    def freeze(phase, done, total):
        if done == 1:
            worker.send_signal(signal.SIGSTOP)
            frozen.set()

    with ThreadPoolExecutor() as pool:
        running = pool.submit(fd.run, workflow(tmp_path, [{"save": "y"}]), scheduler=address, progress=freeze)
        try:
            assert frozen.wait(90)
            (slow,) = until(lambda: slow_units(tmp_path / "out.zarr"))
        finally:
            worker.send_signal(signal.SIGCONT)
        assert slow["worker"].startswith("tcp://127.0.0.1:")
        assert running.result().units_computed == 32


def test_the_bars_show_slow_units_below_them():
    bars, console = ProgressBars(), Console(width=100, record=True)
    bars("computing", 3, 10)
    bars.watch(Progress("", 3, 0, usual_seconds=0.5, slow=[UnitAtWork(7, "tcp://[::1]:80", 61)]))
    console.print(bars)
    first, second = console.export_text().splitlines()
    assert "3/10" in first
    assert second == "Unit 7 has taken 61 s on tcp://[::1]:80; most take 0.5 s."
