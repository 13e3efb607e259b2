"""Read the group of arrays that holds a table, a box of the batch at a time, and turn its fields into columns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frft_dask.chirps.results import OPTIONAL_FIELDS2, field_names
from frft_dask.chirps.tabulating import field_columns
from frft_dask.chirps.tracks import extents
from frft_dask.common.boxes import Box, Grid, Shape, grow
from frft_dask.common.clocks import DATES, Clock, clock_in
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.results.sweep_table import sweep_fields
from frft_dask.storage.sources.dates import decoded
from frft_dask.workflow.labels import DATED_BY
from frft_dask.workflow.steps.sweep import SAMPLING

Columns = dict[str, Array]  # Text has the type object.

_FIELDS = {
    "peaks": ("order", "position", "height", "snr_db", "rate", "frequency", "center", "distance"),
    "matches": ("time", "height", "snr_db", "start_time", "end_time"),
    "best_order": ("order", "rate", "gain_db"),
    "focus": ("distance",),
    "sweep": ("peak", "position"),
}
# The kinds whose rows are things that were found, each with an SNR.
DETECTION_KINDS = ("chirps", "peaks", "matches")
# In the other kinds, the field that has one entry for each row.
_KEYS = {"sweep": "peak", "best_order": "gain_db", "focus": "distance"}
_WITH_UNITS = ("rate", "frequency", "time", "duration", "center", "amplitude", "distance", "height", "peak")
_BOX_ITEMS = 1 << 16


@dataclass(frozen=True)
class TableGroup:
    """A table group holds a table of one `kind`, as a Zarr group with an array for each field."""

    group: Any
    kind: str

    @property
    def row_name(self) -> str | None:
        """Return the name of the dimension along which an item has its rows, or None if each item has just one."""
        if self.kind == "sweep":
            return self.group["peak"].metadata.dimension_names[0]
        return {"chirps": "chirp", "peaks": "peak", "matches": "peak"}.get(self.kind)

    @cached_property
    def _key_array(self) -> Any:
        """Return the array that has one entry for each row."""
        return self.group[_KEYS.get(self.kind, "snr_db")]

    def _batch_part(self, by_axis: Any) -> Any:
        """Return a shape, or the like, without its entry for the dimension of the rows."""
        if self.kind == "sweep":
            return tuple(by_axis[1:])
        return tuple(by_axis[:-1] if self.row_name else by_axis)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """Return the names of its arrays of values. Results from earlier releases lack some."""
        names = field_names("center" in self.group) if self.kind == "chirps" else _FIELDS[self.kind]
        # A coordinate of the input may have had the name of a later field.
        return tuple(name for name in names if getattr(self.group.get(name), "ndim", -1) >= self._key_array.ndim)

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """Return the names of the batch's dimensions."""
        return self._batch_part(self._key_array.metadata.dimension_names or ())

    @cached_property
    def grid(self) -> Grid:
        """Return the batch as a grid of the boxes that its chunks hold."""
        return Grid(self._batch_part(self._key_array.shape), self._batch_part(self._key_array.chunks))

    @property
    def rows_of_an_item(self) -> int:
        """Return the number of rows for which each item has room."""
        return math.prod(self._key_array.shape) // max(1, math.prod(self.grid.shape))

    @cached_property
    def axis_names(self) -> list[str]:
        """Return the names of an image's two axes if fields have an entry for each, and otherwise an empty list."""
        return [str(name) for name in self.group["axis"][:]] if "axis" in self.group and self._has_pairs else []

    @property
    def _has_pairs(self) -> bool:
        return any(
            self.group[name].ndim > self._key_array.ndim for name in ("order", "position") if name in self.fields
        )

    def unit(self, field: str) -> str:
        """Return the physical unit of a field, or an empty text."""
        if self.kind == "sweep" and field not in self.group:
            return self._key_array.attrs[SAMPLING]["units"][field] or ""
        return str(self.group[field].attrs.get("units", ""))

    def has_rows(self, fields: dict[str, Array]) -> Array:
        """Return a mask of the entries that are rows, for fields that were read. Without an SNR, every entry is one."""
        if "snr_db" in fields:
            return np.isfinite(fields["snr_db"])
        return np.ones(fields[_KEYS[self.kind]].shape, bool)

    def removed(self, box: Box) -> Array:
        """Return a mask of the chirps that a removing step took out, in a box of the batch.

        Where the table does not say which, the step removed all that it found.
        """
        if "removed" in self.fields:
            return read(self.group["removed"], box)
        return np.isfinite(read(self.group["snr_db"], box))

    def read(self, box: Box, fields: tuple[str, ...] = (), held: Any = None) -> dict[str, Array]:
        """Return those fields, or all, for a box of the batch. An item's rows come after the batch.

        `held` has the fields' arrays, where those are in memory.
        """
        arrays = held or self.group
        if self.kind != "sweep":
            return {field: read(arrays[field], box) for field in fields or self.fields}
        peak, position = (read(arrays[field], (slice(None), *box)) for field in self.fields)
        dim = str(self.row_name)
        return sweep_fields(dim, read(self.group[dim], ()), peak, position, self._key_array.attrs.get(SAMPLING))

    @property
    def step(self) -> Shape:
        """Return the shape of the boxes in which the table is best read."""
        items = _BOX_ITEMS if self.kind in DETECTION_KINDS else _BOX_ITEMS // self.rows_of_an_item
        return grow(self.grid.step, self.grid.shape, items)

    @cached_property
    def _coordinates(self) -> dict[str, Any]:
        return {
            name: array
            for name, array in sorted(self.group.arrays())
            if name not in (*self.fields, "axis") and set(array.metadata.dimension_names or ()) <= set(self.dims)
        }

    @cached_property
    def index_columns(self) -> list[str]:
        """Return the names of the first columns, which place a row's item in the batch."""
        return [f"{dim}_index" if dim in self._coordinates else dim for dim in self.dims]

    @cached_property
    def _units(self) -> dict[str, str]:
        derived = self._key_array.attrs.get(SAMPLING, {}).get("units", ()) if self.kind == "sweep" else ()
        return {field: self.unit(field) for field in _WITH_UNITS if field in self.group or field in derived}

    def _coordinate(self, array: Any, box: Box, row_indices: tuple[Array, ...]) -> Array:
        dims = list(array.metadata.dimension_names or ())
        axes = list(map(self.dims.index, dims))
        values = decoded(read(array, tuple(box[axis] for axis in axes)), dims, dict(array.attrs))
        values = np.broadcast_to(values[tuple(row_indices[axis] for axis in axes)], row_indices[0].shape)
        return values.astype(object) if values.dtype.kind in "TU" else values

    def columns(self, box: Box, held: Any = None) -> Columns:
        """Return the rows of a box of the batch, as an array for each column. `held` is as for `read`."""
        fields = self.read(box, held=held)
        if not self.row_name:  # Each item then has one row.
            fields = {name: np.expand_dims(values, len(self.dims)) for name, values in fields.items()}
        row_indices = np.nonzero(self.has_rows(fields))
        columns = {name: row_indices[axis] + box[axis].start for axis, name in enumerate(self.index_columns)}
        columns |= {name: self._coordinate(array, box, row_indices) for name, array in self._coordinates.items()}
        if self.kind in DETECTION_KINDS:
            columns[str(self.row_name)] = row_indices[-1]
        units = {field: unit for field, unit in self._units.items() if unit and field in fields}
        last_fields = {}
        if self.kind == "chirps" and not self.axis_names:
            # Results from before 0.3.0 do not store these. They come last, after the columns of those releases.
            last_fields = {name: fields.pop(name, values) for name, values in extents(fields).items()}
            if "parts" in fields:
                last_fields["parts"] = np.nan_to_num(fields.pop("parts")).astype(int)
        elif self.kind == "chirps":
            last_fields = {name: fields.pop(name) for name in OPTIONAL_FIELDS2 if name in fields}
        columns |= field_columns(fields, row_indices, self.axis_names)
        columns |= {f"{field}_unit": np.full(len(row_indices[0]), unit, object) for field, unit in units.items()}
        columns |= field_columns(last_fields, row_indices, ())
        if self.clock:
            columns["clock_time"] = self.dates(columns["time"], columns)
            columns["clock_time_zone"] = np.full(len(row_indices[0]), self.clock.zone, object)
        return columns

    @cached_property
    def clock(self) -> Clock | None:
        """Return the clock that dates the rows' times, or None where the input's is unknown."""
        return clock_in(self._key_array.attrs)

    def dates(self, times: Any, columns: Any) -> Array:
        """Return the date of each of some rows' `times`. Where each signal has its own start, `columns` hold that."""
        assert self.clock
        if (coordinate := self._key_array.attrs.get(DATED_BY)) is None:
            return self.clock.dates(np.asarray(times))
        starts = np.asarray(columns[coordinate])
        if starts.dtype.kind != "M":
            return Clock().dates(np.asarray(times))
        return starts.astype(DATES) + self.clock.since_the_start(np.asarray(times))

    def field_from(self, columns: Any, field: str) -> Array:
        """Return one of its arrays, from all its rows. This undoes `columns`."""
        stored = self.group[field]
        rank = self._key_array.ndim
        values = np.full(stored.shape, np.nan if stored.dtype.kind == "f" else 0, stored.dtype)
        by_row = np.moveaxis(values, 0, rank - 1) if self.kind == "sweep" else values
        if self.kind in DETECTION_KINDS:
            row_indices = tuple(np.asarray(columns[name]) for name in (*self.index_columns, self.row_name))
        else:
            row_indices = tuple(np.indices(by_row.shape[:rank]).reshape(rank, -1)) if rank else ()
        names = field_columns({field: np.empty((1, *by_row.shape[rank:]))}, (np.zeros(1, int),), self.axis_names)
        rows = np.stack([np.asarray(columns[name]) for name in names], axis=-1)
        by_row[row_indices or ...] = (
            rows.reshape(len(rows), *by_row.shape[rank:]) if rank else rows.reshape(by_row.shape)
        )
        return values


def read(array: Any, region: Any) -> Array:
    """Return a region of a result's array. Raise an InputError, with advice, where the array is damaged."""
    try:
        return np.asarray(array[region or ...])
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{array.path} is damaged ({error}). Run `frft-dask verify`, then the workflow.") from None
