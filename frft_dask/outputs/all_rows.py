"""The rows of any result, a frame at a time: of one array, or of every member of a collection under one header."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.outputs.chirp_table import WRITERS, tables
from frft_dask.outputs.collected_result import OpenCollection
from frft_dask.outputs.reading import FOUND, OpenResult, read
from frft_dask.storage.collected.roster import Member

_ROWS_OF_A_FRAME = 1 << 14


def merged_order(known: list[str], more: Any) -> list[str]:
    """`known` with those of `more` that it lacks, each before what follows it in `more`."""
    found, place = list(known), len(known)
    for name in reversed(list(more)):
        if name in found:
            place = found.index(name)
        else:
            found.insert(place, name)
    return found


def _header(collection: OpenCollection, name: str, distinct: bool) -> tuple[dict[str, Any], set[str]]:
    """The type of each column that any member has; and those that are indices."""
    examples: dict[Any, Member] = {}
    for member in collection.done():
        arrays = collection.form_of(member)["arrays"]
        own = tuple((path, *each["dims"]) for path, each in arrays.items() if path.startswith(f"{name}/"))
        examples.setdefault(own, member)
    columns, types, indices = list[str](), dict[str, list[Any]](), set[str]()
    for member in examples.values():
        chirps = (result := collection.result_of(member)).table(name)
        first = next(tables(result, chirps, distinct))
        columns = merged_order(columns, first.columns)
        indices.update(first.columns[: len(chirps.dims)])
        for column, dtype in first.dtypes.items():
            types.setdefault(str(column), []).append(dtype)
    found = {}
    for column in columns:
        kinds, is_partial = set(types[column]), len(types[column]) < len(examples) and column not in indices
        is_numeric = all(isinstance(each, np.dtype) and each.kind in "biuf" for each in kinds)
        found[column] = (
            np.result_type(*kinds, *[float] * is_partial)
            if is_numeric
            else kinds.pop()
            if len(kinds) == 1
            else "string"
        )
    return found, indices


def rows_of_members(collection: OpenCollection, name: str, distinct: bool) -> Iterator[tuple[Member, pd.DataFrame]]:
    """Each member that is done, with its rows. Those of one that has none lack the columns too."""
    for member in collection.done():
        chirps = (result := collection.result_of(member)).table(name)
        has_any = (
            len(chirps.grid) > 1 or chirps.kind not in FOUND or np.isfinite(read(chirps.group["snr_db"], ())).any()
        )
        yield member, pd.concat(tables(result, chirps, distinct)) if has_any else pd.DataFrame()


def frames_of_members(collection: OpenCollection, name: str, distinct: bool) -> Iterator[pd.DataFrame]:
    header, indices = _header(collection, name, distinct)
    header = {"file": "string"} | {
        "input_file" if column == "file" else column: each for column, each in header.items()
    }

    def joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
        found = pd.concat(frames or [pd.DataFrame()], ignore_index=True).reindex(columns=list(header))
        # A file with one channel has no such axis, and counts as the first.
        return found.fillna(dict.fromkeys(indices, 0)).astype(header)

    waiting, count = list[pd.DataFrame](), 0
    for member, rows in rows_of_members(collection, name, distinct):
        if len(rows):
            waiting.append(rows.rename(columns={"file": "input_file"}).assign(file=collection.name_of(member)))
        if (count := count + len(rows)) >= _ROWS_OF_A_FRAME:
            yield joined(waiting)
            waiting, count = [], 0
    yield joined(waiting)


def frames_of(result: OpenResult, name: str | None, distinct: bool) -> Iterator[pd.DataFrame]:
    """At least one. With `distinct`, each pulse gets one row."""
    if result.is_collection:
        return frames_of_members(OpenCollection(result), result.table_name(name), distinct)
    return tables(result, result.table(name), distinct)


def write(result: OpenResult, path: Path, suffix: str, name: str | None = None, distinct: bool = False) -> int:
    """In the format of `suffix`. Returns the number of rows."""
    return sum(WRITERS[suffix](frames_of(result, name, distinct), path))
