"""What the page says of many files: a row for each, the spread of all their chirps, and the busiest ones."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from frft_dask.outputs.plots import Section
from frft_dask.outputs.replay import replaying
from frft_dask.outputs.sample import LISTED_ROWS, counted_fields
from frft_dask.outputs.sections import Story, spread_of, table_of
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import FOUND
from frft_dask.storage.members.inventory import DONE, FAILED

_BUSIEST = 3
_MOST_FILES = 5000  # A browser sorts so many rows at once.


class Overview:
    """The part of the page about several files: a collection's, or those that `ingest` stacked.

    It counts the rows that `--distinct` gives.
    """

    def __init__(self, result: StoredResult, files: pd.DataFrame) -> None:
        self._result, self.folder = result, result.folder
        self.has_chirps, self.left = bool(result.own.table_names(*FOUND)), 0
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
        chirps = next(self._result.members()).table()
        counts, best, units = Counter[str](), dict[str, float](), set[str]()
        strongest, parts = list[pd.DataFrame](), []
        for rows in filter(len, self._result.frames(None, distinct=True)):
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

    def busiest(self) -> Iterator[tuple[dict[str, Any], Story]]:
        """Yield the named members with the most rows, each with its story."""
        for row in self._ranked[self._ranked["state"] == DONE][
            : _BUSIEST if len(self._result.names) > 1 else 0
        ].to_dict("records"):
            with replaying(member := self._result.member(row["file"])) as replayer:
                yield row, Story(member, replayer, is_brief=True)
