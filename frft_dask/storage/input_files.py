"""The local files and stores that a job reads, known by what they are and not by how they were named."""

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
    """Answers whether writing somewhere would harm an input, whatever links or spellings lead there."""

    def __init__(self, locations: Iterable[str | Path] = ()) -> None:
        self._paths = [path for path in map(str, locations) if is_local(path)]

    @cached_property
    def _by_identity(self) -> dict[tuple[int, int] | None, str]:
        return {identity: path for path in self._paths if (identity := _identity(path))}

    @cached_property
    def _by_folder(self) -> dict[str, str]:
        """For each real folder that is an input or holds some, one of those."""
        real = {os.path.realpath(path): path for path in self._by_identity.values()}
        return {place if os.path.isdir(place) else os.path.dirname(place): path for place, path in real.items()}

    def at(self, path: Path) -> str | None:
        """Return the input that is this existing file, or is a store that holds it."""
        if not path.exists():
            return None
        real = Path(os.path.realpath(path))
        return next(filter(None, (self._by_identity.get(_identity(place)) for place in (real, *real.parents))), None)

    def within(self, folder: Path) -> str | None:
        """Return an input that lies in this folder, or is this folder."""
        if not folder.is_dir():
            return None
        return next((path for place, path in self._by_folder.items() if contains(str(folder), place)), None)
