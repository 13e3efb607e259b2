"""Read the stored result of a collection, and open a result of any kind with `open_stored`."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa

from frft_dask.common.errors import InputError, suggest
from frft_dask.results.distinct import DistinctRows
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.results.member_reader import MemberReader
from frft_dask.results.names import as_shown
from frft_dask.results.row_files import JoinedTable, RowWriter, places_of, row_loader
from frft_dask.results.stored import StoredResult, files_frame
from frft_dask.storage.access import access_to
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.member_list import MEMBER_LIST, Member
from frft_dask.storage.members.records import MemberRecord, RowSpan
from frft_dask.storage.plain_nodes import PlainArray, PlainGroup
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources.selection import Pick, Selection
from frft_dask.workflow.dataflow.flow import ITEM_AXES
from frft_dask.workflow.steps.reduce import FILE

_MEMBERS_OF_A_FRAME = 1024


@dataclass
class StoredCollection(StoredResult):
    """In the result of a collection, each member reads as a result of its own.

    The result's top group holds the reductions along `file`.
    """

    inventory: Inventory
    reader: MemberReader

    @property
    def names(self) -> list[str]:
        return [as_shown(member.path) for member in self.inventory.member_list.present]

    @property
    def folder(self) -> str:
        return as_shown(self.inventory.member_list.root)

    def input_locations(self) -> list[str]:
        return list(map(self.inventory.member_list.location_of, self.inventory.member_list.members))

    def states(self) -> pd.DataFrame:
        states = ((member.path, *self.inventory.state_of(member)) for member in self.inventory.member_list.members)
        return files_frame([(as_shown(name), state, as_shown(reason or "")) for name, state, reason in states])

    def members(self) -> Iterator[MemberResult]:
        return itertools.starmap(self._open_member, self.inventory.done())

    @cached_property
    def _by_name(self) -> dict[str, Member]:
        return {as_shown(member.path): member for member in self.inventory.member_list.members}

    def member(self, name: str) -> MemberResult:
        """Return the last version of a member that was done. Its values stay when it goes, changes or fails."""
        if (member := self._by_name.get(name)) is None:
            raise InputError(f"{self.location} has no file '{name}'. {suggest(name, list(self._by_name)[:30])}")
        if (record := self.inventory.last_done(member)) is None:
            state, reason = self.inventory.state_of(member)
            raise InputError(f"{name} has no values, and its state is {state}. {reason or 'Run the workflow again.'}")
        return self._open_member(member, record)

    def _open_member(self, member: Member, record: MemberRecord) -> MemberResult:
        result = self.reader.member(record, as_shown(member.path))
        result.origin = (self.inventory.member_list.location_of(member), member._replace(key=record.member.key))
        reductions = {}
        for name in self._reductions:
            if reduction := self._reduction_for(name, member):
                reductions[name] = reduction
        return replace(result, root=PlainGroup({**result.root.members, **reductions})) if reductions else result

    @cached_property
    def _reductions(self) -> dict[str, Any]:
        nodes = {name: self.top_level.root.get(name) for name in self.top_level.groups("reduce")}
        return {name: node for name, node in nodes.items() if node is not None}

    @cached_property
    def _indices_in_the_stack(self) -> dict[str, int]:
        return {str(name): index for index, name in enumerate(self.top_level.root[FILE][:])}

    def _reduction_for(self, name: str, member: Member) -> PlainArray | None:
        """Return a reduction along `file` as a member sees it. A rolling one has nothing for one that has gone."""
        node = self._reductions[name]
        dims = tuple(node.metadata.dimension_names or ())
        attrs = {ITEM_AXES: node.attrs[ITEM_AXES]}
        picks: list[Pick] = [slice(0, None)] * node.ndim
        if FILE in dims:
            if (index := self._indices_in_the_stack.get(member.path)) is None:
                return None
            picks[dims.index(FILE)] = index
            attrs[ITEM_AXES] = [axis - 1 for axis in attrs[ITEM_AXES]]
        selection = Selection(tuple(picks))
        chunks = selection.kept(node.chunks)
        read = selection.through(node.__getitem__)
        return PlainArray(name, selection.shape_in(node.shape), node.dtype, selection.kept(dims), read, attrs, chunks)

    def _with_rows(self, table: str) -> tuple[list[tuple[str, MemberRecord]], Callable[[RowSpan], pa.Table]]:
        """Return the name and record of each member that is done, and a function that loads their rows.

        A result in packs has no files of rows, so for it those are made in memory.
        """
        done = [(as_shown(member.path), record) for member, record in self.inventory.done()]
        if not self.inventory.is_packed:
            return done, self.reader.load_rows
        files: dict[str, Any] = {}
        writer = RowWriter(0, files.update)
        tabulated = []
        for name, record in done:
            spans = writer.add_table(self.reader.member(record, name).table(table))
            rows = tuple(span._replace(header=writer.headers[span.file]) for span in spans)
            tabulated.append((name, record._replace(rows=rows)))
        writer.close()
        return tabulated, row_loader(lambda key, _: files[key])

    def frames(self, name: str | None, distinct: bool) -> Iterator[pd.DataFrame]:
        table = self.top_level.table_name(name)
        done, load = self._with_rows(table)
        joined = JoinedTable(span.header for _, record in done for span in record.rows if span.table == table)
        for start in range(0, max(1, len(done)), _MEMBERS_OF_A_FRAME):
            batch = done[start : start + _MEMBERS_OF_A_FRAME]
            if distinct:
                parts = self._distinct_parts(table, batch, joined, load)
            else:
                spans = [(file, span) for file, record in batch for span in record.rows if span.table == table]
                parts = joined.parts(spans, load)
            yield from (part.to_pandas() for part in joined.batched(parts))

    def _distinct_parts(
        self, table: str, done: list[tuple[str, MemberRecord]], joined: JoinedTable, load: Callable[[RowSpan], pa.Table]
    ) -> Iterator[pa.Table]:
        """Yield these members' rows, with one row for each pulse, echo or pattern.

        Small members are taken a file of rows at a time, since pandas would cost milliseconds for each.
        """
        with_rows = []
        for name, record in done:
            if spans := _spans_with_rows(record, table):
                with_rows.append((name, record, spans))
        for file, run in itertools.groupby(with_rows, _only_file):
            if file is None:
                for member in (self.reader.member(record, name) for name, record, _ in run):
                    for frame in frames_of(member, member.table(table), distinct=True):
                        yield joined.conformed(pa.Table.from_pandas(frame), [member.name] * len(frame))
                continue
            members = [(name, record, spans[0]) for name, record, spans in run]
            member_spans = [span for _, _, span in members]
            stored = load(member_spans[0])
            stored_rows = iter(stored.take(places_of(member_spans)).to_pylist())
            rows: list[Any] = []
            names: list[str] = []
            # Members that are alike share their form, and so a chooser. The form is kept, so that its id is not reused.
            choosers: dict[int, tuple[Any, DistinctRows]] = {}
            for name, record, span in members:
                form = self.reader.form(record)
                if id(form) not in choosers:
                    member = self.reader.member(record, name)
                    choosers[id(form)] = form, DistinctRows(member, member.table(table))
                _, chooser = choosers[id(form)]
                kept = chooser.keep_from_all(list(itertools.islice(stored_rows, span.length)))
                rows += kept
                names += [name] * len(kept)
            yield joined.conformed(pa.Table.from_pylist(rows, stored.schema), names)


def _only_file(entry: tuple[str, MemberRecord, list[RowSpan]]) -> str | None:
    """Return the file that holds a member's rows if they are one span, and otherwise None."""
    _, _, spans = entry
    return spans[0].file if len(spans) == 1 else None


def _spans_with_rows(record: MemberRecord, table: str) -> list[RowSpan]:
    return [span for span in record.rows if span.table == table and span.length]


def open_stored(output: str) -> StoredResult:
    """Open the result at a path or URL, of any release."""
    location = locate(output)
    store = ResultStore.at(location)
    top_level = MemberResult(location, *store.open())
    if COLLECTION not in top_level.description:
        return StoredResult(store, top_level)
    if (manifest := store.manifest()) is None:
        raise store.missing_records_error()
    inventory = Inventory(store, manifest)
    if inventory.lacks_member_list:
        raise InputError(f"{location}/{MEMBER_LIST} is missing or damaged. Run the workflow again to repair it.")
    return StoredCollection(
        store, top_level, inventory, MemberReader(store.files, access_to(location), top_level.workflow)
    )
