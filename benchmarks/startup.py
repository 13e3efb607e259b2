"""What compiling and loading the kernels cost, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks.archives import TRANSFORM, archive, command, workflow
from benchmarks.harness import Row, fft_library, race, seconds


def _program(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "frft_dask", *map(str, arguments)], check=True, capture_output=True)


def rows() -> Iterator[Row]:
    yield Row("`frft-dask --help`", "seconds", race({"help": partial(_program, "--help")}, 5)["help"], at_most=0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with mock.patch.dict(os.environ, FRFT_DASK_CACHE=str(folder / "demo-cache")):
            for cache, goal in (("an empty", 75), ("a full", None)):
                yield Row(f"the demo, with {cache} cache", "seconds", seconds(partial(_program, "demo", folder)), goal)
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
