"""Measure jobs on collections: of many small files, of unequal ones, and of a million."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soundfile
from distributed import Client, LocalCluster

import frft_dask as fd
from benchmarks.harness import Row, fft_library, median_times, require_close, seconds
from tests.gateway import Answer, made_up_listing, s3_environment, s3_gateway
from tests.oracles import noise, pulse
from tests.support import PROGRAM, TRANSFORM, written

_SAMPLES = 32_000  # Of 16 bits, so a file has 64 kB.
_SOUND = 0.2 * noise((_SAMPLES,)).real


def _write_sounds(folder: Path, numbers: range, repeats: int = 1) -> None:
    """Write a WAV file of noise for each number. It holds `repeats` times `_SAMPLES` samples."""
    folder.mkdir(exist_ok=True)
    for number in numbers:
        soundfile.write(folder / f"{number}.wav", np.tile(np.roll(_SOUND, number), repeats), 48000)


def _flow(files: Any, output: Any, steps: Any = TRANSFORM, **input_options: Any) -> dict[str, Any]:
    """Return a workflow on a collection of files."""
    return {"input": {"files": str(files), **input_options}, "steps": steps, "output": {"path": str(output)}}


def _plain_loop(files: Path, output: Path) -> None:
    """Transform each file and save it, as a user's own script would."""
    output.mkdir()
    for path in files.iterdir():
        np.save(output / path.stem, fd.frft(soundfile.read(path, dtype="float32")[0], 0.4))


def _peak_memory(function: str, flow: dict[str, Any], folder: Path) -> int:
    """Return the peak memory, in KiB, of a process that calls the public function of that name on the workflow.

    The process reads it from /proc, since `getrusage` would start from its parent's peak.
    """
    path = written(folder / "w.yaml", flow)
    script = f"import frft_dask as fd; fd.{function}({path!r}, workers=1, overwrite=True)"
    script += "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)


