"""Present the result of one member to the code that makes the tables, the files and the page."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from frft_dask.common.errors import InputError, suggest
from frft_dask.results.table_group import DETECTION_KINDS, TableGroup
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import ITEM_AXES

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


@dataclass
class MemberResult:
    """A member's result is what a workflow has made of one input. `root` is a Zarr group, or reads like one."""

    location: str  # The location of the whole result.
    root: Any
    description: dict[str, Any]
    name: str = ""  # The one member of a workflow on one array has none.
    source_facts: Any = None  # What is known of a named member's input, as an array without values.
    origin: Any = None  # For a named member, the path or URL of its input, and its entry in the member list.

    @property
    def workflow(self) -> dict[str, Any]:
        """Return the stored workflow, as plain JSON."""
        return self.description["workflow"]

    @property
    def file_names(self) -> list[str]:
        """Return the names of the files that `ingest` stacked into the input. The list is empty for any other input."""
        for group in (self.root, *map(self.root.get, self.table_names())):
            labels = None if group is None else group.get("file")
            if labels is not None and labels.ndim == 1 and labels.dtype.kind in "TU":
                return [str(name) for name in labels[:]]
        return []

    def source(self) -> Any:
        """Return the input's array, or None if it cannot be opened. A named member gives its `source_facts`."""
        input_options = self.workflow["input"]
        if self.name or not input_options.get("path"):
            return self.source_facts
        with contextlib.suppress(InputError, OSError, KeyError, ValueError):
            root = open_node(input_options["path"])
            name = input_options["array"]
            if not name and input_options.get("iq"):
                name = input_options["iq"][0]
            return root[name] if name else root
        return None

    @property
    def axes(self) -> list[int]:
        """Return the axes of an item, counted among the input's axes that `select` leaves."""
        return self.description.get("axes", self.workflow["input"]["axes"])

    def groups(self, *kinds: str) -> list[str]:
        """Return the names of the groups that steps of these kinds wrote, in the order of `kinds`."""
        return [step[kind]["name"] for kind in kinds for step in self.workflow["steps"] if kind in step]

    def saved_axes(self) -> dict[str, tuple[int, ...]]:
        """Return the axes of an item in each array that holds signals or images, by the array's path."""
        input_options = self.workflow["input"]
        added_axes = 0  # The axes of the frames or tiles come before those of an item.
        if input_options["frames"]:
            added_axes += 1
        if input_options.get("tiles"):
            added_axes += 2
        by_path: dict[str, tuple[int, ...]] = {}
        for kind, options in self._steps():
            if kind == "save":
                is_merged = options["merge_frames"] or options.get("merge_tiles")
                shift = 0 if is_merged else added_axes
                by_path[options["name"]] = tuple(axis + shift for axis in self.axes)
            elif kind == "retrieve_phase":
                path = f"{options['name']}/field"
                field = self.root.get(path)
                if field is not None and ITEM_AXES in field.attrs:
                    by_path[path] = tuple(field.attrs[ITEM_AXES])
            elif kind == "sweep" and options["keep"]:
                by_path[f"{options['name']}/values"] = tuple(axis + added_axes + 1 for axis in self.axes)
            elif kind == "reduce":
                attrs = getattr(self.root.get(options["name"]), "attrs", {})
                if axes := attrs.get(ITEM_AXES):
                    by_path[options["name"]] = tuple(axes)
        return by_path

    def _steps(self) -> list[tuple[str, dict[str, Any]]]:
        """Return the kind and the options of each step of the workflow."""
        return [pair for step in self.workflow["steps"] for pair in step.items()]

    def length_unit(self) -> str | None:
        """Return the unit of the input's time or pixels, or None. The stored workflow has only their size."""
        input_options = self.workflow["input"]
        fields = ("duration", "center", "distance")
        candidates = [
            self.root.get(f"{name}/{field}") for name in self.table_names(*DETECTION_KINDS, "focus") for field in fields
        ]
        if len(self.axes) == 2:
            saved = [(self.root[name], axes) for name, axes in self.saved_axes().items() if "/" not in name]
            candidates += [self.root.get(array.metadata.dimension_names[axes[-1]]) for array, axes in saved]
        labelled = next((array for array in candidates if array is not None), None)
        if labelled is None:
            return "s" if input_options["sample_rate"] not in (None, 1) else None
        unit = labelled.attrs.get("units")
        return None if unit in ("sample", "unit", "1") else unit

    def options_of(self, table: TableGroup) -> dict[str, Any]:
        """Return the options of the step that wrote a table."""
        return self._tables[table.group.basename][1]

    @cached_property
    def _tables(self) -> dict[str, tuple[str, dict[str, Any]]]:
        """Map the name of each table to its kind and the options of its step. The first table is the default."""
        steps = self._steps()
        tables = {}
        for kind, writing_step, name_key, is_written in _TABLES:
            for step, options in steps:
                if step == writing_step and is_written(options):
                    tables[options[name_key]] = (kind, options)
        return tables

    def table_names(self, *kinds: str) -> list[str]:
        """Return the names of the tables of those kinds, or of all."""
        return [name for name, (kind, _) in self._tables.items() if kind in kinds or not kinds]

    def chirp_groups(self) -> list[str]:
        """Return the names of the tables of chirps."""
        return self.table_names("chirps")

    def table_name(self, name: str | None, *kinds: str) -> str:
        """Return `name`, or raise unless a table of those kinds, or of any, has it. None stands for the first."""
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

    def table(self, name: str | None = None, *kinds: str) -> TableGroup:
        """Open the table of that name, or the first, among those of these kinds or of any."""
        name = self.table_name(name, *kinds)
        if (group := self.root.get(name)) is None:
            raise InputError(f"{self.location} is one member of a collection. Open the whole result for its tables.")
        return TableGroup(group, self._tables[name][0])

    def chirps(self, name: str | None = None) -> TableGroup:
        """Open the table of chirps with that name, or the first."""
        return self.table(name, "chirps")
