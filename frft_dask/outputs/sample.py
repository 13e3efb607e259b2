"""Read the part of a result that the page shows, which stays bounded however large the result is."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from frft_dask.common import machine
from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.threads import share
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.results.table_group import TableGroup, read
from frft_dask.transforms.order_plane import OrderPlane

MAX_BOXES = 64
LISTED_ROWS = 20
_MOST_ROWS = 20_000
_PLANE_SAMPLES = 1 << 20
_PLANE_COLUMNS = 1024
_FINEST_PLANE = 1 << 15  # A longer signal is drawn at fewer orders.
_LONG_PLANE = 1 << 12  # For a shorter signal, threads would only wait for Python.
_PLANE_THREADS = 4  # More threads would take much memory.


@dataclass
class RowSample:
    """A row sample holds the rows of a table from chunks that are spread evenly over the batch."""

    fields: dict[str, Array]  # These are the fields that the page counts.
    items_read: int
    items: int
    strongest: pd.DataFrame  # These rows are listed, the strongest first.
    distinct_count: int | None  # It is None unless the whole table was read.


class StoredSweep(NamedTuple):
    """This holds what a sweep stored for one item: the largest magnitude and its position, at each order."""

    grid: Array  # These are the orders, or the distances.
    heights: Array
    positions: Array


def counted_fields(rows: pd.DataFrame, chirps: TableGroup) -> dict[str, Array]:
    """Return the fields of some rows that the page counts: those of rate, SNR and `removed` that the table has."""
    rates = [f"rate_{name}" for name in chirps.axis_names] or "rate"
    return {name: rows[rates if name == "rate" else name].to_numpy() for name in _counted_names(chirps)}


def _counted_names(chirps: TableGroup) -> tuple[str, ...]:
    return tuple(name for name in ("rate", "snr_db", "removed") if name in chirps.fields)


def sample_rows(result: MemberResult, chirps: TableGroup) -> RowSample:
    """Read up to `MAX_BOXES` evenly spread chunks of a table, and return what the page shows of their rows."""
    grid = chirps.grid
    box_numbers = np.unique(np.linspace(0, len(grid) - 1, min(MAX_BOXES, len(grid))).astype(np.int64)).tolist()
    parts = []
    items_read = 0
    highest_snr: dict[int, float] = {}
    for number in box_numbers:
        box_fields = chirps.read(grid.box(number), _counted_names(chirps))
        is_found = np.isfinite(box_fields["snr_db"])
        items_read += math.prod(is_found.shape[:-1])
        if is_found.any():
            highest_snr[number] = box_fields["snr_db"][is_found].max()
        parts.append({name: values[is_found] for name, values in box_fields.items()})
    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    # A small table is read whole, with one row for each distinct chirp. Of a large one, only the best boxes are.
    is_small = len(grid) <= MAX_BOXES and len(fields["snr_db"]) <= _MOST_ROWS
    best = sorted(highest_snr, key=highest_snr.__getitem__, reverse=True)[:LISTED_ROWS]
    boxes: list[Box | None] = [None] if is_small else [grid.box(number) for number in best]
    frames = [frame for box in boxes for frame in frames_of(result, chirps, is_small, box) if len(frame)]
    strongest = pd.concat(frames).nlargest(LISTED_ROWS, "snr_db") if frames else pd.DataFrame()
    if is_small and frames:
        fields = counted_fields(pd.concat(frames), chirps)
    distinct_count = sum(map(len, frames)) if is_small else None
    return RowSample(fields, items_read, math.prod(grid.shape), strongest, distinct_count)


def _pool_columns(plane: Array) -> Array:
    """Return the plane with at most about a screen's columns, each the largest of those that it stands for."""
    stride = -(-plane.shape[1] // _PLANE_COLUMNS)
    return np.maximum.reduceat(plane, np.arange(0, plane.shape[1], stride), axis=1)


def order_plane(signal: Array, marked: Array) -> tuple[Array, Array] | None:
    """Return orders from 0 to 2, those `marked` among them, and the magnitudes of the signal's transform at each.

    Return None if the signal is too long.
    """
    if len(signal) > _PLANE_SAMPLES:
        return None
    is_long = len(signal) > _LONG_PLANE
    orders = np.unique([*np.linspace(0, 2, 51 if len(signal) > _FINEST_PLANE else 401), *marked])
    at_order = OrderPlane(np.nan_to_num(signal - np.nan_to_num(signal).mean()))
    rows: dict[float, Array] = {}

    def work(order: float) -> None:
        rows[order] = _pool_columns(at_order(order)[None])

    share(work, orders.tolist(), min(machine.cores(), _PLANE_THREADS) if is_long else 1)
    return orders, np.vstack([rows[order] for order in orders])


def stored_sweep(result: MemberResult, index: tuple[int, ...]) -> StoredSweep | None:
    """Return what the first sweep stored for one item, or None without a sweep. For images it is that along x."""
    if not (names := result.table_names("sweep")):
        return None
    group = result.root[names[0]]
    region = (slice(None), *(index or (0,) * (group["peak"].ndim - 1)))
    grid = read(group[result.table(names[0]).row_name], ())
    heights = read(group["peak"], region)
    positions = read(group["position"], region)
    return StoredSweep(grid.reshape(len(heights), -1)[:, -1], heights, positions.reshape(len(heights), -1)[:, -1])
