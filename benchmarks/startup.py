"""What compiling and loading the kernels cost, each in a process of its own."""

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

from benchmarks.archives import TRANSFORM, archive, command, workflow
from benchmarks.harness import Row, fft_library, race, seconds


def _program(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "frft_dask", *map(str, arguments)], check=True, capture_output=True)


def _first_steps(folder: Path) -> Iterator[Row]:
    began, words = time.perf_counter(), [sys.executable, "-m", "frft_dask", "demo", str(folder)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as demo:
        results = [time.perf_counter() - began for line in demo.stdout or () if line.startswith("  ")]
    if demo.returncode:
        raise SystemExit("The demo failed.")
    yield Row("the demo, with an empty cache", "seconds", time.perf_counter() - began, at_most=35)
    yield Row("its first result", "seconds", results[0], at_most=10)
    yield Row("the demo, with a full cache", "seconds", seconds(partial(_program, "demo", folder)))
    sound, rate = soundfile.read(folder / "recording.wav")
    soundfile.write(folder / "second.wav", sound[:rate], rate)
    outs = (folder / f"found-{number}" for number in itertools.count())
    times = race({"find": lambda: _program("find", folder / "second.wav", "--out", next(outs))}, 5)
    yield Row("`find` on a one-second WAV, with its report", "seconds", times["find"], at_most=4)


# It prints the seconds that the search takes to compile, and then to run. A Numba that is unknown is used plainly.
_SEARCH = """
import sys, time, numba, numpy as np, frft_dask as fd
from benchmarks.chirps import chirps
from benchmarks.harness import race, seconds
if sys.argv[1] == "plain":
    numba.version_info = numba.version_info._replace(short=(99, 0))
x = sum(chirps(400, 0, seed=seed)[0] for seed in range(3))
print(seconds(lambda: fd.find_chirps(x[0])), race({0: lambda: fd.find_chirps(x, max_chirps=3)})[0])
"""


def _private_parts(folder: Path) -> Iterator[Row]:
    """Side by side, so that both meet the same machine."""

    def search(way: str) -> list[float]:
        env = os.environ | {"FRFT_DASK_CACHE": str(folder / way)}
        return list(map(float, subprocess.check_output([sys.executable, "-c", _SEARCH, way], env=env).split()))

    with ThreadPoolExecutor(2) as pool:
        ours, plain = pool.map(search, ("ours", "plain"))
    yield Row("compiling the search in signals", "seconds", ours[0])
    for work, at in (("that, without Numba's private parts", 0), ("a search for three chirps, without them", 1)):
        yield Row(work, "times as long", plain[at] / ours[at])


def rows() -> Iterator[Row]:
    yield Row("`frft-dask --help`", "seconds", race({"help": partial(_program, "--help")}, 5)["help"], at_most=0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with mock.patch.dict(os.environ, FRFT_DASK_CACHE=str(folder / "demo-cache")):
            yield from _first_steps(folder)
        yield from _private_parts(folder)
        flow = workflow(archive(folder / "input.zarr", 8 << 20), TRANSFORM)

        def run(library: str) -> int:
            with fft_library(library):
                return command("run", flow, "--overwrite")[1]

        with mock.patch.dict(os.environ, FRFT_DASK_CACHE=str(folder / "cache")):
            peaks = []
            first = seconds(lambda: peaks.append(run("numba")))
            times = race({library: partial(run, library) for library in ("numba", "scipy")})
    yield Row("a run of 8 MiB on SciPy's FFT", "seconds", times["scipy"])
    yield Row("loading the kernels", "seconds more", times["numba"] - times["scipy"], at_most=1)
    yield Row("compiling them, for one precision", "seconds more", first - times["numba"])
    yield Row("that run while it compiles", "MB", peaks[0] / 1e6)
