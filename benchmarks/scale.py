"""Measure memory and time as the input grows, and what a cluster adds."""

import contextlib
import logging
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

import frft_dask as fd
from benchmarks.archives import GIB, LENGTH, TRANSFORM, run_command, timed_command, write_signals, write_workflow
from benchmarks.chirps import chirps
from benchmarks.harness import Row, fft_library, seconds
from frft_dask.engine.executors.cluster import Cluster
from frft_dask.engine.executors.pacing import Pacer
from frft_dask.engine.executors.phase import Phase
from frft_dask.storage.places import files_at
from frft_dask.storage.results.lease import Lease
from tests.oracles import noise, rings


def _run(flow: Path, *flags: object) -> tuple[dict, int]:
    """Run a workflow by the command, and remove its result. Return its summary and its peak memory."""
    summary, peak = run_command("run", flow, *flags)
    shutil.rmtree(flow.parent / "result.zarr")
    return summary, peak


def _idle_memory(folder: Path, library: str) -> int:
    """Return the memory that Python and the libraries hold, with that FFT library.

    It is the peak of a run on almost nothing, once any kernels are compiled.
    """
    zarr.create_array(folder / "tiny.zarr", data=noise((2, 64), dtype=np.complex64), overwrite=True)
    with fft_library(library):
        return min(_run(write_workflow(folder / "tiny.zarr", TRANSFORM))[1] for _ in range(2))


def _search_memory(folder: Path) -> int:
    """Return the peak memory of a search in the tiny array that `_idle_memory` has written."""
    return _run(write_workflow(folder / "tiny.zarr", ["find_chirps"]))[1]


def growth(folder: Path) -> Iterator[Row]:
    """Yield how the peak memory and the time grow from an input of 1 GiB to one of 10."""
    times, peaks = {}, {}
    for size in (1, 10):
        flow = write_workflow(write_signals(folder / "input.zarr", size * GIB, compressors=None), TRANSFORM)
        runs = [_run(flow, "--workers", 2) for _ in range(3)]
        times[size] = statistics.median(summary["seconds"] for summary, _ in runs)
        peaks[size] = statistics.median(peak for _, peak in runs)
        shutil.rmtree(folder / "input.zarr")
    yield Row("10 GiB against 1 GiB", "times the peak memory", peaks[10] / peaks[1], at_most=1.15)
    yield Row("10 GiB against 1 GiB", "times the time", times[10] / times[1])


