"""What the page says of many files: a row for each, the spread of all their chirps, and the busiest ones."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.common.dtypes import Array
from frft_dask.outputs.hours import HourlyCounts
from frft_dask.outputs.plots import Section
from frft_dask.outputs.replay import replaying
from frft_dask.outputs.sample import LISTED_ROWS, counted_fields
from frft_dask.outputs.sections import Story, spread_of, table_of
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import FOUND
from frft_dask.storage.members.inventory import DONE, FAILED

_BUSIEST = 3
_MOST_FILES = 5000  # A browser sorts so many rows at once.


class RowCounts:
    """Counts the rows of several files as they pass. Those are the rows that `--distinct` gives."""

    def __init__(self, result: StoredResult) -> None:
        member = next(result.members(), None) if result.own.table_names(*FOUND) else None
        self.table = member and member.table()
        self.by_file, self.highest_snr, self.units = Counter[str](), dict[str, float](), set[str]()
        self.strongest: list[pd.DataFrame] = []  # At most one frame.
        self.fields: list[dict[str, Array]] = []
        self.hours = HourlyCounts()

    def add(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Count some rows, and pass them on."""
        if self.table and len(rows) and "file" in rows:
            self.by_file.update(rows["file"].tolist())
            for name, snr in rows.groupby("file")["snr_db"].max().to_dict().items():
                self.highest_snr[str(name)] = max(snr, self.highest_snr.get(str(name), snr))
            self.strongest = [pd.concat([*self.strongest, rows], ignore_index=True).nlargest(LISTED_ROWS, "snr_db")]
            self.hours.add(rows)
            self.fields.append(counted_fields(rows, self.table))
            self.units.update(rows["rate_unit"].dropna().unique() if "rate_unit" in rows else ())
        return rows


class Overview:
    """The part of the page about several files: a collection's, or those that `ingest` stacked."""

    def __init__(self, result: StoredResult, files: pd.DataFrame, counts: RowCounts | None) -> None:
        """`counts` has seen all the rows. Without it, they are read here."""
        if counts is None:
            counts = RowCounts(result)
            for rows in result.frames(None, distinct=True) if counts.table else ():
                counts.add(rows)
        self._result, self.folder, self.has_chirps = result, result.folder, bool(result.own.table_names(*FOUND))
        self.rows, self.states, self.left = counts.by_file.total(), files["state"].value_counts().to_dict(), 0
        self.over_time = counts.hours.section(result)
        self.spread: Section | None = None
        self.strongest: dict[str, Any] | None = None
        if counts.table and counts.fields:
            fields = {name: np.concatenate([part[name] for part in counts.fields]) for name in counts.fields[0]}
            unit, caption = " or ".join(sorted(counts.units)), f"Of the table's {self.rows:,} rows."
            self.spread = spread_of(fields, unit, counts.table.axis_names, caption)
            self.strongest = table_of(counts.table, counts.strongest[0], list(counts.strongest[0]["file"]))
            self.left = int(np.count_nonzero(~fields["removed"])) if "removed" in fields else 0
        names = files["file"].tolist()
        files = files.assign(chirps=[counts.by_file[name] for name in names], snr=files["file"].map(counts.highest_snr))
        self._ranked = files.sort_values("chirps", ascending=False, kind="stable")
        self.unlisted = max(0, len(files) - _MOST_FILES)
        failures_first = self._ranked.sort_values("state", key=lambda states: states != FAILED, kind="stable")
        self.files = failures_first[:_MOST_FILES].sort_index().to_dict("records")

    def busiest(self) -> Iterator[tuple[dict[str, Any], Story]]:
        """Yield the named members with the most rows, each with its story."""
        for row in self._ranked[self._ranked["state"] == DONE][
            : _BUSIEST if len(self._result.names) > 1 else 0
        ].to_dict("records"):
            with replaying(member := self._result.member(row["file"])) as replayer:
                yield row, Story(member, replayer, is_brief=True)
