"""The files that `export` and `report` are given. They replace those, but never what the result was made from."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from frft_dask.common.errors import InputError, counted
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Stated
from frft_dask.outputs.reading import OpenResult
from frft_dask.storage.collected.roster import Roster
from frft_dask.storage.locations import check_names, contains, is_local
from frft_dask.storage.marks import INGEST_MARK
from frft_dask.storage.own_folder import replacing
from frft_dask.storage.sources import origins
from frft_dask.storage.zarr_reading import open_node

# The options of steps that name a file.
_FILE_OPTIONS = ("mask", "replica", "by")


def _looks_ingested(path: Path, store: str, root: Any) -> bool:
    """Before 0.3.0 a store did not say where its files lay. Such a file is older, and has its name or its size."""
    if is_local(store) and path.stat().st_mtime > os.stat(f"{store}/zarr.json").st_mtime:
        return False
    if "file" in root:
        return any(Path(name).name == path.name for name in root["file"][:])
    with opened(path, Stated()) as found:
        return math.prod(found.shape) in (root["data"].size, 2 * root["data"].size)  # I and Q may have been joined.


class GivenPlace:
    def __init__(self, result: OpenResult) -> None:
        self._result, self._replaced = result, 0
        steps = (options for step in result.workflow["steps"] for options in step.values())
        named = [options[key] for options in steps for key in _FILE_OPTIONS if isinstance(options.get(key), str)]
        given = result.workflow["input"]
        self._stores = self._as_moved(given["path"]) if given.get("path") else []
        self._members = self._members_of(result) if result.is_collection else set()
        self._named = [path for each in named for path in self._as_moved(each)]

    def _as_moved(self, path: str) -> list[str]:
        """Where it was; and where it is, if it has been moved along with the result."""
        was, now = self._result.workflow["output"]["path"], self._result.location
        if was == now or not all(map(is_local, (path, was, now))) or not os.path.isabs(path):
            return [path]
        return [path, os.path.normpath(os.path.join(now, os.path.relpath(path, was)))]

    def _members_of(self, result: OpenResult) -> set[str]:
        """Their real paths."""
        roster = Roster.read(result.store.files)
        roots = self._as_moved(roster.root) if roster and is_local(roster.root) else []
        paths = [member.path for member in roster.members] if roster else []
        paths += [path.removesuffix("meta") + "data" for path in paths if path.endswith(".sigmf-meta")]
        return {os.path.realpath(f"{root}/{path}") for root in roots for path in paths}

    def _was_ingested(self, path: Path) -> bool:
        if listed := self._result.description.get(origins.KEY):
            return origins.include(listed, path, self._as_moved)
        for store in self._stores:
            with contextlib.suppress(InputError, OSError, KeyError):
                if mark := (root := open_node(store)).attrs.get(INGEST_MARK):
                    listed = mark.get(origins.KEY)
                    return (
                        origins.include(listed, path, self._as_moved) if listed else _looks_ingested(path, store, root)
                    )
        return False

    def check(self, path: Path) -> None:
        check_names(file := str(path := path.expanduser()))
        if not path.exists():
            return
        is_read = any(is_local(each) and contains(each, file) for each in (*self._stores, *self._named))
        real = Path(os.path.realpath(path))
        if is_read or self._members.intersection(map(str, (real, *real.parents))) or self._was_ingested(path):
            raise InputError(
                f"{file} is an input of {self._result.location}, and is never replaced. Give another name."
            )

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        self.check(path)
        existed = path.expanduser().exists()
        with replacing(path) as draft:
            yield draft
        self._replaced += existed

    def notes(self) -> list[str]:
        return [f"Replaced {counted(self._replaced, 'file')} of the same name."] * bool(self._replaced)


def paths_within(folder: Path, names: list[str], ending: str, place: GivenPlace) -> dict[str, Path]:
    """A file for each name, in folders like theirs. It loses its own ending, unless only that tells it from another."""
    if folder.is_file() or not folder.parent.is_dir():
        raise InputError(f"{folder} cannot be a folder, with a file for each of {len(names):,}. Give another name.")
    inner = {
        name: PurePosixPath(*(part for part in PurePosixPath(name).parts if part not in ("/", ".."))) for name in names
    }
    stems = Counter(str(each.with_suffix("")).lower() for each in inner.values())
    bare = {
        name: each if stems[str(each.with_suffix("")).lower()] > 1 else each.with_suffix("")
        for name, each in inner.items()
    }
    found = {name: folder / f"{each}{ending}" for name, each in bare.items()}
    for path in found.values():  # All of them, before any is written.
        place.check(path)
    for above in {folder, *(path.parent for path in found.values())}:
        above.mkdir(parents=True, exist_ok=True)
    return found