def planned_memory(folder: Path) -> Iterator[Row]:
    """Yield each kind of job's peak memory, less that of the libraries, as a fraction of what `plan` said."""
    signals = write_signals(folder / "input.zarr", GIB // 8, chirps(1024, 0)[0])
    idle = {library: _idle_memory(folder, library) for library in ("scipy", "numba")}
    # In a cache of its own, the first search must be compiled.
    with mock.patch.dict(os.environ, FRFT_DASK_CACHE=str(folder / "cache")):
        yield Row("Python and its libraries, while the search compiles", "MB", _search_memory(folder) / 1e6)
    _search_memory(folder)  # So that no row below pays for the compiler.
    stack = (noise((128, 512, 512)).real + rings((512, 512), (0.3, 0.6)).real).astype(np.float32)
    zarr.create_array(images := folder / "images.zarr", data=stack, chunks=(1, 512, 512))
    sweep = {"sweep": {"orders": {"start": 0, "stop": 2, "count": 24}, "keep": "magnitude", "method": "candan"}}
    merging = ["remove_chirps", {"save": {"name": "y", "merge_frames": True}}]
    refocusing = [{"highpass": 8}, {"autofocus": {"distances": [100, 900], "wavelength": 0.5}}, {"save": "sharp"}]
    focusing = [
        {"sweep": {"orders": {"start": 0, "stop": 2, "count": 64}, "peaks": 3}},
        {"transform": {"order": "peaks"}},
        {"save": "focused"},
    ]
    depths = {"distances": {"start": 100, "stop": 900, "count": 9}, "wavelength": 0.5, "peaks": 4}
    cases = {
        "`transform`": (signals, TRANSFORM, {}),
        "`sweep`, peaks only": (signals, [{"sweep": {"orders": {"start": 0, "stop": 2, "count": 64}}}], {}),
        "`sweep` with its peaks, focused": (signals, focusing, {}),
        "`best_order`": (signals, ["best_order"], {}),
        "holograms, swept": (images, [{"sweep": depths}, "best_order"], {"axes": [1, 2], "spacing": 2}),
        "`sweep` with a basis, kept": (signals, [sweep], {}),
        "`find_chirps`": (signals, [{"find_chirps": {"max_chirps": 2}}], {}),
        "frames, cleaned and merged": (signals, merging, {"frames": {"length": 512, "hop": 256, "window": "hann"}}),
        "images, cleaned": (images, ["remove_chirps", {"save": "clean"}], {"axes": [1, 2]}),
        "images, refocused": (images, refocusing, {"axes": [1, 2], "spacing": 2}),
        "a stack, staged": (images, TRANSFORM, {"axes": [0]}),
    }
    for name, (source, steps, input_options) in cases.items():
        flow = write_workflow(source, steps, **input_options)
        flags = ("--workers", 2, "--memory", "128MiB")
        plan, _ = run_command("plan", flow, *flags)
        planned = 2 * plan["memory_per_task"]
        _, peak = run_command("run", flow, *flags)
        fft = zarr.open_group(folder / "result.zarr", mode="r").attrs["frft_dask"]["fft"]
        shutil.rmtree(folder / "result.zarr")
        working_memory = peak - idle["numba" if "numba" in fft else "scipy"]
        yield Row(f"peak memory: {name}", "of what `plan` said", working_memory / planned, at_most=1)
    yield Row("Python and its libraries", "MB", idle["scipy"] / 1e6)
    yield Row("Python and its libraries, with the kernels", "MB", idle["numba"] / 1e6)


def ten_terabytes(folder: Path) -> Iterator[Row]:
    """Yield the cost of planning a job on 10 TB, and the time to its first unit. The array is metadata only."""
    zarr.create_array(folder / "input.zarr", shape=(10**13 // (8 * LENGTH), LENGTH), chunks=(1024, LENGTH), dtype="c8")
    flow = write_workflow(folder / "input.zarr", TRANSFORM)
    _, took, peak = timed_command("plan", flow)
    yield Row("`plan` of 10 TB", "seconds", took, at_most=5)
    yield Row("`plan` of 10 TB", "MB", peak / 1e6, at_most=500)
    process = subprocess.Popen([sys.executable, "-m", "frft_dask", "run", flow], stderr=subprocess.DEVNULL)

    def wait_for_a_unit() -> None:
        """Wait until the run has recorded a unit."""
        while not any(folder.glob("result.zarr/_frft_dask/done/*/*/*.json")):
            try:
                status = process.wait(0.05)
            except subprocess.TimeoutExpired:
                continue
            raise SystemExit(f"The run ended early, with the status {status}.")

    try:
        yield Row("a run on 10 TB", "seconds to its first unit", seconds(wait_for_a_unit), at_most=15)
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def _client(workers: int) -> Iterator[Client]:
    """Yield the client of a new cluster on loopback, whose workers have one thread each."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        yield client


def processes(folder: Path) -> Iterator[Row]:
    """Yield the speed of a search on one worker process, and the gain from a second."""
    flow = write_workflow(write_signals(folder / "input.zarr", GIB // 2, chirps(1024, 0)[0]), ["find_chirps"])
    warm_up = write_signals(folder / "warm-up.zarr", 8 << 20, chirps(128, 0)[0])
    times: dict[int, list[float]] = {1: [], 2: []}
    for count in (1, 2) * 3:
        # One cluster at a time: even an idle one takes processor time from the other.
        with _client(count) as client:
            fd.run(flow, client=client, overwrite=True, overrides=[f"input.path={warm_up}"])
            times[count].append(fd.run(flow, client=client, overwrite=True).seconds)
    one, two = map(statistics.median, times.values())
    yield Row("`find_chirps`, two worker processes", "times as fast as one", one / two, at_least=1.7)
    yield Row("`find_chirps`, one worker process", "MB/s", GIB / 2 / one / 1e6)


def scheduling(folder: Path) -> Iterator[Row]:
    """Yield what a task costs the scheduler and the driver, with units that do nothing.

    Both live in this process, so its processor time is their cost.
    """
    lease = Lease.take(files_at(str(folder)), None)
    for size, tasks in ((1, 1000), (300, 500)):
        with _client(2) as client, mock.patch.object(Pacer, "task_units", return_value=size):
            results: list[int] = []
            began = sum(psutil.Process().cpu_times()[:2])
            Cluster(client, 30).run(Phase(lease, abs, iter(range(size * tasks)), size * tasks, results.append))
            if len(results) != size * tasks:
                raise SystemExit("Some units were lost.")
            spent = sum(psutil.Process().cpu_times()[:2]) - began
        yield Row(f"scheduler and driver, tasks of {size}", "ms of processor for each task", 1e3 * spent / tasks)


def long_signal(folder: Path) -> Iterator[Row]:
    """Yield the memory that transforming one very long signal takes, in copies of the signal.

    It runs in a process of its own. Linux gives its peak in /proc; `getrusage` would start from that of the parent.
    """
    code = (
        "import re, numpy as np, frft_dask as fd\n"
        "peak = lambda: int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) * 1024\n"
        "x = np.random.default_rng(0).random(2 * (2**24 + 256), np.float32).view(np.complex64)\n"
        "before, back = peak(), fd.ifrft(fd.frft(x, 0.3), 0.3)\n"
        "print((peak() - before) / x.nbytes)\n"
        "assert np.abs(back - x).max() < 1e-4"
    )
    copies = float(subprocess.check_output([sys.executable, "-c", code], cwd=folder))
    yield Row("`frft` and `ifrft` of one signal of 2^24 + 256 samples", "times its bytes, beside it", copies)


def rows() -> Iterator[Row]:
    """Yield the figures of each part, from a temporary folder of its own."""
    for part in (planned_memory, long_signal, growth, ten_terabytes, processes, scheduling):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
