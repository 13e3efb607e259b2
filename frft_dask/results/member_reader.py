"""Open the members of a collection's result from their records."""

import json
from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.results import forms
from frft_dask.results.member import MemberResult
from frft_dask.storage.access import Access
from frft_dask.storage.files import Files
from frft_dask.storage.members.packs import PackReader
from frft_dask.storage.members.records import FORMS, MemberRecord, group_of, unit_file
from frft_dask.storage.results.ledger import digests
from frft_dask.storage.sources.source import Reader, Source


def _damage_error(location: str, what: object) -> InputError:
    return InputError(f"{location} is damaged ({what}). Run `frft-dask verify`, then the workflow.")


def checked_content(files: Files, key: str, digest: str) -> bytes:
    """Return a file's content. Raise an InputError if the file is missing or does not match its digest."""
    content = files.read(key) or b""
    if digests({key: content})[key] != digest:
        raise _damage_error(files.location, f"{key} is missing or altered")
    return content


def stored_arrays(location: str, access: Access, form: forms.Form) -> Callable[[str, Box], Array]:
    """Return a function that reads the arrays of a member's group. Unlike Zarr, it refuses one that lacks a chunk."""

    @cache
    def opened(name: str) -> Reader:
        shape, chunks, dims = (tuple(form["arrays"][name][key]) for key in ("shape", "chunks", "dims"))
        dtype = np.dtype(form["arrays"][name]["dtype"])
        return Source(location, name, shape, dtype, chunks, chunks, dims, access=access).reader()

    return lambda name, box: opened(name)(box)


class MemberReader:
    """A member reader opens and caches members' forms, arrays and rows.

    It can travel in a task, and threads may share it.
    """

    def __init__(self, files: Files, access: Access, workflow: dict[str, Any]) -> None:
        self._files = files
        self._access = access
        self._workflow = workflow
        self._packs = PackReader(files)
        self._forms = lru_cache(32)(self._read_forms)
        self._group = lru_cache(32)(self._open_group)
        self._field = lru_cache(64)(self._field_from_rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return MemberReader, (self._files, self._access, self._workflow)

    @cached_property
    def load_rows(self) -> Any:
        """Return a function that gives all rows of a span's file, after checking the file's digest."""
        from frft_dask.results.row_files import row_loader  # It needs pandas, which a member's arrays do not.

        return row_loader(partial(checked_content, self._files))

    def _read_forms(self, unit: int, digest: str) -> dict[str, Any]:
        return json.loads(checked_content(self._files, unit_file(unit, FORMS), digest))

    def form(self, record: MemberRecord) -> forms.Form:
        """Return a member's form. Members that are alike, and share a unit, get the same object."""
        if not record.packs:
            listed = self._forms(record.unit, record.form_digest)
            return listed["forms"][listed["members"][record.member.key]]
        try:
            return self._packs.form(record)
        except ValueError as error:
            raise _damage_error(self._files.location, error) from None

    def member(self, record: MemberRecord, name: str) -> MemberResult:
        """Return the result of the member with this record, under that name. Its arrays are read when asked for."""
        read = partial(self._read, record)
        return forms.member_of(self.form(record), self._workflow, read, name, self._files.location)

    def _read(self, record: MemberRecord, name: str, box: Box) -> Array:
        if record.packs:
            return self._packs.read(record, name, self.member(record, "").root[name].dtype, box)
        if name.rpartition("/")[0] in self.form(record).get("rows_alone", ()):
            return self._field(record, name)[box]
        return self._group(record._replace(plan=None))(name, box)

    def _open_group(self, record: MemberRecord) -> Callable[[str, Box], Array]:
        return stored_arrays(f"{self._files.location}/{group_of(record.member)}", self._access, self.form(record))

    def _field_from_rows(self, record: MemberRecord, name: str) -> Array:
        table, _, field = name.rpartition("/")
        (span,) = (span for span in record.rows if span.table == table)
        rows = self.load_rows(span).slice(span.start, span.length)
        return self.member(record, "").table(table).field_from(rows, field)
