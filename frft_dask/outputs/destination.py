"""The files that `export` and `report` are given. They follow the rule of `storage/own_folder.py`."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath

from frft_dask.common.errors import InputError, counted
from frft_dask.formats.parts import files_of
from frft_dask.results.stored import StoredResult
from frft_dask.storage.input_files import InputFiles
from frft_dask.storage.locations import check_names, is_local, with_ending
from frft_dask.storage.marks import INGEST_MARK
from frft_dask.storage.own_folder import OwnFolder
from frft_dask.storage.sources import origins
from frft_dask.storage.zarr_reading import open_node

# The options of steps that name a file.
_FILE_OPTIONS = ("mask", "replica", "by", "design")


class GivenPlace:
    """Writes the files of one export. It never replaces what the result was made from."""

    def __init__(self, result: StoredResult, overwrite: bool) -> None:
        self._result, self._overwrite, self._replaced = result.own, overwrite, 0
        self._read = result.input_locations()
        self._folders: dict[Path, OwnFolder] = {}
        store = result.own.workflow["input"].get("path")
        self._stores = self._as_moved(store) if store else []

    def _as_moved(self, path: str) -> list[str]:
        """Where it was; and where it is, if it has been moved along with the result."""
        was, now = self._result.workflow["output"]["path"], self._result.location
        if was == now or not all(map(is_local, (path, was, now))) or not os.path.isabs(path):
            return [path]
        return [path, os.path.normpath(os.path.join(now, os.path.relpath(path, was)))]

    @cached_property
    def _inputs(self) -> InputFiles:
        steps = (options for step in self._result.workflow["steps"] for options in step.values())
        named = [options[key] for options in steps for key in _FILE_OPTIONS if isinstance(options.get(key), str)]
        named = [path for path in named if os.path.isabs(path)]  # The others are names of reductions.
        named += filter(is_local, self._read)
        files = (file for each in named for path in self._as_moved(each) for file in files_of(Path(path)))
        return InputFiles(files)

    def _was_ingested(self, path: Path) -> bool:
        listed = self._result.description.get(origins.KEY)
        for store in self._stores:
            with contextlib.suppress(InputError, OSError, KeyError):
                listed = listed or open_node(store).attrs[INGEST_MARK][origins.KEY]
        return listed is not None and origins.include(listed, path, self._as_moved)

    def _folder_of(self, path: Path) -> OwnFolder:
        if path.parent not in self._folders:
            self._folders[path.parent] = OwnFolder(path.parent, self._overwrite)
        return self._folders[path.parent]

    def check(self, path: Path) -> None:
        """Refuse a file that may not be written."""
        check_names(file := str(path := path.expanduser()))
        if path.exists() and (self._inputs.at(path) or self._was_ingested(path)):
            raise InputError(
                f"{file} is an input of {self._result.location}, and is never replaced. Give another name."
            )
        self._folder_of(path).check([path.name])

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Give a path to write to, which becomes `path` once it is whole."""
        check_names(str(path := path.expanduser()))
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"{path} cannot be written: give a file in a folder that exists.")
        self.check(path)
        existed = path.exists()
        with self._folder_of(path).writing(path.name) as draft:
            yield draft
        self._replaced += existed

    def notes(self) -> list[str]:
        return [f"Replaced {counted(self._replaced, 'file')} of the same name."] if self._replaced else []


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
    found = {name: folder / each.with_name(with_ending(each.name, ending)) for name, each in bare.items()}
    for path in found.values():  # All of them, before any is written.
        place.check(path)
    for above in {folder, *(path.parent for path in found.values())}:
        above.mkdir(parents=True, exist_ok=True)
    return found
