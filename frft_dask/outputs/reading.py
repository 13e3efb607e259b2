"""A result as the tables and the page see it: groups of arrays, read a box of the batch at a time."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frft_dask.chirps.results import field_names
from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, suggest
from frft_dask.outputs.sweep_table import sweep_fields
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import ITEM_AXES
from frft_dask.workflow.steps.sweep import SAMPLING

# Each kind of table: the step that writes it, the option that names it, and whether the step's options ask for it.
_TABLES: tuple[tuple[str, str, str, Callable[[dict[str, Any]], Any]], ...] = (
    ("chirps", "find_chirps", "name", bool),
    ("chirps", "remove_chirps", "name", bool),
    ("peaks", "sweep", "peaks_name", lambda options: options.get("peaks")),
    ("matches", "compress", "name", lambda options: options.get("peaks")),
    ("best_order", "best_order", "name", bool),
    ("focus", "autofocus", "name", bool),
    ("sweep", "sweep", "name", lambda options: options.get("heights", True)),
)
_FIELDS = {
    "peaks": ("order", "position", "height", "snr_db", "rate", "frequency", "center", "distance"),
    "matches": ("time", "height", "snr_db"),
    "best_order": ("order", "rate", "gain_db"),
    "focus": ("distance",),
    "sweep": ("peak", "position"),
}
# The kinds whose rows are things that were found, each with an SNR.
FOUND = ("chirps", "peaks", "matches")
# In the other kinds, the field that has one entry for each row.
_KEYS = {"sweep": "peak", "best_order": "gain_db", "focus": "distance"}


class OpenResult:
    def __init__(self, output: str) -> None:
        self.location = locate(output)
        self.store = ResultStore.at(self.location)  # It keeps to the settings under which it was opened.
        self.root, self.description = self.store.open()
        self.workflow = self.description["workflow"]

    @property
    def is_collection(self) -> bool:
        return COLLECTION in self.description

    @property
    def file_names(self) -> list[str]:
        """Of an array that `ingest` stacked from several files. Empty for any other."""
        for group in (self.root, *(self.root[name] for name in self.table_names())):
            if (labels := group.get("file")) is not None and labels.ndim == 1 and labels.dtype.kind in "TU":
                return [str(name) for name in labels[:]]
        return []

    def source(self) -> Any:
        """The input's array, if it is within reach."""
        given = self.workflow["input"]
        if not given.get("path"):
            return None
        with contextlib.suppress(InputError, OSError, KeyError, ValueError):
            root = open_node(given["path"])
            return root[given["array"]] if given["array"] else root
        return None

    @property
    def axes(self) -> list[int]:
        """Those of an item, among the input's axes that `select` leaves."""
        return self.description.get("axes", self.workflow["input"]["axes"])

    def groups(self, *kinds: str) -> list[str]:
        """The groups that steps of these kinds wrote, in the sequence of `kinds`."""
        return [step[kind]["name"] for kind in kinds for step in self.workflow["steps"] if kind in step]

    def saved_axes(self) -> dict[str, tuple[int, ...]]:
        """For each array that holds signals or images, the axes of those."""
        given, found = self.workflow["input"], dict[str, tuple[int, ...]]()
        cuts = bool(given["frames"]) + 2 * bool(given.get("tiles"))  # Their axes come before those of an item.
        for kind, options in (pair for step in self.workflow["steps"] for pair in step.items()):
            if kind == "save":
                is_merged = options["merge_frames"] or options.get("merge_tiles")
                found[options["name"]] = tuple(axis + cuts * (not is_merged) for axis in self.axes)
            elif kind == "retrieve_phase" and (field := self.root.get(name := f"{options['name']}/field")) is not None:
                found |= {name: tuple(field.attrs[ITEM_AXES])} if ITEM_AXES in field.attrs else {}
            elif kind == "sweep" and options["keep"]:
                found[f"{options['name']}/values"] = tuple(axis + cuts + 1 for axis in self.axes)
            elif kind == "reduce" and (axes := getattr(self.root.get(options["name"]), "attrs", {}).get(ITEM_AXES)):
                found[options["name"]] = tuple(axes)
        return found

    def length_unit(self) -> str | None:
        """That of the input's time or pixels, where it has one. The stored workflow has only their size."""
        given, fields = self.workflow["input"], ("duration", "center", "distance")
        found = [self.root.get(f"{name}/{field}") for name in self.table_names(*FOUND, "focus") for field in fields]
        if len(self.axes) == 2:
            saved = [(self.root[name], axes) for name, axes in self.saved_axes().items() if "/" not in name]
            found += [self.root.get(array.metadata.dimension_names[axes[-1]]) for array, axes in saved]
        if (labelled := next((each for each in found if each is not None), None)) is None:
            return "s" if given["sample_rate"] not in (None, 1) else None
        return None if (unit := labelled.attrs.get("units")) in ("sample", "unit", "1") else unit

    def options_of(self, table: "TableGroup") -> dict[str, Any]:
        """Return the options of the step that wrote a table."""
        return self._tables[table.group.basename][1]

    @cached_property
    def _tables(self) -> dict[str, tuple[str, dict[str, Any]]]:
        """By its name, the kind of each table and the options of its step. The first is the default."""
        steps = [pair for entry in self.workflow["steps"] for pair in entry.items()]
        return {
            options[key]: (kind, options)
            for kind, step, key, is_written in _TABLES
            for name, options in steps
            if name == step and is_written(options)
        }

    def table_names(self, *kinds: str) -> list[str]:
        """Return the names of the tables of those kinds, or of all."""
        return [name for name, (kind, _) in self._tables.items() if kind in kinds or not kinds]

    def chirp_groups(self) -> list[str]:
        return self.table_names("chirps")

    def table_name(self, name: str | None, *kinds: str) -> str:
        """Check the name of a table of those kinds, or of any. None stands for the first."""
        if not (names := self.table_names(*kinds)):
            what = (
                "chirps. Add find_chirps or remove_chirps"
                if kinds
                else "table. Add a step such as find_chirps or sweep"
            )
            raise InputError(f"{self.location} holds no {what} to its workflow.")
        if name not in (None, *names):
            raise InputError(
                f"{self.location} has no {'chirps' if kinds else 'table'} named '{name}'. {suggest(name, names)}"
            )
        return name or names[0]

    def table(self, name: str | None = None, *kinds: str) -> "TableGroup":
        name = self.table_name(name, *kinds)
        return TableGroup(self.root[name], self._tables[name][0])

    def chirps(self, name: str | None = None) -> "TableGroup":
        return self.table(name, "chirps")


