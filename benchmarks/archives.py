"""Sample archives, and commands run on them in processes of their own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from benchmarks.transforms import batch

LENGTH = 1024
GIB = 1 << 30
TRANSFORM = [{"transform": {"order": 0.77}}, {"save": "y"}]


def archive(path: Path, size: int, block: np.ndarray | None = None, **options: Any) -> Path:
    """`size` bytes of complex64 signals: one chunk's worth, over and over."""
    block = batch(LENGTH, 1 << 20) if block is None else block
    array = zarr.create_array(path, shape=(size // block[0].nbytes, LENGTH), chunks=block.shape, dtype="c8", **options)
    for start in range(0, array.shape[0], len(block)):
        array[start : start + len(block)] = block
    os.sync()
    return path


def workflow(source: Path, steps: list[Any], **given: Any) -> Path:
    flow = {"input": {"path": str(source), **given}, "steps": steps, "output": {"path": "result.zarr"}}
    (path := source.parent / "workflow.yaml").write_text(json.dumps(flow))
    return path


def command(*arguments: Any) -> tuple[dict[str, Any], int]:
    """What `frft-dask` prints with --json, and the most memory that its process held."""
    # A small parent of its own, because a child starts with its parent's high-water mark.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    words = [sys.executable, "-c", watcher, sys.executable, "-m", "frft_dask", *map(str, arguments), "--json"]
    facts, peak = subprocess.run(words, check=True, capture_output=True, text=True).stdout.splitlines()
    return json.loads(facts), int(peak) * (1 if sys.platform == "darwin" else 1024)