def _small_files(folder: Path, count: int = 20_000) -> Iterator[Row]:
    """Yield the time and the memory to transform many small files, and the time of a run after some are added."""
    files, few, output = folder / "many", folder / "few", folder / "out.zarr"
    _write_sounds(files, range(count))
    _write_sounds(few, range(count // 10))
    fd.run(_flow(few / "0.wav", folder / "warm.zarr"))
    plain = seconds(lambda: _plain_loop(files, folder / "plain"))
    expected = np.load(folder / "plain/7.npy")
    shutil.rmtree(folder / "plain")
    os.sync()
    first = seconds(lambda: fd.run(_flow(files, output), workers=1))
    require_close(fd.open_result(output).array("y", "7.wav"), expected)
    work = f"{count:,} WAV files of 64 kB, transformed and saved"
    yield Row(work, "times a plain loop", first / plain, at_most=3)
    _write_sounds(files, range(count, count + 20))
    second = seconds(lambda: fd.run(_flow(files, output), workers=1))
    yield Row("the same, after 20 are added", "of the first run", second / first, at_most=0.1)
    peak, peak_for_few = (_peak_memory("run", _flow(source, output), folder) for source in (files, few))
    yield Row(work, f"times the peak memory for {count // 10:,}", peak / peak_for_few, at_most=1.3)


def _tables_alone(folder: Path, count: int = 20_000) -> Iterator[Row]:
    """Yield the time of a sweep over many small files that saves no array, over that of a plain loop."""
    _write_sounds(files := folder / "many", range(count))
    orders = [0.3, 0.9]
    flow = _flow(files, folder / "out.zarr", [{"sweep": {"orders": orders}}])

    def plain() -> None:
        for path in files.iterdir():
            np.abs(fd.sweep(soundfile.read(path, dtype="float32")[0], orders)).max(axis=-1)

    fd.run(_flow(files / "1?.wav", folder / "warm.zarr", flow["steps"]))
    times = median_times({"plain": plain, "ours": lambda: fd.run(flow, workers=1, overwrite=True)}, 1)
    work = "the same files, swept over 2 orders into a table"
    yield Row(work, "times a plain loop", times["ours"] / times["plain"], at_most=2)


def _processor_seconds(*arguments: Any) -> float:
    """Return the processor time of a command in a process of its own, with its start-up."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*PROGRAM, *map(str, arguments)], capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _one_more_file(folder: Path, count: int = 2000) -> Iterator[Row]:
    """Yield the processor time of `find` after one file is added, as a fraction of the first run's."""

    def write_call(number: int) -> None:
        sound = 0.1 * np.roll(_SOUND, number)
        for start in (2000 + number % 999, 20_000):
            sound[start : start + 1024] += 0.2 * pulse(1024, 2e-4, 0.15).real
        soundfile.write(folder / f"calls/{number}.wav", sound, 48000)

    (folder / "calls").mkdir()
    for number in range(count):
        write_call(number)
    _processor_seconds("find", folder / "calls/0.wav", "--out", folder / "warm")
    arguments = ("find", folder / "calls", "--out", folder / "found")
    first = _processor_seconds(*arguments)
    write_call(count)
    work = f"`find` on {count:,} such files with two chirps each, after one is added"
    yield Row(work, "of the first run's processor time", _processor_seconds(*arguments) / first, at_most=0.2)


def _unequal_files(folder: Path) -> Iterator[Row]:
    """Yield the time and the output's size for short files and a long one, over those for equal files."""
    _write_sounds(folder / "equal", range(200))
    _write_sounds(folder / "unequal", range(100))
    _write_sounds(folder / "unequal", range(100, 101), repeats=100)
    flows = {
        name: _flow(folder / name, folder / f"{name}.zarr", frames={"length": 1000}) for name in ("equal", "unequal")
    }
    calls = {name: partial(fd.run, flow, workers=1, overwrite=True) for name, flow in flows.items()}
    with fft_library("numba"):  # Or the short files alone would take SciPy's slower FFT.
        times = median_times(calls, 5)
    sizes = {name: sum(path.stat().st_size for path in (folder / f"{name}.zarr").rglob("*")) for name in flows}
    work = "100 short files and one 100 times as long, in frames"
    yield Row(work, "times the time for equal files", times["unequal"] / times["equal"], at_most=1.3)
    yield Row(work, "times the bytes for equal files", sizes["unequal"] / sizes["equal"], at_most=1.3)


def _a_million_files(folder: Path) -> Iterator[Row]:
    """Yield how many members `plan` reads of a million on S3, and how its memory grows with their number.

    The listing is made up, and every member is the same file.
    """
    soundfile.write(folder / "one.wav", _SOUND[:490], 48000)  # 1024 bytes, as the listing says.
    content = (folder / "one.wav").read_bytes()
    peaks = {}
    with s3_gateway() as s3, mock.patch.dict(os.environ, s3_environment(s3.url)):
        for count in (10_000, 1_000_000):

            def rule(request: Any, count: int = count) -> Any:
                if request.path.endswith(".wav"):
                    return Answer(200, content)
                return made_up_listing(request, "in/", count, lambda number: f"{number // 1000:04}/{number:07}.wav")

            s3.rule = rule
            s3.log.clear()
            peaks[count] = _peak_memory("plan", _flow(f"s3://{s3.bucket}/in", folder / "none.zarr"), folder)
        opened = len({request.path for request in s3.log if request.path.endswith(".wav")})
    work = "`plan` of a million members on the loopback store"
    yield Row(work, "members read", opened, at_most=64)
    yield Row(work, "times the peak memory for 10,000", peaks[1_000_000] / peaks[10_000], at_most=1.1)


def _two_workers(folder: Path, count: int = 4000) -> Iterator[Row]:
    """Yield the gain from a second worker process, in a sweep over many small files."""
    _write_sounds(folder / "swept", range(count))
    steps = [{"sweep": {"orders": np.linspace(0.1, 1.9, 16).tolist()}}]
    flow = _flow(folder / "swept", folder / "swept.zarr", steps)
    times = {}
    for workers in (1, 2):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            # A run on a few of the files warms the workers up.
            fd.run(flow, client=client, overwrite=True, overrides=["input.select={file: [0, 64]}"])
            times[workers] = seconds(lambda: fd.run(flow, client=client, overwrite=True))
    work = f"{count:,} files swept over 16 orders, on two worker processes"
    yield Row(work, "times as fast as on one", times[1] / times[2], at_least=1.8)


def rows() -> Iterator[Row]:
    """Yield the figures of each part, from a temporary folder of its own."""
    for part in (_small_files, _tables_alone, _one_more_file, _unequal_files, _a_million_files, _two_workers):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
