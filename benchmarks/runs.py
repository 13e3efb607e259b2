"""Time a whole run, Zarr to Zarr on two threads, against the scripts that people would write."""

import os
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import torch
import zarr

import frft_dask as fd
from benchmarks.archives import GIB, LENGTH, TRANSFORM, write_signals, write_workflow
from benchmarks.harness import Row, require_close, seconds
from benchmarks.peers import best_size, frft, in_batches
from benchmarks.transforms import batch
from tests.oracles import packets


def against_scripts() -> Iterator[Row]:
    """Yield the time of a run against copies by Dask, and against torch-frft in `map_blocks`."""
    peer = partial(frft, a_param=0.77)
    size = best_size(peer, torch.from_numpy(batch(LENGTH)[:128]), (2, 4, 8, 16, 32, 64))

    def with_peer(block: np.ndarray) -> np.ndarray:
        return torch.cat(in_batches(peer, torch.from_numpy(block), size)).numpy()

    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
        source = write_signals(Path(folder) / "input.zarr", 2 * GIB)
        target = Path(folder) / "result.zarr"
        lazy = da.from_zarr(source)

        def bare_copy() -> None:
            """Copy the input without compression."""
            bare = zarr.create_array(target, shape=lazy.shape, chunks=lazy.chunksize, dtype="c8", compressors=None)
            lazy.store(bare.with_config({"write_empty_chunks": True}), lock=False)

        def synced_copy() -> None:
            bare_copy()
            os.sync()

        calls = {
            "ours": partial(fd.run, write_workflow(source, TRANSFORM), workers=2),
            "copy": partial(lazy.to_zarr, target),
            "bare": bare_copy,
            "synced": synced_copy,
            "peer": partial(lazy.map_blocks(with_peer, dtype="c8").to_zarr, target),
        }
        times: dict[str, list[float]] = {name: [] for name in calls}
        for _ in range(3):
            for name, call in calls.items():
                times[name].append(seconds(call))
                if name == "ours":
                    require_close(zarr.open_array(target / "y")[-1024:-1017], packets(LENGTH, 0.77))
                shutil.rmtree(target)
                os.sync()
    ours, copy, bare, synced, theirs = map(statistics.median, times.values())
    work = "a `transform` run, 2 GiB"
    yield Row(work, "MB/s", 2 * GIB / ours / 1e6)
    yield Row(work, "times a default Dask copy, which pays for zstd", ours / copy, at_most=1)
    yield Row(work, "times a copy that writes no compression", ours / bare)
    yield Row(work, "times that copy when it also syncs the disk", ours / synced)
    yield Row(work, "times as fast as torch-frft in `map_blocks`", theirs / ours, at_least=8)


def against_the_disk() -> Iterator[Row]:
    """Yield the time of a run on uncompressed data, over that of `cp -r` and `sync`.

    The first round loads the libraries and the kernels, and does not count.
    """
    with tempfile.TemporaryDirectory() as folder:
        source = write_signals(Path(folder) / "input.zarr", 2 * GIB, compressors=None)
        target = Path(folder) / "result.zarr"
        run = partial(fd.run, write_workflow(source, TRANSFORM), workers=2)
        copy = partial(subprocess.run, ["sh", "-c", 'cp -r "$0" "$1" && sync', source, target], check=True)
        ratios = []
        for _ in range(6):
            times = []
            for call in (copy, run):
                shutil.rmtree(target, ignore_errors=True)
                os.sync()
                times.append(seconds(call))
            require_close(zarr.open_array(target / "y")[-1024:-1017], packets(LENGTH, 0.77))
            copy_seconds, run_seconds = times
            ratios.append(run_seconds / copy_seconds)
    work = "a `transform` run, 2 GiB uncompressed"
    yield Row(work, "times `cp -r` and `sync`", statistics.median(ratios[1:]), at_most=1.4)


def rows() -> Iterator[Row]:
    """Yield all figures for whole runs."""
    yield from against_the_disk()
    yield from against_scripts()
