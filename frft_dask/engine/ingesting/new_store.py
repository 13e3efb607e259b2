"""Look after the store that an ingest makes, from its first chunk until it is whole.

Where there is no store yet, the chunks go to their places, and the group is marked as incomplete. Where there is one,
they are written apart, and only when all are there does the old store make way.
"""

import os
import uuid
from typing import Any

from frft_dask.common.errors import InputError
from frft_dask.storage.files import Files
from frft_dask.storage.locations import contains, is_local, nearest_existing
from frft_dask.storage.marks import FORMAT_VERSION, INGEST_MARK, LITTER
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.zarr_writing import group_metadata

_PLAN, _WORK = f"{JOB}/ingest.json", f"{JOB}/ingest"


def read_ingest_mark(files: Files) -> dict[str, Any]:
    """Return what an ingest has noted in the group's attributes, if anything."""
    root = files.read_json("zarr.json")
    return root.get("attributes", {}).get(INGEST_MARK, {}) if isinstance(root, dict) else {}


def is_whole(mark: dict[str, Any]) -> bool:
    """Tell whether a group with this mark is a store that an ingest has finished."""
    return bool(mark) and mark.get("complete", True)


def check_target(files: Files, folders: set[str], overwrite: bool) -> None:
    """Refuse a place that holds anything but an ingested store. `folders` are those of the files to read."""
    location = files.location
    if is_local(location) and os.path.isfile(existing := nearest_existing(location)):
        raise InputError(f"{existing} is a file. The last argument is the store to make, such as data.zarr.")
    if any(contains(location, folder) for folder in folders):
        raise InputError(f"{location} holds the files to read. Name a new store, such as data.zarr.")
    mark = read_ingest_mark(files)
    if foreign := sorted(set(files.names()) - LITTER - {JOB, *mark.get("entries", [])}):
        raise InputError(f"{location} holds what ingest did not put there ({foreign[0]}). Name a new store.")
    if is_whole(mark) and not overwrite:
        raise InputError(f"{location} exists. Name a new store, or replace it with --overwrite.")


def clear(files: Files, entries: list[str]) -> None:
    """Empty the store for those entries. The location may be a whole bucket, so only our own are removed."""
    old = read_ingest_mark(files).get("entries", [])
    mark = {"format_version": FORMAT_VERSION, "entries": sorted({*old, *entries}), "complete": False}
    files.write_json("zarr.json", group_metadata({INGEST_MARK: mark}))
    for name in set(old) - {"zarr.json"}:
        files.remove(name)


def begin(files: Files, entries: list[str], identity: str, stamps: list[str]) -> tuple[str, str | None]:
    """Begin a store, or resume one. Return the folder of its records, and that of its chunks if they lie apart.

    `identity` tells what is to be made, and `stamps` the state of each unit's files.
    """
    plan = files.read_json(_PLAN)
    must_be_apart = is_whole(read_ingest_mark(files))
    if isinstance(plan, dict) and plan.get("identity") == identity and (plan["is_apart"] or not must_be_apart):
        changed = {unit for unit, (old, new) in enumerate(zip(plan["stamps"], stamps, strict=True)) if old != new}
        Ledger(files, f"{_WORK}/{plan['id']}/done").forget_all(changed.__contains__)
    else:
        forget(files)
        if not must_be_apart:
            clear(files, entries)
        plan = {"id": uuid.uuid4().hex, "identity": identity, "is_apart": must_be_apart}
    files.write_json(_PLAN, plan | {"stamps": stamps})
    apart = f"{_WORK}/{plan['id']}/" if plan["is_apart"] else None
    return f"{_WORK}/{plan['id']}/done", apart


def forget(files: Files) -> None:
    """Remove the plan and the records of an ingest."""
    for key in (_PLAN, _WORK):
        files.remove(key)


def drop_unless_begun(files: Files, is_new: bool) -> None:
    """Remove the job's folder, and a store that has only its mark, unless a later job could resume from them."""
    plan = files.read_json(_PLAN)
    if isinstance(plan, dict) and next(files.walk(f"{_WORK}/{plan['id']}/done"), None):
        return
    if (mark := read_ingest_mark(files)) and not is_whole(mark):
        for name in sorted(mark["entries"], key=lambda name: name == "zarr.json"):  # The mark is removed last.
            files.remove(name)
    files.remove(JOB)
    if is_new and not files.names():
        os.rmdir(files.location)
