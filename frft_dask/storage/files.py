"""Define the interface to whole files under one location.

A reader sees a file's old content or its new one, never a part.
"""

import contextlib
import copy
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

Part = bytes | memoryview
Content = Part | tuple[Part, ...]
Drafts = dict[str, str]
KeyFilter = Callable[[str], bool]
WHOLE = slice(None)


def parts(content: Content) -> tuple[Part, ...]:
    """Return a file's content as a tuple of buffers, to be written one after another."""
    return content if isinstance(content, tuple) else (content,)


class StoreError(OSError):
    """The store has failed as a whole, and not for one file."""


class CredentialsError(StoreError, PermissionError):
    """The store no longer accepts the credentials."""


class FileInfo(NamedTuple):
    """A listing describes each file by its key, its size and its version."""

    key: str
    size: int
    stamp: str  # Changes when the file is written again.
    tag: str = ""  # A conditional request names this version of the file by it.
    is_link: bool = False


class Guard:
    """A guard is asked whether a writer may continue, and raises if not. This base class lets every write pass."""

    def check_now(self) -> None:
        """Raise if the writer must stop."""

    def check_if_due(self) -> None:
        """Do as `check_now`, unless a recent answer will do."""


class Files(ABC):
    """A `Files` object reads and writes the files under one location, by keys that are relative paths.

    It can be pickled into a task, and takes no connection and no credentials along.
    """

    quick_listing: int
    """It can list this many files in a fraction of a second."""
    poll_seconds: float
    """Polling for a file is reasonable at this interval."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.guard = Guard()

    def guarded(self, guard: Guard) -> Self:
        """Return a copy that writes behind `guard`.

        Once the guard refuses, no change made through the copy harms what a later writer stores.
        """
        other = copy.copy(self)
        other.guard = guard
        return other

    @abstractmethod
    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        """Return a file's bytes, or a span of them, or None where there is no such file."""

    @abstractmethod
    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        """Begin to write files, and return the drafts to `publish` or `discard`.

        `contents` is not needed after this.
        """

    @abstractmethod
    def draft_folder(self, key: str, contents: Mapping[str, Content]) -> Drafts:
        """Begin to replace a folder by one with these files. The last of them appears no sooner than the others."""

    @abstractmethod
    def publish(self, drafts: Drafts) -> None:
        """Put drafts in place. When this returns, the files would outlast a power cut."""

    @abstractmethod
    def discard(self, drafts: Drafts) -> None:
        """Delete drafts that will not be published."""

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, one gets True."""

    @abstractmethod
    def enforces_creation(self, key: str, content: bytes) -> bool:
        """Tell whether the store really refuses to create a file twice. `key` must hold `content` already."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it exists. Raise unless it is gone."""

    @abstractmethod
    def remove_chosen(self, folder: str, chosen: KeyFilter) -> None:
        """Remove the files below `folder` whose keys, as `walk` gives them, pass `chosen`.

        Raise unless they are gone.
        """

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """Return the names of the files and folders that lie directly in a folder."""

    @abstractmethod
    def look(self, key: str) -> FileInfo | None:
        """Return a file's size and stamp, or None where there is no such file."""

    @abstractmethod
    def walk(self, key: str = "", entered: KeyFilter | None = None) -> Iterator[FileInfo]:
        """Yield every file below a folder, with keys relative to it. The listing is never held whole.

        The files of each subfolder come together. Subfolders for whose keys `entered` is false may be skipped.
        """

    def hides_absence(self) -> bool:
        """Tell whether a missing file is reported as forbidden, as in a bucket that may be read but not listed."""
        return False

    def write_all(self, contents: Mapping[str, Content]) -> None:
        """Write several files durably. Each appears whole, but not all at the same moment."""
        self.publish(self.draft(contents))

    def write(self, key: str, content: Content) -> None:
        """Write or replace one file, whole and durably."""
        self.write_all({key: content})

    def read_json(self, key: str) -> Any:
        """Return the value in a JSON file, or None where the file is missing or damaged."""
        content = self.read(key)
        with contextlib.suppress(ValueError):
            return json.loads(content or b"null")
        return None

    def write_json(self, key: str, value: Any) -> None:
        """Write a value as strict JSON, which has no NaN or infinity."""
        self.write(key, json.dumps(value, allow_nan=False).encode())
