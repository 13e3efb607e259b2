"""Present a stored result as a list of members. The result of one array has one member, without a name."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frft_dask.common.boxes import Grid
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.storage.marks import PASSES
from frft_dask.storage.members.inventory import DONE, PENDING
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import origins


def files_frame(rows: list[tuple[str, str, str]]) -> pd.DataFrame:
    """Return a frame with the columns `file`, `state` and `reason`, from its rows."""
    return pd.DataFrame(rows, columns=["file", "state", "reason"])


@dataclass
class StoredResult:
    """A stored result is read as it stood when it was opened. A collection's result extends this class."""

    store: ResultStore  # It keeps to the settings under which it was opened.
    top_level: MemberResult  # The result's top group.

    @property
    def location(self) -> str:
        """Return the result's path or URL."""
        return self.store.location

    @property
    def names(self) -> list[str]:
        """Return the names of the members that are present, done or not. The one member of an array has no name."""
        return []

    @property
    def folder(self) -> str:
        """Return the folder from which the input's files came, or the result's own location if that is unknown."""
        recorded = self.top_level.description.get(origins.KEY, {})
        folders = recorded.get("folders") or [os.path.dirname(path) for path in recorded.get("files", ())]
        return os.path.commonpath(folders) if folders else self.location

    def members(self) -> Iterator[MemberResult]:
        """Yield the members that are present and done."""
        yield self.top_level

    def member(self, name: str) -> MemberResult:
        """Return the member that holds the file of that name."""
        return self.top_level

    def input_locations(self) -> list[str]:
        """Return the path or URL of each member's input."""
        return [self.top_level.workflow["input"]["path"]]

    def frames(self, name: str | None, distinct: bool) -> Iterator[pd.DataFrame]:
        """Yield a table's rows, in at least one pandas frame.

        With `distinct`, a pulse, echo or pattern that several frames or tiles of the input see gets one row.
        """
        return frames_of(self.top_level, self.top_level.table(name), distinct)

    def states(self) -> pd.DataFrame:
        """Return a row for each file, with its state. One array has files if `ingest` stacked it."""
        names = self.top_level.file_names
        is_pending = np.zeros(len(names), bool)
        if names and (manifest := self.store.manifest()):
            units = manifest["units_total"]
            files = Grid((len(names),), tuple(manifest["unit"][:1]))
            if (
                self.top_level.groups("reduce") or len(manifest.get(PASSES, ())) > 1
            ):  # Its units do not go by the files.
                files = Grid(files.shape, files.shape)
            pending_units, _ = self.store.ledger(manifest).pending(units)
            for unit in np.flatnonzero(pending_units).tolist():
                is_pending[files.box(unit * len(files) // units)] = True
        return files_frame(
            [(name, PENDING if left else DONE, "") for name, left in zip(names, is_pending, strict=True)]
        )