@dataclass(frozen=True)
class TableGroup:
    """The group of arrays that holds a table of one `kind`."""

    group: Any
    kind: str

    @property
    def row_name(self) -> str | None:
        """The dimension along which an item has its rows, if it may have several."""
        if self.kind == "sweep":
            return self.group["peak"].metadata.dimension_names[0]
        return {"chirps": "chirp", "peaks": "peak", "matches": "peak"}.get(self.kind)

    @cached_property
    def _key(self) -> Any:
        """The array that has one entry for each row."""
        return self.group[_KEYS.get(self.kind, "snr_db")]

    def _of_the_batch(self, by_axis: Any) -> Any:
        return tuple(by_axis[1:] if self.kind == "sweep" else by_axis[:-1] if self.row_name else by_axis)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """The names of its arrays of values. Results from earlier releases lack some."""
        names = field_names("center" in self.group) if self.kind == "chirps" else _FIELDS[self.kind]
        # A coordinate of the input may have had the name of a later field.
        return tuple(name for name in names if getattr(self.group.get(name), "ndim", -1) >= self._key.ndim)

    @property
    def dims(self) -> tuple[str, ...]:
        return self._of_the_batch(self._key.metadata.dimension_names or ())

    @property
    def grid(self) -> Grid:
        """The batch, in the boxes that chunks hold."""
        return Grid(self._of_the_batch(self._key.shape), self._of_the_batch(self._key.chunks))

    @property
    def rows_of_an_item(self) -> int:
        return math.prod(self._key.shape) // max(1, math.prod(self.grid.shape))

    @property
    def axis_names(self) -> list[str]:
        """Those of an image's two axes, where fields have an entry for each."""
        return [str(name) for name in self.group["axis"][:]] if "axis" in self.group and self._has_pairs else []

    @property
    def _has_pairs(self) -> bool:
        return any(self.group[name].ndim > self._key.ndim for name in ("order", "position") if name in self.fields)

    def unit(self, field: str) -> str:
        if self.kind == "sweep" and field not in self.group:
            return self._key.attrs[SAMPLING]["units"][field] or ""
        return str(self.group[field].attrs.get("units", ""))

    def has_rows(self, found: dict[str, Array]) -> Array:
        """Tell, for fields that were read, which entries are rows. Without an SNR, each is."""
        if "snr_db" in found:
            return np.isfinite(found["snr_db"])
        return np.ones(found[_KEYS[self.kind]].shape, bool)

    def removed(self, box: Box) -> Array:
        """For a step that removes. Where it does not say which, it removed all that it found."""
        if "removed" in self.fields:
            return read(self.group["removed"], box)
        return np.isfinite(read(self.group["snr_db"], box))

    def read(self, box: Box, fields: tuple[str, ...] = ()) -> dict[str, Array]:
        """Return those fields, or all, for a box of the batch. An item's rows come after the batch."""
        if self.kind != "sweep":
            return {field: read(self.group[field], box) for field in fields or self.fields}
        peak, position = (read(self.group[field], (slice(None), *box)) for field in self.fields)
        dim = str(self.row_name)
        return sweep_fields(dim, read(self.group[dim], ()), peak, position, self._key.attrs.get(SAMPLING))


def read(array: Any, region: Any) -> Array:
    try:
        return np.asarray(array[region or ...])
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{array.path} is damaged ({error}). Run `frft-dask verify`, then the workflow.") from None
