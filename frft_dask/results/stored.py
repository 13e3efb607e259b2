"""A stored result as a list of members. That of one array has one member, without a name."""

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
    return pd.DataFrame(rows, columns=["file", "state", "reason"])


@dataclass
class StoredResult:
    """A result as it stood when it was opened. `own` is its own group. A collection's result extends this."""

    store: ResultStore  # It keeps to the settings under which it was opened.
    own: MemberResult

    @property
    def location(self) -> str:
        return self.store.location

    @property
    def names(self) -> list[str]:
        """Those of the members that are present and have one, whether they are done or not."""
        return []

    @property
    def folder(self) -> str:
        """Where its files came from."""
        listed = self.own.description.get(origins.KEY, {})
        folders = listed.get("folders") or [os.path.dirname(each) for each in listed.get("files", ())]
        return os.path.commonpath(folders) if folders else self.location

    def members(self) -> Iterator[MemberResult]:
        """Yield the members that are present and done."""
        yield self.own

    def member(self, name: str) -> MemberResult:
        """Return the member that holds the file of that name."""
        return self.own

    def input_locations(self) -> list[str]:
        """Return the path or URL of each member's input."""
        return [self.own.workflow["input"]["path"]]

    def frames(self, name: str | None, distinct: bool) -> Iterator[pd.DataFrame]:
        """Yield a table's rows, in at least one frame. With `distinct`, what several frames or tiles see gets one."""
        return frames_of(self.own, self.own.table(name), distinct)

    def states(self) -> pd.DataFrame:
        """Return a row for each file, with its state. One array has files if `ingest` stacked it."""
        names = self.own.file_names
        is_pending = np.zeros(len(names), bool)
        if names and (manifest := self.store.manifest()):
            units, files = manifest["units_total"], Grid((len(names),), tuple(manifest["unit"][:1]))
            if self.own.groups("reduce") or len(manifest.get(PASSES, ())) > 1:  # Its units do not go by the files.
                files = Grid(files.shape, files.shape)
            for unit in np.flatnonzero(self.store.ledger(manifest).pending(units)[0]).tolist():
                is_pending[files.box(unit * len(files) // units)] = True
        return files_frame(
            [(name, PENDING if left else DONE, "") for name, left in zip(names, is_pending, strict=True)]
        )
