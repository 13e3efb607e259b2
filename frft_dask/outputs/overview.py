"""What the page says of many files: a row for each, the spread of all their chirps, and the busiest ones."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.common.errors import InputError
from frft_dask.outputs.all_rows import frames_of
from frft_dask.outputs.collected_result import OpenCollection, as_shown, states_of_a_stack
from frft_dask.outputs.plots import Section
from frft_dask.outputs.reading import FOUND, OpenResult
from frft_dask.outputs.replay import Replayer
from frft_dask.outputs.sample import LISTED_ROWS, counted_fields
from frft_dask.outputs.sections import Story, spread_of, table_of
from frft_dask.storage.collected.inventory import DONE, FAILED
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.sources import origins
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.program import Program

_BUSIEST = 3
_MOST_FILES = 5000  # A browser sorts so many rows at once.


def _folder_of_a_stack(result: OpenResult) -> str:
    listed = result.description.get(origins.KEY, {})
    folders = listed.get("folders") or [os.path.dirname(each) for each in listed.get("files", ())]
    return os.path.commonpath(folders) if folders else result.location


class Overview:
    """For a collection, or for the files that `ingest` stacked. It counts the rows that `--distinct` gives."""

    def __init__(self, result: OpenResult) -> None:
        self._result, self._collection = result, OpenCollection(result) if result.is_collection else None
        self.folder = as_shown(self._collection.roster.root if self._collection else _folder_of_a_stack(result))
        self.title = self.folder.rpartition("/")[2] or self.folder
        files = self._collection.states() if self._collection else states_of_a_stack(result)
        self.has_chirps, self.left = bool(result.table_names(*FOUND)), 0
        self.spread: Section | None = None
        self.strongest: dict[str, Any] | None = None
        counts, best = self._count() if self.has_chirps and (files["state"] == DONE).any() else (Counter(), {})
        self.rows, self.states = counts.total(), files["state"].value_counts().to_dict()
        files = files.assign(chirps=[counts[name] for name in files["file"]], snr=files["file"].map(best))
        self._ranked = files.sort_values("chirps", ascending=False, kind="stable")
        self.unlisted = max(0, len(files) - _MOST_FILES)
        failures_first = self._ranked.sort_values("state", key=lambda states: states != FAILED, kind="stable")
        self.files = failures_first[:_MOST_FILES].sort_index().to_dict("records")

    def _count(self) -> tuple[Counter[str], dict[str, float]]:
        """Each file's rows, and its highest SNR."""
        collection = self._collection
        chirps = (collection.result_of(next(collection.done())) if collection else self._result).table()
        counts, best, units = Counter[str](), dict[str, float](), set[str]()
        strongest, parts = list[pd.DataFrame](), []
        for rows in filter(len, frames_of(self._result, None, distinct=True)):
            counts.update(rows["file"])
            best |= {
                str(name): max(snr, best.get(str(name), snr))
                for name, snr in rows.groupby("file")["snr_db"].max().items()
            }
            strongest = [pd.concat([*strongest, rows], ignore_index=True).nlargest(LISTED_ROWS, "snr_db")]
            parts.append(counted_fields(rows, chirps))
            units.update(rows["rate_unit"].dropna() if "rate_unit" in rows else ())
        if parts:
            fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            caption = f"Of the table's {counts.total():,} rows."
            self.spread = spread_of(fields, " or ".join(sorted(units)), chirps.axis_names, caption)
            self.strongest = table_of(chirps, strongest[0], list(strongest[0]["file"]))
            self.left = int(np.count_nonzero(~fields["removed"])) if "removed" in fields else 0
        return counts, best

    def _opened(self, member: Member, url: str, stack: ExitStack) -> tuple[BoundInput, Program]:
        given = self._result.workflow["input"]
        select = {dim: at for dim, at in (given.get("select") or {}).items() if dim != "file"}
        checked = check_any(self._result.workflow | {"input": given | {"files": [url], "select": select}}, writes=False)
        assert isinstance(checked, CheckedCollection)
        if (now := checked.tried[0].member).size != member.size:
            raise InputError(f"{url} has changed.")
        return stack.enter_context(checked.opener.opened(now)).bound, checked.tried[0].program

    def busiest(self) -> Iterator[tuple[dict[str, Any], Story]]:
        """Of a collection."""
        if (collection := self._collection) is None:
            return
        for row in self._ranked[self._ranked["state"] == DONE][:_BUSIEST].to_dict("records"):
            result = collection.result_of(member := collection.named(row["file"]))
            with ExitStack() as stack:
                opened = partial(self._opened, member, result.workflow["input"]["files"][0], stack)
                yield row, Story(result, Replayer(result, opened))
