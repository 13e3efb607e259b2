"""Write sample Zarr arrays and workflows, and run commands on them in processes of their own."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from benchmarks.transforms import batch

LENGTH = 1024
GIB = 1 << 30
TRANSFORM = [{"transform": {"order": 0.77}}, {"save": "y"}]


def write_signals(path: Path, size: int, block: np.ndarray | None = None, **options: Any) -> Path:
    """Write a Zarr array of `size` bytes of complex64 signals, and return its path. Each chunk is a copy of `block`."""
    block = batch(LENGTH, 1 << 20) if block is None else block
    array = zarr.create_array(path, shape=(size // block[0].nbytes, LENGTH), chunks=block.shape, dtype="c8", **options)
    for start in range(0, array.shape[0], len(block)):
        array[start : start + len(block)] = block
    os.sync()
    return path


def write_workflow(source: Path, steps: list[Any], **input_options: Any) -> Path:
    """Write workflow.yaml beside `source`, and return its path. Its output is result.zarr, in the same folder."""
    flow = {"input": {"path": str(source), **input_options}, "steps": steps, "output": {"path": "result.zarr"}}
    path = source.parent / "workflow.yaml"
    path.write_text(json.dumps(flow))
    return path


def run_command(*arguments: Any) -> tuple[dict[str, Any], int]:
    """Run `frft-dask` with --json. Return what it printed, and the peak memory of its process in bytes."""
    # The command gets a small parent of its own, because a child starts with its parent's high-water mark.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    argv = [sys.executable, "-c", watcher, sys.executable, "-m", "frft_dask", *map(str, arguments), "--json"]
    report, peak = subprocess.run(argv, check=True, capture_output=True, text=True).stdout.splitlines()
    unit = 1 if sys.platform == "darwin" else 1024  # `ru_maxrss` is in bytes on macOS, and in KiB on Linux.
    return json.loads(report), int(peak) * unit


def timed_command(*arguments: Any) -> tuple[dict[str, Any], float, int]:
    """Run `frft-dask` with --json. Return what it printed, its seconds with the start-up, and its peak memory."""
    began = time.perf_counter()
    report, peak = run_command(*arguments)
    return report, time.perf_counter() - began, peak
