"""Recognise the local files and stores that a job reads, by their device and inode and not by their names."""

import contextlib
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from frft_dask.storage.locations import contains, is_local


def _identity(path: str | Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None


class InputFiles:
    """A job's local inputs tell whether writing somewhere would harm one, whatever links or spellings lead there."""

    def __init__(self, locations: Iterable[str | Path] = ()) -> None:
        self._paths = [path for path in map(str, locations) if is_local(path)]

    @cached_property
    def _by_identity(self) -> dict[tuple[int, int] | None, str]:
        return {identity: path for path in self._paths if (identity := _identity(path))}

    @cached_property
    def _by_folder(self) -> dict[str, str]:
        """Map the real path of each folder that is an input, or directly holds some, to one such input."""
        real = {os.path.realpath(path): path for path in self._by_identity.values()}
        return {place if os.path.isdir(place) else os.path.dirname(place): path for place, path in real.items()}

    def at(self, path: Path) -> str | None:
        """Return the input that is this existing file, or is a store that holds it."""
        if not path.exists():
            return None
        real = Path(os.path.realpath(path))
        for place in (real, *real.parents):
            if input_path := self._by_identity.get(_identity(place)):
                return input_path
        return None

    def within(self, folder: Path) -> str | None:
        """Return an input that lies in this folder, or is this folder."""
        if not folder.is_dir():
            return None
        return next((path for place, path in self._by_folder.items() if contains(str(folder), place)), None)
