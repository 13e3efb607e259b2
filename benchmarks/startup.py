"""Measure what compiling and loading the kernels cost, each in a process of its own."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import soundfile

from benchmarks.archives import TRANSFORM, timed_command, write_signals, write_workflow
from benchmarks.harness import Row, fft_library, median_times, seconds


def _frft_dask(*arguments: object) -> None:
    """Run `frft-dask` with these arguments."""
    subprocess.run([sys.executable, "-m", "frft_dask", *map(str, arguments)], check=True, capture_output=True)


def _first_steps(folder: Path) -> Iterator[Row]:
    """Yield the times that a new user meets: of the demo with an empty cache and a full one, and of a short `find`."""
    began = time.perf_counter()
    argv = [sys.executable, "-m", "frft_dask", "demo", str(folder)]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as demo:
        # The demo indents each line that tells a result.
        result_times = [time.perf_counter() - began for line in demo.stdout or () if line.startswith("  ")]
    if demo.returncode:
        raise SystemExit("The demo failed.")
    yield Row("the demo, with an empty cache", "seconds", time.perf_counter() - began, at_most=35)
    yield Row("its first result", "seconds", result_times[0], at_most=10)
    yield Row("the demo, with a full cache", "seconds", seconds(partial(_frft_dask, "demo", folder)))
    sound, rate = soundfile.read(folder / "recording.wav")
    soundfile.write(folder / "second.wav", sound[:rate], rate)
    new_folders = (folder / f"found-{number}" for number in itertools.count())
    times = median_times({"find": lambda: _frft_dask("find", folder / "second.wav", "--out", next(new_folders))}, 5)
    yield Row("`find` on a one-second WAV, with its report", "seconds", times["find"], at_most=4)


# This script prints the seconds that the search takes to compile, and then to run. With the argument "plain" it gives
# Numba an unknown version number, so that the product keeps to Numba's public interfaces.
_SEARCH = """
import sys, time, numba, numpy as np, frft_dask as fd
from benchmarks.chirps import chirps
from benchmarks.harness import median_times, seconds
if sys.argv[1] == "plain":
    numba.version_info = numba.version_info._replace(short=(99, 0))
x = sum(chirps(400, 0, seed=seed)[0] for seed in range(3))
print(seconds(lambda: fd.find_chirps(x[0])), median_times({0: lambda: fd.find_chirps(x, max_chirps=3)})[0])
"""


def _numba_internals(folder: Path) -> Iterator[Row]:
    """Yield what our use of Numba's private interfaces gains, in compiling the search and in running it.

    The two variants run side by side, so that both meet the same machine.
    """

    def search(variant: str) -> list[float]:
        env = os.environ | {"FRFT_DASK_CACHE": str(folder / variant)}
        return list(map(float, subprocess.check_output([sys.executable, "-c", _SEARCH, variant], env=env).split()))

    with ThreadPoolExecutor(2) as pool:
        (compiling, running), (plain_compiling, plain_running) = pool.map(search, ("ours", "plain"))
    yield Row("compiling the search in signals", "seconds", compiling)
    yield Row("that, without Numba's private parts", "times as long", plain_compiling / compiling)
    yield Row("a search for three chirps, without them", "times as long", plain_running / running)


def rows() -> Iterator[Row]:
    """Yield all figures for the start-up."""
    times = median_times({"help": partial(_frft_dask, "--help")}, 5)
    yield Row("`frft-dask --help`", "seconds", times["help"], at_most=0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with mock.patch.dict(os.environ, FRFT_DASK_CACHE=str(folder / "demo-cache")):
            yield from _first_steps(folder)
        yield from _numba_internals(folder)
        flow = write_workflow(write_signals(folder / "input.zarr", 8 << 20), TRANSFORM)

        def run(library: str) -> tuple[dict, float, int]:
            with fft_library(library):
                return timed_command("run", flow, "--overwrite")

        with mock.patch.dict(os.environ, FRFT_DASK_CACHE=str(folder / "cache")):
            _, first, peak = run("numba")  # The cache is empty, so this run compiles.
            times = median_times({library: partial(run, library) for library in ("numba", "scipy")})
    yield Row("a run of 8 MiB on SciPy's FFT", "seconds", times["scipy"])
    yield Row("loading the kernels", "seconds more", times["numba"] - times["scipy"], at_most=1)
    yield Row("compiling them, for one precision", "seconds more", first - times["numba"])
    yield Row("that run while it compiles", "MB", peak / 1e6)
