"""The result of a collection, in which each member reads as a result of its own."""

import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.common.boxes import Grid
from frft_dask.common.errors import InputError, suggest
from frft_dask.outputs.reading import OpenResult
from frft_dask.storage.collected.inventory import DONE, PENDING, Inventory, PartRecord
from frft_dask.storage.collected.packs import Form, PackReader
from frft_dask.storage.collected.roster import ROSTER, Member, Roster
from frft_dask.storage.marks import PASSES
from frft_dask.storage.plain_nodes import PlainArray, PlainGroup
from frft_dask.storage.sources.selection import Pick, Selection
from frft_dask.workflow.dataflow.flow import ITEM_AXES
from frft_dask.workflow.steps.reduce import FILE


class MemberResult(OpenResult):
    def __init__(
        self, location: str, workflow: dict[str, Any], url: str, form: Form, arrays: dict[str, PlainArray]
    ) -> None:
        self.location, self.root, self._read = location, PlainGroup(arrays), form["source"]
        self.workflow = workflow | {"input": workflow["input"] | form["input"] | {"files": [url]}}
        self.description = {"workflow": self.workflow}

    def source(self) -> Any:
        """What is known of it without opening it."""
        attrs = {key: value for key, value in self._read.items() if key != "dtype" and value is not None}
        return PlainArray("", (), np.dtype(self._read["dtype"]), (), lambda _: np.empty(()), attrs)


def as_shown(name: str) -> str:
    """A name that is not in the system's encoding gets the codes of its odd bytes, so it stays distinct."""
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")


class OpenCollection:
    def __init__(self, result: OpenResult) -> None:
        store = result.store
        if (manifest := store.manifest()) is None:
            raise store.without_records()
        if (roster := Roster.read(store.files)) is None:
            raise InputError(f"{result.location}/{ROSTER} is missing or damaged. Run the workflow again to mend it.")
        self.result, self.roster, self.id = result, roster, manifest["id"]
        self.inventory, self._packs = Inventory(store.ledger(manifest)), PackReader(store.files)

    def name_of(self, member: Member) -> str:
        return as_shown(member.path)

    def done(self) -> Iterator[Member]:
        return filter(self.inventory.is_whole, self.roster.present)

    def states(self) -> pd.DataFrame:
        rows = [(self.name_of(member), *self.inventory.state_of(member)) for member in self.roster.members]
        return files_frame([(name, state, reason and as_shown(reason)) for name, state, reason in rows])

    @cached_property
    def _by_name(self) -> dict[str, Member]:
        return {self.name_of(member): member for member in self.roster.members}

    def named(self, name: str) -> Member:
        """Return the last version of a member that was done. Its values stay when it goes, changes or fails."""
        if (member := self._by_name.get(name)) is None:
            raise InputError(f"{self.result.location} has no file '{name}'. {suggest(name, list(self._by_name)[:30])}")
        if (version := self.inventory.last_whole(member)) is None:
            state, reason = self.inventory.state_of(member)
            raise InputError(f"{name} has no values, and its state is {state}. {reason or 'Run the workflow again.'}")
        return version

    def _parts(self, member: Member) -> list[PartRecord]:
        return [part for part in self.inventory.parts_of(member) if part]

    def form_of(self, member: Member) -> Form:
        try:
            return self._packs.form_of(self._parts(member)[0])
        except ValueError as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.result.location} is damaged ({error}). Run `frft-dask verify`, then the workflow.")

    def result_of(self, member: Member) -> MemberResult:
        try:
            arrays = self._packs.arrays_of(self._parts(member))
        except ValueError as error:
            raise self._damaged(error) from None
        url = self.roster.location_of(member)
        arrays |= {name: part for name in self.reductions if (part := self._part_of(name, member))}
        return MemberResult(self.result.location, self.result.workflow, url, self.form_of(member), arrays)

    @cached_property
    def reductions(self) -> dict[str, Any]:
        """Those along `file`, which are arrays of the result's own group."""
        nodes = {name: self.result.root.get(name) for name in self.result.groups("reduce")}
        return {name: node for name, node in nodes.items() if node is not None}

    @cached_property
    def _places_in_the_stack(self) -> dict[str, int]:
        return {str(name): at for at, name in enumerate(self.result.root[FILE][:])}

    def _part_of(self, name: str, member: Member) -> PlainArray | None:
        """A rolling reduction has one for each member of the stack, and none for one that has gone."""
        node, place = self.reductions[name], slice(0, None)
        dims, attrs = tuple(node.metadata.dimension_names or ()), {ITEM_AXES: node.attrs[ITEM_AXES]}
        picks: list[Pick] = [place] * node.ndim
        if FILE in dims:
            if (at := self._places_in_the_stack.get(member.path)) is None:
                return None
            picks[dims.index(FILE)] = at
            attrs[ITEM_AXES] = [axis - 1 for axis in attrs[ITEM_AXES]]
        selection = Selection(tuple(picks))
        chunks, read = selection.kept(node.chunks), selection.through(node.__getitem__)
        return PlainArray(name, selection.shape_in(node.shape), node.dtype, selection.kept(dims), read, attrs, chunks)

    def seen_from(self, member: Member) -> MemberResult:
        """The result's own group, with what is known of the input from that member."""
        found = self.result_of(member)
        found.root = self.result.root
        return found


def files_frame(rows: list[tuple[str, str, str | None]]) -> pd.DataFrame:
    return pd.DataFrame(
        [(name, state, reason or "") for name, state, reason in rows], columns=["file", "state", "reason"]
    )


def states_of_a_stack(result: OpenResult) -> pd.DataFrame:
    """For the files that `ingest` stacked."""
    names, store = result.file_names, result.store
    is_pending = np.zeros(len(names), bool)
    if names and (manifest := store.manifest()):
        units, files = manifest["units_total"], Grid((len(names),), tuple(manifest["unit"][:1]))
        if result.groups("reduce") or len(manifest.get(PASSES, ())) > 1:  # Its units do not go by the files.
            files = Grid(files.shape, files.shape)
        for unit in np.flatnonzero(store.ledger(manifest).pending(units)[0]).tolist():
            is_pending[files.box(unit * len(files) // units)] = True
    return files_frame(
        [(name, PENDING if is_left else DONE, None) for name, is_left in zip(names, is_pending, strict=True)]
    )
