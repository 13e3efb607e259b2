"""Summarise many files for the page: a row for each, histograms of all their chirps, and the busiest files."""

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
from frft_dask.outputs.sections import MemberReport, format_table, histogram_section
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import DETECTION_KINDS
from frft_dask.storage.members.inventory import DONE, FAILED

_BUSIEST = 3
_MOST_FILES = 5000  # A browser can sort this many rows without a delay.


class RowCounts:
    """This gathers what the overview needs from the rows of several files, while they are streamed.

    It expects the rows that `--distinct` gives.
    """

    def __init__(self, result: StoredResult) -> None:
        member = next(result.members(), None) if result.top_level.table_names(*DETECTION_KINDS) else None
        self.table = member and member.table()
        self.by_file = Counter[str]()
        self.highest_snr: dict[str, float] = {}
        self.units: set[str] = set()
        self.strongest: list[pd.DataFrame] = []  # This holds at most one frame.
        self.fields: list[dict[str, Array]] = []
        self.hours = HourlyCounts()

    def add(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Count some rows, and return them unchanged."""
        if self.table and len(rows) and "file" in rows:
            self.by_file.update(rows["file"].tolist())
            for name, snr in rows.groupby("file")["snr_db"].max().to_dict().items():
                self.highest_snr[str(name)] = max(snr, self.highest_snr.get(str(name), snr))
            self.strongest = [pd.concat([*self.strongest, rows], ignore_index=True).nlargest(LISTED_ROWS, "snr_db")]
            self.hours.add(rows)
            self.fields.append(counted_fields(rows, self.table))
            if "rate_unit" in rows:
                self.units.update(rows["rate_unit"].dropna().unique())
        return rows


class Overview:
    """An overview is the part of the page about several files: a collection's, or those that `ingest` stacked."""

    def __init__(self, result: StoredResult, files: pd.DataFrame, counts: RowCounts | None) -> None:
        """Summarise the result from `counts`, which has seen all its rows. Without `counts`, read the rows here."""
        if counts is None:
            counts = RowCounts(result)
            if counts.table:
                for rows in result.frames(None, distinct=True):
                    counts.add(rows)
        self._result = result
        self.folder = result.folder
        self.has_chirps = bool(result.top_level.table_names(*DETECTION_KINDS))
        self.rows = counts.by_file.total()
        self.states = files["state"].value_counts().to_dict()
        self.not_removed = 0
        self.over_time = counts.hours.section(result)
        self.spread: Section | None = None
        self.strongest: dict[str, Any] | None = None
        if counts.table and counts.fields:
            fields = {name: np.concatenate([part[name] for part in counts.fields]) for name in counts.fields[0]}
            unit = " or ".join(sorted(counts.units))
            caption = f"Of the table's {self.rows:,} rows."
            self.spread = histogram_section(fields, unit, counts.table.axis_names, caption)
            (strongest,) = counts.strongest
            self.strongest = format_table(counts.table, strongest, list(strongest["file"]))
            if "removed" in fields:
                self.not_removed = int(np.count_nonzero(~fields["removed"]))
        names = files["file"].tolist()
        files = files.assign(chirps=[counts.by_file[name] for name in names], snr=files["file"].map(counts.highest_snr))
        self._ranked = files.sort_values("chirps", ascending=False, kind="stable")
        self.unlisted = max(0, len(files) - _MOST_FILES)
        failures_first = self._ranked.sort_values("state", key=lambda states: states != FAILED, kind="stable")
        self.files = failures_first[:_MOST_FILES].sort_index().to_dict("records")

    def busiest(self) -> Iterator[tuple[dict[str, Any], MemberReport]]:
        """Yield the few members of a collection with the most rows: each one's row in `files`, and its report."""
        if len(self._result.names) <= 1:
            return
        done = self._ranked[self._ranked["state"] == DONE]
        for row in done[:_BUSIEST].to_dict("records"):
            member = self._result.member(row["file"])
            with replaying(member) as replayer:
                yield row, MemberReport(member, replayer, is_brief=True)
