"""Reading people's files: text tables beside pandas, and many images on one worker and on two."""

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

from benchmarks.archives import command
from benchmarks.harness import Row, race, require_close, seconds
from frft_dask import ingest
from frft_dask.formats.opening import open_recording
from frft_dask.formats.recording import ReaderOptions

ROWS, IMAGES, SIDE, PAIRS = 1_000_000, 2000, 1024, 5


def _parse(path: Path) -> None:
    with open_recording(path, ReaderOptions()) as found:
        found.read(tuple(slice(0, size) for size in found.shape))


def tables(folder: Path) -> Iterator[Row]:
    """Parsing includes finding the layout and checking the times. An ingest also writes and syncs the store."""
    values = np.random.default_rng(0).normal(size=(ROWS, 3))
    table = pd.DataFrame(values, pd.Index(np.arange(ROWS) / 1e5, name="time"), ["a", "b", "c"])
    dated = table.set_axis(pd.date_range("2024-03-01", periods=ROWS, freq="10ms", name="time"))
    cases = {
        "17 digits": (table, {}, {}),
        "6 digits": (table, {"float_format": "%.5f"}, {}),
        "decimal commas": (table, {"sep": ";", "decimal": ",", "float_format": "%.5f"}, {"sep": ";", "decimal": ","}),
        "dates": (dated, {"float_format": "%.5f"}, {"parse_dates": ["time"]}),
    }
    for name, (frame, written, read) in cases.items():
        frame.to_csv(path := folder / "table.csv", **written)
        ours = partial(ingest, path, folder / "table.zarr", overwrite=True, workers=1)
        calls = {"ingest": ours, "parse": partial(_parse, path), "pandas": partial(pd.read_csv, path, **read)}
        times, work = race(calls, rounds=3), f"a table of a million rows, {name}"
        require_close(zarr.open_array(folder / "table.zarr/data")[:], values.T)
        yield Row(work, "parsed, times `read_csv`", times["parse"] / times["pandas"], at_most=3)
        yield Row(work, "ingested, times `read_csv`", times["ingest"] / times["pandas"])


def images(folder: Path) -> Iterator[Row]:
    """Through the command, so with its start-up."""
    frame = np.random.default_rng(0).poisson(400, (SIDE, SIDE)).astype(np.uint16)
    (folder / "frames").mkdir()
    for number in range(IMAGES):
        tifffile.imwrite(folder / f"frames/{number}.tif", frame + number)
    peaks = {}

    def copy(workers: int, count: int = IMAGES) -> float:
        shutil.rmtree(store := folder / "stack.zarr", ignore_errors=True)
        words = ["ingest", *(folder / f"frames/{number}.tif" for number in range(count)), store, "--workers", workers]
        os.sync()  # Or the run would wait for the disk to take in what came before it.
        took = seconds(lambda: peaks.update({(workers, count): command(*words)[1]}))
        require_close(zarr.open_array(store / "data")[-1] * 1.0, frame + count - 1)
        return took

    ratio = statistics.median(copy(1) / copy(2) for _ in range(PAIRS))
    yield Row("2,000 TIFF files of 2 MiB, two workers", "times as fast as one", ratio, at_least=1.6)
    copy(2, IMAGES // 10)
    yield Row("2,000 TIFF files against 200", "times the peak memory", peaks[2, IMAGES] / peaks[2, IMAGES // 10], 1.2)


def wide_tdms(folder: Path) -> Iterator[Row]:
    """As a fibre's interrogator writes it: a segment for every few samples of all channels."""
    values = np.random.default_rng(0).integers(-2000, 2000, (1200, 1000), np.int16)
    with nptdms.TdmsWriter(path := folder / "wide.tdms") as writer:
        for part in np.split(values, 50, axis=1):
            writer.write_segment([nptdms.ChannelObject("Fibre", str(j), row.copy()) for j, row in enumerate(part)])
    ours = partial(ingest, path, folder / "wide.zarr", overwrite=True, workers=1)
    times = race({"ours": ours, "npTDMS": partial(nptdms.TdmsFile.read, path)}, rounds=3)
    require_close(zarr.open_array(folder / "wide.zarr/data")[:] * 1.0, values)
    yield Row("TDMS, 1,200 channels in 50 segments", "ingested, times npTDMS's read", times["ours"] / times["npTDMS"])


def rows() -> Iterator[Row]:
    for part in (tables, wide_tdms, images):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
