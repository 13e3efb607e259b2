"""Parse the files, folders and glob patterns that a user names as a collection, local or in an object store."""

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
    """Tell whether a file or a folder has exactly this name."""
    if is_local(text):
        return os.path.lexists(folder / os.path.expanduser(text))
    parent, name = split(text)
    try:
        if not name:
            return False
        files = files_at(parent)
        return bool(files.look(name) or next(files.walk(name), None))
    except PermissionError:  # A store that may not be listed in full answers this way for a missing name.
        return False
    except OSError as error:
        raise InputError(f"The files cannot be listed: {error}. Check the store, and run again.") from None


def _located(text: str, folder: Path) -> str:
    """Resolve an existing folder's path or URL as `locate` does, but allow wildcard characters in a URL."""
    return locate(text, folder) if is_local(text) else text.rstrip("/")


@dataclass(frozen=True)
class InputPattern:
    """An input pattern selects the entry `name` in the folder `base`, or else whatever matches `pattern` below it."""

    base: str
    name: str = ""
    pattern: str = "**"

    @classmethod
    def parse(cls, text: str, folder: Path) -> "InputPattern":
        """Parse a path, URL or glob pattern that the user gave. A relative one starts from `folder`."""
        if holds_secret(text) or text.startswith(("file://", "local://")):
            text = locate(text, folder)
        parts = text.split("/")
        # A name that exists as it is written is no pattern, whatever it holds.
        wild_depths = (depth for depth, part in enumerate(parts) if _WILDCARD.search(part) and not is_http(text))
        first_wild = next((depth for depth in wild_depths if not _exists("/".join(parts[: depth + 1]), folder)), None)
        if first_wild is None:
            text = os.path.normpath(folder / os.path.expanduser(text)) if is_local(text) else text.rstrip("/")
            parent, name = split(text)
            return cls(_located(parent, folder), name)
        start = sum(len(part) + 1 for part in parts[:first_wild])
        # `**.wav` is a common slip for `**/*.wav`.
        pattern = re.sub(r"(?<=[^/*])\*\*+", "*", text[start:].rstrip("/"))
        pattern = re.sub(r"\*\*+(?=[^/])", "**/*", pattern)
        return cls(_located(text[:start] or ".", folder), "", pattern)

    def __str__(self) -> str:
        return join(self.base, self.name or self.pattern)

    @cached_property
    def _expression(self) -> re.Pattern[str]:
        return re.compile(glob_translate(self.pattern))

    def matches(self, path: str) -> bool:
        """Tell whether a path, relative to `base`, matches the pattern."""
        return bool(self._expression.match(path))

    def reaches(self, folder: str) -> bool:
        """Tell whether a folder, relative to `base`, may match the pattern or hold something that does."""
        for name, part in zip(folder.split("/"), self.pattern.split("/"), strict=False):
            if part == "**" or not fnmatchcase(name, part):
                return part == "**"
        return True

    def takes(self, location: str) -> bool:
        """Tell whether the file at an absolute location is selected; or for a folder, whether any file in it may be."""
        if self.name:
            return f"{location}/".startswith(f"{self}/")
        path = location.removeprefix(f"{self.base.rstrip('/')}/")
        if path == location:  # It is not below the base.
            return False
        return self.reaches(path) if os.path.isdir(location) else self.matches(path)

    @property
    def names_an_ending(self) -> bool:
        """Tell whether the pattern ends in a suffix, as `*.wav` does. No match is then skipped because of its kind."""
        return bool(re.search(r"\.[^*/]+$", self.pattern))


def common_folder(folders: Sequence[str]) -> str:
    """Return the deepest folder that holds all of these. Raise if they lie in different stores."""
    parts = zip(*(folder.rstrip("/").split("/") for folder in folders), strict=False)
    common = "/".join(same[0] for same in takewhile(lambda names: len(set(names)) == 1, parts))
    mixes_local_and_remote = len({is_local(folder) for folder in folders}) > 1
    if mixes_local_and_remote or not (is_local(folders[0]) or re.search("://.", common)):
        raise InputError("These files lie in different stores. Give each store a workflow of its own.")
    return common or "/"
