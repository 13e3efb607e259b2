"""The result of one member, as the tables, the files and the page see it."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from frft_dask.common.errors import InputError, suggest
from frft_dask.results.table_group import FOUND, TableGroup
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
    """What a workflow has made of one input. `root` is a Zarr group, or reads like one."""

    location: str  # Of the whole result.
    root: Any
    description: dict[str, Any]
    name: str = ""  # The one member of a workflow on one array has none.
    source_facts: Any = None  # What is known of a named member's input, as an array without values.
    origin: Any = None  # Of a named member: the path or URL of its input, and its entry in the roster.

    @property
    def workflow(self) -> dict[str, Any]:
        return self.description["workflow"]

    @property
    def file_names(self) -> list[str]:
        """Of an array that `ingest` stacked from several files. Empty for any other."""
        for group in (self.root, *map(self.root.get, self.table_names())):
            if (
                group is not None
                and (labels := group.get("file")) is not None
                and labels.ndim == 1
                and labels.dtype.kind in "TU"
            ):
                return [str(name) for name in labels[:]]
        return []

    def source(self) -> Any:
        """The input's array, if it is within reach."""
        given = self.workflow["input"]
        if self.name or not given.get("path"):
            return self.source_facts
        with contextlib.suppress(InputError, OSError, KeyError, ValueError):
            root = open_node(given["path"])
            return root[name] if (name := given["array"] or (given.get("iq") or [""])[0]) else root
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

    def options_of(self, table: TableGroup) -> dict[str, Any]:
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

    def table(self, name: str | None = None, *kinds: str) -> TableGroup:
        name = self.table_name(name, *kinds)
        if (group := self.root.get(name)) is None:
            raise InputError(f"{self.location} is one member of a collection. Open the whole result for its tables.")
        return TableGroup(group, self._tables[name][0])

    def chirps(self, name: str | None = None) -> TableGroup:
        return self.table(name, "chirps")
