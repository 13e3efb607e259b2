"""What a user names as a collection: files, folders and patterns, local or in an object store."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import takewhile
from pathlib import Path

from fsspec.utils import glob_translate

from frft_dask.common.errors import InputError
from frft_dask.storage.locations import holds_secret, is_http, is_local, join, locate, split
from frft_dask.storage.places import files_at

_WILDCARD = re.compile(r"[*?\[]")


def _exists(text: str, folder: Path) -> bool:
    """Whether a file or a folder has just this name."""
    if is_local(text):
        return os.path.lexists(folder / os.path.expanduser(text))
    above, name = split(text)
    try:
        return bool(name and ((files := files_at(above)).look(name) or next(files.walk(name), None)))
    except PermissionError:  # How a store answers for a missing name, where not all of it may be listed.
        return False
    except OSError as error:
        raise InputError(f"The files cannot be listed: {error}. Check the store, and run again.") from None


def _located(text: str, folder: Path) -> str:
    """Like `locate`, but a URL may hold the marks of a pattern, since a folder of that name exists."""
    return locate(text, folder) if is_local(text) else text.rstrip("/")


@dataclass(frozen=True)
class Wanted:
    """The entry `name` of the folder `base`; or else what matches `pattern` below that."""

    base: str
    name: str = ""
    pattern: str = "**"

    @classmethod
    def of(cls, text: str, folder: Path) -> "Wanted":
        if holds_secret(text) or text.startswith(("file://", "local://")):
            text = locate(text, folder)
        parts = text.split("/")
        # A name that exists as it is written is no pattern, whatever it holds.
        wild = (at for at, part in enumerate(parts) if _WILDCARD.search(part) and not is_http(text))
        first = next((at for at in wild if not _exists("/".join(parts[: at + 1]), folder)), None)
        if first is None:
            text = os.path.normpath(folder / os.path.expanduser(text)) if is_local(text) else text.rstrip("/")
            above, name = split(text)
            return cls(_located(above, folder), name)
        start = sum(len(part) + 1 for part in parts[:first])
        # `**.wav` is a common slip for `**/*.wav`.
        pattern = re.sub(r"\*\*+(?=[^/])", "**/*", re.sub(r"(?<=[^/*])\*\*+", "*", text[start:].rstrip("/")))
        return cls(_located(text[:start] or ".", folder), "", pattern)

    def __str__(self) -> str:
        return join(self.base, self.name or self.pattern)

    @cached_property
    def _expression(self) -> re.Pattern[str]:
        return re.compile(glob_translate(self.pattern))

    def matches(self, path: str) -> bool:
        return bool(self._expression.match(path))

    def reaches(self, folder: str) -> bool:
        """Whether something in that folder may match, or the folder itself."""
        for name, part in zip(folder.split("/"), self.pattern.split("/"), strict=False):
            if part == "**" or not fnmatchcase(name, part):
                return part == "**"
        return True

    def takes(self, location: str) -> bool:
        """Tell whether a file is among those that are wanted; or for a folder, whether any in it may be."""
        if self.name:
            return f"{location}/".startswith(f"{self}/")
        path = location.removeprefix(f"{self.base.rstrip('/')}/")
        return path != location and (self.reaches(path) if os.path.isdir(location) else self.matches(path))

    @property
    def names_an_ending(self) -> bool:
        """Then all that matches is meant, and nothing is passed over for its kind."""
        return bool(re.search(r"\.[^*/]+$", self.pattern))


def common_folder(folders: Sequence[str]) -> str:
    parts = zip(*(folder.rstrip("/").split("/") for folder in folders), strict=False)
    common = "/".join(same[0] for same in takewhile(lambda names: len(set(names)) == 1, parts))
    if len({is_local(each) for each in folders}) > 1 or not (is_local(folders[0]) or re.search("://.", common)):
        raise InputError("These files lie in different stores. Give each store a workflow of its own.")
    return common or "/"
