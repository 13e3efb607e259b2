"""A result as the tables and the page see it: groups of arrays, read a box of the batch at a time."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frft_dask.chirps.results import field_names
from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, suggest
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import ITEM_AXES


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
        for group in (
            self.root,
            *(self.root[name] for name in self.chirp_groups() + self.groups("sweep", "autofocus")),
        ):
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
        found = [
            self.root.get(f"{name}/{field}")
            for name in self.chirp_groups() + self.groups("autofocus")
            for field in fields
        ]
        if len(self.axes) == 2:
            saved = [(self.root[name], axes) for name, axes in self.saved_axes().items() if "/" not in name]
            found += [self.root.get(array.metadata.dimension_names[axes[-1]]) for array, axes in saved]
        if (labelled := next((each for each in found if each is not None), None)) is None:
            return "s" if given["sample_rate"] not in (None, 1) else None
        return None if (unit := labelled.attrs.get("units")) in ("sample", "unit", "1") else unit

    def options_of(self, chirps: "ChirpGroup") -> dict[str, Any]:
        """Those of the step that found them."""
        steps = (options for step in self.workflow["steps"] for options in step.values())
        return next(options for options in steps if options.get("name") == chirps.group.basename)

    def chirp_groups(self) -> list[str]:
        return self.groups("find_chirps", "remove_chirps")

    def chirps(self, name: str | None = None) -> "ChirpGroup":
        return ChirpGroup(self.root[self.chirps_name(name)])

    def chirps_name(self, name: str | None) -> str:
        if not (names := self.chirp_groups()):
            raise InputError(f"{self.location} holds no chirps. Add find_chirps or remove_chirps to its workflow.")
        if name not in (None, *names):
            raise InputError(f"{self.location} has no chirps named '{name}'. {suggest(name, names)}")
        return name or names[0]


@dataclass(frozen=True)
class ChirpGroup:
    group: Any

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """Results from earlier releases lack some."""
        return tuple(name for name in field_names("center" in self.group) if self._is_a_field(name))

    def _is_a_field(self, name: str) -> bool:
        """And no coordinate of the input, which may have had the name of a later field."""
        array, snr = self.group.get(name), self.group["snr_db"]
        return array is not None and array.ndim >= snr.ndim

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.group["snr_db"].metadata.dimension_names[:-1])

    @property
    def grid(self) -> Grid:
        """The batch, in the boxes that chunks hold."""
        array = self.group["snr_db"]
        return Grid(array.shape[:-1], array.chunks[:-1])

    @property
    def axis_names(self) -> list[str]:
        return [str(name) for name in self.group["axis"][:]] if "center" in self.group else []

    def unit(self, field: str) -> str:
        return str(self.group[field].attrs.get("units", ""))

    def removed(self, box: Box) -> Array:
        """For a step that removes. Where it does not say which, it removed all that it found."""
        if "removed" in self.fields:
            return read(self.group["removed"], box)
        return np.isfinite(read(self.group["snr_db"], box))

    def read(self, box: Box, fields: tuple[str, ...] = ()) -> dict[str, Array]:
        return {field: read(self.group[field], box) for field in fields or self.fields}


def read(array: Any, region: Any) -> Array:
    try:
        return np.asarray(array[region or ...])
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{array.path} is damaged ({error}). Run `frft-dask verify`, then the workflow.") from None
