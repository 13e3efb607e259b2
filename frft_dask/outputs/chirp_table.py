"""A result's chirps, peaks or other findings as a table, written a box of the batch at a time."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from frft_dask.chirps.overlapping import seen_best
from frft_dask.chirps.recordings.companions import without_companions
from frft_dask.chirps.recordings.pulses import FrameTimes, PulseMaker
from frft_dask.chirps.results import OPTIONAL_FIELDS2
from frft_dask.chirps.tabulating import field_columns
from frft_dask.chirps.tracks import extents
from frft_dask.common.boxes import Box, Shape, grow, split, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.outputs.reading import FOUND, OpenResult, TableGroup, read

_BOX_ITEMS = 1 << 16
_WITH_UNITS = ("rate", "frequency", "time", "duration", "center", "amplitude", "distance", "height", "peak")

_CF_KEYS = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype"}


def _frame_times(result: OpenResult, chirps: TableGroup) -> FrameTimes:
    given, step = result.workflow["input"], result.options_of(chirps)
    sample = 1 / step["sample_rate"] if step["sample_rate"] else step["spacing"] or 1 / given["sample_rate"]
    return FrameTimes(given["frames"]["length"] * sample, given["frames"]["hop"] * sample, sample)


def _decoded(values: Array, dims: list[str], attrs: dict[str, Any]) -> Array:
    """By the CF conventions, as xarray reads them."""
    if values.dtype.kind not in "iuf" or not (attrs.keys() & _CF_KEYS or " since " in str(attrs.get("units"))):
        return values
    import xarray as xr  # It would add a tenth to a short command.

    stored = xr.Dataset({"labels": (dims, values, attrs | {"coordinates": ""})})
    for times in (xr.coders.CFDatetimeCoder(use_cftime=False), False):  # Some calendars have no dates in NumPy.
        with contextlib.suppress(ValueError, OverflowError, ImportError):
            return xr.decode_cf(stored, decode_times=times, decode_timedelta=False)["labels"].values
    return values


def _coordinate(array: Any, box: Box, at: tuple[Array, ...], dims: tuple[str, ...]) -> Any:
    axes = [dims.index(dim) for dim in array.metadata.dimension_names or ()]
    values = _decoded(read(array, tuple(box[axis] for axis in axes)), [dims[axis] for axis in axes], dict(array.attrs))
    values = np.broadcast_to(values[tuple(at[axis] for axis in axes)], at[0].shape)
    return pd.array(values.tolist(), "string") if values.dtype.kind == "T" else values


def _sightings(chirps: TableGroup, boxes: Iterable[Box]) -> Iterator[tuple[Box, pd.DataFrame]]:
    dims = chirps.dims
    coordinates = {
        name: array
        for name, array in sorted(chirps.group.arrays())
        if name not in (*chirps.fields, "axis") and set(array.metadata.dimension_names or ()) <= set(dims)
    }
    for box in boxes:
        found = chirps.read(box)
        if not chirps.row_name:  # Each item then has one row.
            found = {name: np.expand_dims(values, len(dims)) for name, values in found.items()}
        at = np.nonzero(chirps.has_rows(found))
        columns: dict[str, Any] = {}
        for axis, dim in enumerate(dims):
            columns[f"{dim}_index" if dim in coordinates else dim] = at[axis] + box[axis].start
        columns |= {name: _coordinate(array, box, at, dims) for name, array in coordinates.items()}
        if chirps.kind in FOUND:
            columns[str(chirps.row_name)] = at[-1]
        units = {field: chirps.unit(field) for field in _WITH_UNITS if field in found}
        ends = {}
        if chirps.kind == "chirps":
            # Results from before 0.3.0 do not store these. They come last, after the columns of those releases.
            ends = {} if chirps.axis_names else {name: found.pop(name, each) for name, each in extents(found).items()}
            ends |= {name: found.pop(name) for name in OPTIONAL_FIELDS2 if name in found}
        columns |= field_columns(found, at, chirps.axis_names)
        columns |= {f"{field}_unit": pd.array([unit] * len(at[0]), "string") for field, unit in units.items() if unit}
        yield box, pd.DataFrame(columns | field_columns(ends, at, ()))


def _seen_best(result: OpenResult, chirps: TableGroup, table: pd.DataFrame) -> pd.DataFrame:
    """For the rows of some images, from all their tiles."""
    given, first, indices = result.workflow["input"], min(result.axes), list(table.columns[: len(chirps.dims)])
    spacing = np.broadcast_to(result.options_of(chirps)["spacing"] or given["spacing"], 2)
    centres, rates = (
        table[[f"{field}_{name}" for name in chirps.axis_names]].to_numpy() for field in ("center", "rate")
    )
    corners = table[[f"{dim}_start" for dim in chirps.dims[first : first + 2]]].to_numpy() / given["spacing"]
    size, others = np.broadcast_to(given["tiles"]["size"], 2), indices[:first] + indices[first + 2 :]
    kept = np.ones(len(table), bool)
    removed = table["removed"].to_numpy() if "removed" in chirps.fields else ~kept
    for at in map(np.asarray, table.groupby(others).indices.values()) if others else [np.arange(len(table))]:
        kept[at] = seen_best(centres[at] / spacing, rates[at] * spacing**2, removed[at], corners[at], size)
    return table[kept]


def _by_image(result: OpenResult, chirps: TableGroup, within: Box, step: Shape) -> Iterator[pd.DataFrame]:
    first = min(result.axes)
    for box in split(within, (*step[:first], *chirps.grid.shape[first : first + 2], *step[first + 2 :])):
        parts = [table for _, table in _sightings(chirps, split(box, step))]
        yield _seen_best(
            result, chirps, pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
        )


def _before_the_next_frame(result: OpenResult, matches: TableGroup, table: pd.DataFrame) -> pd.DataFrame:
    """Keep each echo from the last frame that holds its start, since that holds the most of it."""
    given, axis = result.workflow["input"], result.axes[0]
    frames, hop, sample = table.iloc[:, axis], given["frames"]["hop"], 1 / given["sample_rate"]
    is_before = np.rint(table["time"] / sample) < (frames + 1) * hop
    return table[is_before | (frames == matches.grid.shape[axis] - 1)]


def tables(result: OpenResult, chirps: TableGroup, distinct: bool, within: Box | None = None) -> Iterator[pd.DataFrame]:
    """The first columns of each are the indices of the batch."""
    given, maker, stored = result.workflow["input"], None, chirps.grid
    within = whole_of(stored.shape) if within is None else within
    are_events = result.options_of(chirps).get("search") == "screened"
    groups = "track" in chirps.fields and not are_events
    step = grow(stored.step, stored.shape, _BOX_ITEMS if chirps.kind in FOUND else _BOX_ITEMS // chirps.rows_of_an_item)
    distinct = distinct and chirps.kind in FOUND
    if distinct and given.get("tiles"):
        yield from _by_image(result, chirps, within, step)
        return
    for box, table in _sightings(chirps, split(within, step)):
        if distinct and not given["frames"] and groups:
            table = without_companions(table, list(table.columns[: len(box)]))
        if distinct and given["frames"] and chirps.kind == "matches":
            table = _before_the_next_frame(result, chirps, table)
        if not (distinct and given["frames"] and chirps.kind == "chirps"):
            yield table
            continue
        axis, indices = result.axes[0], list(table.columns[: len(box)])
        times, frame = _frame_times(result, chirps), indices.pop(axis)
        maker = maker or PulseMaker(times, frame, indices, groups)
        if are_events:
            table = table[~times.is_seen_better_elsewhere(table, table[frame], stored.shape[axis])]
        recordings = tuple(part.start for at, part in enumerate(box) if at != axis)
        yield maker.pulses(table, recordings, box[axis].stop if box[axis].stop < within[axis].stop else np.inf)


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def _write_csv(frames: Iterator[pd.DataFrame], path: Path) -> Iterator[int]:
    with path.open("w", encoding="utf-8", newline="") as file:
        for j, frame in enumerate(frames):
            for name in frame.select_dtypes("string"):
                frame[name] = frame[name].map(_inert)
            frame.rename(columns=_inert).to_csv(file, header=j == 0, index=False, lineterminator="\r\n")
            yield len(frame)


def _write_parquet(frames: Iterator[pd.DataFrame], path: Path) -> Iterator[int]:
    with contextlib.ExitStack() as stack:
        writer = None
        for frame in frames:
            table = pa.Table.from_pandas(frame, preserve_index=False)
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)
            yield len(frame)


WRITERS = {".csv": _write_csv, ".parquet": _write_parquet}
