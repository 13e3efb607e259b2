"""Guard the files that `export` and `report` write. They follow the rule of `storage/own_folder.py`."""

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
from frft_dask.storage.own_folder import JournaledFolder
from frft_dask.storage.sources import origins
from frft_dask.storage.zarr_reading import open_node

# These options of steps may name a file.
_FILE_OPTIONS = ("mask", "replica", "by", "design")


class ExportTarget:
    """An export target writes the files of one export. It never replaces a file that the result was made from."""

    def __init__(self, result: StoredResult, overwrite: bool) -> None:
        self._result = result.top_level
        self._overwrite = overwrite
        self._replaced = 0
        self._input_locations = result.input_locations()
        self._folders: dict[Path, JournaledFolder] = {}
        store = result.top_level.workflow["input"].get("path")
        self._stores = self._possible_locations(store) if store else []

    def _possible_locations(self, path: str) -> list[str]:
        """Return where an input was, and also where it would be now if it was moved along with the result."""
        written_at = self._result.workflow["output"]["path"]
        now_at = self._result.location
        if written_at == now_at or not all(map(is_local, (path, written_at, now_at))) or not os.path.isabs(path):
            return [path]
        return [path, os.path.normpath(os.path.join(now_at, os.path.relpath(path, written_at)))]

    @cached_property
    def _inputs(self) -> InputFiles:
        """Return the local files that the workflow read: its inputs, and those that its steps name."""
        steps = (options for step in self._result.workflow["steps"] for options in step.values())
        named = [options[key] for options in steps for key in _FILE_OPTIONS if isinstance(options.get(key), str)]
        named = [path for path in named if os.path.isabs(path)]  # The others are names of reductions.
        named += filter(is_local, self._input_locations)
        files = (
            file for location in named for path in self._possible_locations(location) for file in files_of(Path(path))
        )
        return InputFiles(files)

    def _was_ingested(self, path: Path) -> bool:
        """Tell whether a file is one of those that the workflow's input store was ingested from."""
        listed = self._result.description.get(origins.KEY)
        for store in self._stores:
            with contextlib.suppress(InputError, OSError, KeyError):
                listed = listed or open_node(store).attrs[INGEST_MARK][origins.KEY]
        return listed is not None and origins.is_an_origin(listed, path, self._possible_locations)

    def _folder_of(self, path: Path) -> JournaledFolder:
        if path.parent not in self._folders:
            self._folders[path.parent] = JournaledFolder(path.parent, self._overwrite)
        return self._folders[path.parent]

    def check(self, path: Path) -> None:
        """Refuse a file that may not be written."""
        path = path.expanduser()
        file = str(path)
        check_names(file)
        if path.exists() and (self._inputs.at(path) or self._was_ingested(path)):
            raise InputError(
                f"{file} is an input of {self._result.location}, and is never replaced. Give another name."
            )
        self._folder_of(path).check([path.name])

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Yield a temporary path to write to, which becomes `path` once the file is complete."""
        path = path.expanduser()
        check_names(str(path))
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"{path} cannot be written: give a file in a folder that exists.")
        self.check(path)
        existed = path.exists()
        with self._folder_of(path).writing(path.name) as draft:
            yield draft
        if existed:
            self._replaced += 1

    def notes(self) -> list[str]:
        """Return a note on how many files were replaced, if any were."""
        return [f"Replaced {counted(self._replaced, 'file')} of the same name."] if self._replaced else []


def prepare_paths(folder: Path, names: list[str], ending: str, target: ExportTarget) -> dict[str, Path]:
    """Return for each name a checked path within `folder`, and create the subfolders that the names have.

    `ending` replaces a name's own ending, which stays only where nothing else tells two names apart.
    """
    if folder.is_file() or not folder.parent.is_dir():
        raise InputError(f"{folder} cannot be a folder, with a file for each of {len(names):,}. Give another name.")
    relative_paths = {}
    for name in names:
        parts = [part for part in PurePosixPath(name).parts if part not in ("/", "..")]
        relative_paths[name] = PurePosixPath(*parts)
    stem_counts = Counter(str(relative.with_suffix("")).lower() for relative in relative_paths.values())
    paths = {}
    for name, relative in relative_paths.items():
        stem = relative.with_suffix("")
        base = relative if stem_counts[str(stem).lower()] > 1 else stem
        paths[name] = folder / base.with_name(with_ending(base.name, ending))
    for path in paths.values():  # All are checked before any is written.
        target.check(path)
    for parent in {folder, *(path.parent for path in paths.values())}:
        parent.mkdir(parents=True, exist_ok=True)
    return paths
