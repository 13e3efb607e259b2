"""The store that an ingest makes, from its first chunk until it is whole.

Where there is no store yet, the chunks go to their places, and the group is marked as incomplete. Where there is one,
they go to a `home` within the job's folder, and only when all are there does the old store make way.
"""

import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.storage.files import Files
from frft_dask.storage.locations import contains, is_local, nearest_existing
from frft_dask.storage.marks import FORMAT_VERSION, INGEST_MARK, LITTER
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.zarr_reading import quietly
from frft_dask.storage.zarr_writing import StoredArray, contents

_PLAN = f"{JOB}/ingest.json"
_WORK = f"{JOB}/ingest"


def mark_of(files: Files) -> dict[str, Any]:
    root = files.read_json("zarr.json")
    return root.get("attributes", {}).get(INGEST_MARK, {}) if isinstance(root, dict) else {}


def is_whole(mark: dict[str, Any]) -> bool:
    return bool(mark) and mark.get("complete", True)


def drop_unless_begun(files: Files, is_new: bool) -> None:
    """Remove the job's folder, and a store that has only its mark, unless a later job could go on from them."""
    plan = files.read_json(_PLAN)
    if isinstance(plan, dict) and next(files.walk(f"{_WORK}/{plan['id']}/done"), None):
        return
    if (mark := mark_of(files)) and not is_whole(mark):
        for name in sorted(mark["entries"], key="zarr.json".__eq__):
            files.remove(name)
    files.remove(JOB)
    if is_new and not files.names():
        os.rmdir(files.location)


def check_target(files: Files, paths: list[Path], overwrite: bool) -> None:
    location = files.location
    if is_local(location) and os.path.isfile(existing := nearest_existing(location)):
        raise InputError(f"{existing} is a file. The last argument is the store to make, such as data.zarr.")
    if any(contains(location, str(folder)) for folder in {path.resolve().parent for path in paths}):
        raise InputError(f"{location} holds the files to read. Name a new store, such as data.zarr.")
    mark = mark_of(files)
    if foreign := sorted(set(files.names()) - LITTER - {JOB, *mark.get("entries", [])}):
        raise InputError(f"{location} holds what ingest did not put there ({foreign[0]}). Name a new store.")
    if is_whole(mark) and not overwrite:
        raise InputError(f"{location} exists. Name a new store, or replace it with --overwrite.")


class NewStore:
    """`identity` tells what is to be made, and `stamps` the state of each unit's files. `files` must be leased."""

    def __init__(self, files: Files, entries: list[str], identity: str, stamps: list[str]) -> None:
        self._files, self._entries = files, entries
        old, plan = mark_of(files), files.read_json(_PLAN)
        is_the_same = isinstance(plan, dict) and plan.get("identity") == identity
        changed = [was != now for was, now in zip(plan["stamps"], stamps, strict=True)] if is_the_same else []
        # Chunks that may be in their places already are not written again: a whole store could be reading them.
        is_apart = is_the_same and plan["home"] and not plan["cleared"]
        if is_apart or (is_the_same and not is_whole(old) and not (plan["cleared"] and any(changed))):
            self._plan = plan
            if any(changed):
                self.ledger.forget_all(lambda unit: unit < len(changed) and changed[unit])
                self._note(stamps=stamps)
            return
        for key in (_PLAN, _WORK):
            files.remove(key)
        if not is_whole(old):
            self._clear()
        name = uuid.uuid4().hex
        home = f"{_WORK}/{name}/" if is_whole(old) else ""
        self._plan = {"id": name, "identity": identity, "home": home, "cleared": False}
        self._note(stamps=stamps)

    def _note(self, **facts: Any) -> None:
        self._plan |= facts
        self._files.write_json(_PLAN, self._plan)

    @property
    def home(self) -> str:
        return self._plan["home"]

    @property
    def ledger(self) -> Ledger:
        return Ledger(self._files, f"{_WORK}/{self._plan['id']}/done")

    def _clear(self) -> None:
        """Entry by entry, because the location may be a whole bucket. The mark that it is ours stays."""
        old = mark_of(self._files).get("entries", [])
        mark = {"format_version": FORMAT_VERSION, "entries": sorted({*old, *self._entries}), "complete": False}
        self._files.write_json("zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": {INGEST_MARK: mark}})
        for name in set(old) - {"zarr.json"}:
            self._files.remove(name)

    def commit(
        self,
        array: StoredArray,
        coordinates: dict[str, tuple[str, Array]],
        facts: dict[str, Any],
        copy: Callable[[], None],
    ) -> None:
        """Once every unit is done. `copy` brings the chunks out of their home, where they cannot be renamed."""
        files = self._files
        if self.home:
            if not self._plan["cleared"]:
                self._clear()
                self._note(cleared=True)
            if not files.rename(f"{self.home}data", "data"):
                copy()
        buffers: dict[str, Any] = {}
        store, mark = MemoryStore(buffers), {"format_version": FORMAT_VERSION, "entries": self._entries, **facts}
        with quietly():
            zarr.create_group(store, attributes={INGEST_MARK: mark})
            array.create(store)
            for name, (dim, values) in coordinates.items():
                zarr.create_array(store, name=name, data=np.ascontiguousarray(values), dimension_names=[dim])
            zarr.consolidate_metadata(store)
        described = contents(buffers)
        root = described.pop("zarr.json")
        files.write_all(described)
        files.write("zarr.json", root)
        for key in (_PLAN, _WORK):
            files.remove(key)
