"""Time the reading of files: text tables against pandas, TDMS against npTDMS, and images on one worker and two."""

import os
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nptdms
import numpy as np
import pandas as pd
import tifffile
import zarr

from benchmarks.archives import timed_command
from benchmarks.harness import Row, median_times, require_close
from frft_dask import ingest
from frft_dask.formats.opening import open_recording
from frft_dask.formats.recording import ReaderOptions

ROWS, IMAGES, SIDE, PAIRS = 1_000_000, 2000, 1024, 5


def _parse(path: Path) -> None:
    """Read all samples of a file, and write nothing."""
    with open_recording(path, ReaderOptions()) as recording:
        recording.read(tuple(slice(0, size) for size in recording.shape))


def tables(folder: Path) -> Iterator[Row]:
    """Yield the times to parse and to ingest CSV tables, over that of `pandas.read_csv`.

    Parsing includes finding the layout and checking the times. An ingest also writes and syncs the store.
    """
    values = np.random.default_rng(0).normal(size=(ROWS, 3))
    table = pd.DataFrame(values, pd.Index(np.arange(ROWS) / 1e5, name="time"), ["a", "b", "c"])
    dated = table.set_axis(pd.date_range("2024-03-01", periods=ROWS, freq="10ms", name="time"))
    cases = {
        "17 digits": (table, {}, {}),
        "6 digits": (table, {"float_format": "%.5f"}, {}),
        "decimal commas": (table, {"sep": ";", "decimal": ",", "float_format": "%.5f"}, {"sep": ";", "decimal": ","}),
        "dates": (dated, {"float_format": "%.5f"}, {"parse_dates": ["time"]}),
    }
    for name, (frame, write_options, read_options) in cases.items():
        frame.to_csv(path := folder / "table.csv", **write_options)
        ours = partial(ingest, path, folder / "table.zarr", overwrite=True, workers=1)
        calls = {"ingest": ours, "parse": partial(_parse, path), "pandas": partial(pd.read_csv, path, **read_options)}
        times = median_times(calls, rounds=3)
        work = f"a table of a million rows, {name}"
        require_close(zarr.open_array(folder / "table.zarr/data")[:], values.T)
        yield Row(work, "parsed, times `read_csv`", times["parse"] / times["pandas"], at_most=3)
        yield Row(work, "ingested, times `read_csv`", times["ingest"] / times["pandas"])


def images(folder: Path) -> Iterator[Row]:
    """Yield the gain from a second worker in ingesting TIFF files, and how the memory grows with their number.

    They go through the command, so the times include its start-up.
    """
    frame = np.random.default_rng(0).poisson(400, (SIDE, SIDE)).astype(np.uint16)
    (folder / "frames").mkdir()
    for number in range(IMAGES):
        tifffile.imwrite(folder / f"frames/{number}.tif", frame + number)
    peaks = {}

    def timed_ingest(workers: int, count: int = IMAGES) -> float:
        """Ingest the first `count` files, note the peak memory in `peaks`, and return the seconds."""
        store = folder / "stack.zarr"
        shutil.rmtree(store, ignore_errors=True)
        paths = [folder / f"frames/{number}.tif" for number in range(count)]
        arguments = ["ingest", *paths, store, "--workers", workers]
        os.sync()  # Or the run would wait for the disk to take in what came before it.
        _, took, peaks[workers, count] = timed_command(*arguments)
        require_close(zarr.open_array(store / "data")[-1] * 1.0, frame + count - 1)
        return took

    ratio = statistics.median(timed_ingest(1) / timed_ingest(2) for _ in range(PAIRS))
    yield Row("2,000 TIFF files of 2 MiB, two workers", "times as fast as one", ratio, at_least=1.6)
    timed_ingest(2, IMAGES // 10)
    growth = peaks[2, IMAGES] / peaks[2, IMAGES // 10]
    yield Row("2,000 TIFF files against 200", "times the peak memory", growth, at_most=1.2)


def wide_tdms(folder: Path) -> Iterator[Row]:
    """Yield the time to ingest a TDMS file of many channels, over the time that npTDMS takes to read it.

    The file is as a fibre's interrogator writes it: a segment for every few samples of all channels.
    """
    values = np.random.default_rng(0).integers(-2000, 2000, (1200, 1000), np.int16)
    with nptdms.TdmsWriter(path := folder / "wide.tdms") as writer:
        for part in np.split(values, 50, axis=1):
            writer.write_segment([nptdms.ChannelObject("Fibre", str(j), row.copy()) for j, row in enumerate(part)])
    ours = partial(ingest, path, folder / "wide.zarr", overwrite=True, workers=1)
    times = median_times({"ours": ours, "npTDMS": partial(nptdms.TdmsFile.read, path)}, rounds=3)
    require_close(zarr.open_array(folder / "wide.zarr/data")[:] * 1.0, values)
    yield Row("TDMS, 1,200 channels in 50 segments", "ingested, times npTDMS's read", times["ours"] / times["npTDMS"])


def rows() -> Iterator[Row]:
    """Yield the figures of each format, from a temporary folder of its own."""
    for part in (tables, wide_tdms, images):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
