"""Keep the rows of members' tables in Parquet files, and join them into one table under one header."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from frft_dask.common.boxes import split, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.results.table_group import Columns, TableGroup
from frft_dask.storage.files import Content
from frft_dask.storage.members.records import RowSpan, unit_file

_ROWS_OF_A_FILE = 1 << 16  # Rows are held until there are so many, which takes some 20 MB.
NamedSpan = tuple[str, RowSpan]  # A member's name, and a span of its rows.


def parquet_of(table: pa.Table) -> bytes:
    """Return a table as the bytes of a Parquet file."""
    content = pa.BufferOutputStream()
    pyarrow.parquet.write_table(table, content, compression="zstd", use_dictionary=False)
    return content.getvalue().to_pybytes()


class RowWriter:
    """A row writer stores the rows of one unit's members. Members whose tables have the same columns share files."""

    def __init__(self, unit: int, write: Callable[[dict[str, Content]], None]) -> None:
        self._unit = unit
        self._write = write
        self.headers: dict[str, str] = {}  # By file.
        # For each set of columns, the file that is being filled: its key, its number of rows, and the rows so far.
        self._open: dict[Any, tuple[str, int, list[Columns]]] = {}

    def add_table(self, table: TableGroup, held: Any = None) -> list[RowSpan]:
        """Take all rows of a member's table, and return where they will lie. `held` is as for `TableGroup.read`."""
        shape = table.grid.shape
        boxes = split(whole_of(shape), shape if held else table.step)
        return [self._add(table.group.basename, table.columns(box, held), len(shape)) for box in boxes]

    def _add(self, table: str, columns: Columns, indices: int) -> RowSpan:
        kind = (table, indices, *columns, *(values.dtype for values in columns.values()))
        if kind not in self._open:
            file = unit_file(self._unit, f"{len(self.headers)}.parquet")
            self._open[kind] = (file, 0, [])
            types = {
                name: "string" if values.dtype == object else str(values.dtype) for name, values in columns.items()
            }
            self.headers[file] = json.dumps({"types": types, "indices": list(columns)[:indices]})
        file, start, parts = self._open[kind]
        length = len(next(iter(columns.values())))
        self._open[kind] = file, start + length, parts
        if length or not parts:
            parts.append(columns)
        if start + length >= _ROWS_OF_A_FILE:
            self._close(kind)
        return RowSpan(table, file, start, length)

    def _close(self, kind: Any) -> None:
        file, _, parts = self._open.pop(kind)
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        typed = {
            name: pa.array(values, pa.string() if values.dtype == object else None) for name, values in joined.items()
        }
        self._write({file: parquet_of(pa.table(typed))})

    def close(self) -> None:
        """Write the rows that are still held."""
        for kind in list(self._open):
            self._close(kind)


def places_of(spans: Iterable[RowSpan]) -> Array:
    """Return the numbers of the rows of some spans of one file."""
    return np.concatenate([np.arange(span.start, span.start + span.length) for span in spans])


def merged_order(known: list[str], more: Iterable[str]) -> list[str]:
    """Return `known` with those of `more` that it lacks, each before what follows it in `more`."""
    merged = list(known)
    place = len(known)
    for name in reversed(list(more)):
        if name in merged:
            place = merged.index(name)
        else:
            merged.insert(place, name)
    return merged


def _common_type(types: set[str], is_partial: bool) -> Any:
    if "string" not in types and all(np.dtype(name).kind in "biuf" for name in types):
        return np.result_type(*types, float) if is_partial else np.result_type(*types)
    return next(iter(types)) if len(types) == 1 else "string"


class JoinedTable:
    """A joined table holds many members' rows. Its columns are `file`, and every column that any of them has."""

    def __init__(self, headers: Iterable[str]) -> None:
        described = [json.loads(header) for header in dict.fromkeys(headers)]
        self._indices = {name for header in described for name in header["indices"]}
        names: list[str] = []
        for header in described:
            names = merged_order(names, header["types"])
        self._names = names
        types = {"file": "string"}
        for name in names:
            column_types = [header["types"][name] for header in described if name in header["types"]]
            is_partial = len(column_types) < len(described) and name not in self._indices
            types["input_file" if name == "file" else name] = _common_type(set(column_types), is_partial)
        empty = pd.DataFrame({name: pd.Series([], dtype=dtype) for name, dtype in types.items()})
        self.schema = pa.Schema.from_pandas(empty, preserve_index=False)

    def conformed(self, rows: pa.Table, files: Any) -> pa.Table:
        """Return some members' rows under the header. `files` has the member's name for each row."""
        columns = [pa.array(files, pa.string())]
        present = set(rows.column_names)
        for name in self._names:
            if name in present:
                columns.append(rows[name])
            elif name in self._indices:  # A file with one channel has no such axis, and counts as the first.
                columns.append(pa.array(np.zeros(len(rows), int)))
            else:
                columns.append(pa.nulls(len(rows)))
        return pa.table(columns, self.schema.names).cast(self.schema, safe=False)

    def parts(self, spans: Sequence[NamedSpan], load: Callable[[RowSpan], pa.Table]) -> Iterator[pa.Table]:
        """Yield the rows of those spans, in their order. `load` gives all rows of a span's file."""
        with_rows = ((name, span) for name, span in spans if span.length)
        for _, run in itertools.groupby(with_rows, lambda named_span: named_span[1].file):
            names, file_spans = zip(*run, strict=True)
            files = np.repeat(np.array(names, object), [span.length for span in file_spans])
            yield self.conformed(load(file_spans[0]).take(places_of(file_spans)), files)

    def batched(self, parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Join small parts into larger tables, and yield those. There is always at least one."""
        waiting, count = [self.schema.empty_table()], 0
        for part in parts:
            if count >= _ROWS_OF_A_FILE:
                yield pa.concat_tables(waiting)
                waiting, count = [], 0
            waiting.append(part)
            count += len(part)
        yield pa.concat_tables(waiting)


def row_loader(read: Callable[[str, str], bytes]) -> Callable[[RowSpan], pa.Table]:
    """Return a function that gives all rows of a span's file. `read` takes a file's key and its digest."""

    @lru_cache(maxsize=16)
    def load(file: str, digest: str) -> pa.Table:
        return pyarrow.parquet.ParquetFile(pa.BufferReader(read(file, digest))).read(use_threads=False)

    return lambda span: load(span.file, span.digest)
