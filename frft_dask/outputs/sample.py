"""The bounded part of a result that the page shows."""

import math
from dataclasses import dataclass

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
LISTED_ROWS, _MOST_ROWS = 20, 20_000
_PLANE_SAMPLES = 1 << 20
_PLANE_COLUMNS = 1024
_FINEST_PLANE = 1 << 15  # A longer signal is drawn at fewer orders.
_LONG_PLANE, _PLANE_THREADS = 1 << 12, 4  # Shorter ones would only wait for Python, and more threads take much memory.


@dataclass
class Survey:
    """The chirps in chunks that are spread evenly over the batch."""

    chirps: dict[str, Array]
    items_read: int
    items: int
    strongest: pd.DataFrame  # The table's rows, the strongest first.
    pulses: int | None  # Where all could be counted.


def counted_fields(rows: pd.DataFrame, chirps: TableGroup) -> dict[str, Array]:
    """What the page counts of a table's rows."""
    rates = [f"rate_{name}" for name in chirps.axis_names] or "rate"
    return {name: rows[rates if name == "rate" else name].to_numpy() for name in _counted(chirps)}


def _counted(chirps: TableGroup) -> tuple[str, ...]:
    return tuple(name for name in ("rate", "snr_db", "removed") if name in chirps.fields)


def survey(result: MemberResult, chirps: TableGroup) -> Survey:
    grid, parts, count, peaks = chirps.grid, [], 0, dict[int, float]()
    for number in np.unique(np.linspace(0, len(grid) - 1, min(MAX_BOXES, len(grid))).astype(np.int64)).tolist():
        found = chirps.read(grid.box(number), _counted(chirps))
        is_found = np.isfinite(found["snr_db"])
        count += math.prod(is_found.shape[:-1])
        peaks |= {number: found["snr_db"][is_found].max()} if is_found.any() else {}
        parts.append({name: values[is_found] for name, values in found.items()})
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    is_small = len(grid) <= MAX_BOXES and len(joined["snr_db"]) <= _MOST_ROWS
    best = sorted(peaks, key=peaks.__getitem__, reverse=True)[:LISTED_ROWS]
    boxes: list[Box | None] = [None] if is_small else [grid.box(number) for number in best]
    listed = [each for box in boxes for each in frames_of(result, chirps, is_small, box) if len(each)]
    strongest = pd.concat(listed).nlargest(LISTED_ROWS, "snr_db") if listed else pd.DataFrame()
    if is_small and listed:
        joined = counted_fields(pd.concat(listed), chirps)
    return Survey(joined, count, math.prod(grid.shape), strongest, sum(map(len, listed)) if is_small else None)


def pooled(plane: Array) -> Array:
    """With at most about a screen's columns, each the largest of those that it stands for."""
    return np.maximum.reduceat(plane, np.arange(0, plane.shape[1], -(-plane.shape[1] // _PLANE_COLUMNS)), axis=1)


def plane(signal: Array, marked: Array) -> tuple[Array, Array] | None:
    """Orders from 0 to 2, those `marked` among them, and the signal's magnitude at each."""
    if len(signal) > _PLANE_SAMPLES:
        return None
    is_long = len(signal) > _LONG_PLANE
    orders = np.unique([*np.linspace(0, 2, 51 if len(signal) > _FINEST_PLANE else 401), *marked])
    at_order = OrderPlane(np.nan_to_num(signal - np.nan_to_num(signal).mean()))
    rows: dict[float, Array] = {}

    def work(order: float) -> None:
        rows[order] = pooled(at_order(order)[None])

    share(work, orders.tolist(), min(machine.cores(), _PLANE_THREADS) if is_long else 1)
    return orders, np.vstack([rows[order] for order in orders])


def stored_sweep(result: MemberResult, index: tuple[int, ...]) -> tuple[Array, Array, Array] | None:
    """Return the steps, peaks and positions that the first sweep stored for one item; for images, along x."""
    if not (names := result.table_names("sweep")):
        return None
    group = result.root[names[0]]
    at = (slice(None), *(index or (0,) * (group["peak"].ndim - 1)))
    orders, peak, position = (
        read(group[result.table(names[0]).row_name], ()),
        read(group["peak"], at),
        read(group["position"], at),
    )
    return orders.reshape(len(peak), -1)[:, -1], peak, position.reshape(len(peak), -1)[:, -1]
