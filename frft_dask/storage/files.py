"""Whole files under one location. A reader sees a file's old content or its new one, never a part."""

import contextlib
import copy
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

Part = bytes | memoryview
Content = Part | tuple[Part, ...]
Drafts = dict[str, str]
Choice = Callable[[str], bool]
WHOLE = slice(None)


def parts(content: Content) -> tuple[Part, ...]:
    return content if isinstance(content, tuple) else (content,)


class StoreError(OSError):
    """The store has failed as a whole, and not for one file."""


class CredentialsError(StoreError, PermissionError):
    """The store no longer accepts the credentials."""


class Listed(NamedTuple):
    key: str
    size: int
    stamp: str  # Changes when the file is written again.
    tag: str = ""  # What a conditional request names this version by.
    is_link: bool = False


class Guard:
    """Asked whether a writer may go on. It raises if not. This one lets every write pass."""

    def check_now(self) -> None:
        """Ask now."""

    def check_if_due(self) -> None:
        """Ask, unless a recent answer will do."""


class Files(ABC):
    """It can travel in a task, and takes no connection and no credentials along."""

    quick_listing: int
    """How many files it lists in a fraction of a second."""
    poll_seconds: float
    """How often it is reasonable to look for a file."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.guard = Guard()

    def guarded(self, guard: Guard) -> Self:
        """The same files. Once `guard` refuses, no change made through these harms what a later writer stores."""
        other = copy.copy(self)
        other.guard = guard
        return other

    @abstractmethod
    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        """None where there is no such file."""

    @abstractmethod
    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        """Begin to write files. Their contents are not needed after this."""

    @abstractmethod
    def draft_folder(self, key: str, contents: Mapping[str, Content]) -> Drafts:
        """Begin to replace a folder by one with these files. The last of them appears no sooner than the others."""

    @abstractmethod
    def publish(self, drafts: Drafts) -> None:
        """When this returns, the files are in place and would outlast a power cut."""

    @abstractmethod
    def discard(self, drafts: Drafts) -> None: ...

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, one gets True."""

    @abstractmethod
    def enforces_creation(self, key: str, content: bytes) -> bool:
        """Whether the store really refuses to create a file twice. `key` must hold `content` already."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it exists. Raises unless it is gone."""

    @abstractmethod
    def remove_chosen(self, folder: str, chosen: Choice) -> None:
        """Remove the files whose keys, as `walk` gives them, are chosen. Raises unless they are gone."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """What a folder holds directly."""

    @abstractmethod
    def look(self, key: str) -> Listed | None:
        """None where there is no such file."""

    @abstractmethod
    def walk(self, key: str = "", entered: Choice | None = None) -> Iterator[Listed]:
        """Every file below a folder, with keys that start from it. The listing is never held whole.

        What a folder holds comes in one run. Folders that are not to be `entered` may be passed over.
        """

    def hides_absence(self) -> bool:
        """Whether a missing file is reported as a forbidden one, as in a bucket that may be read but not listed."""
        return False

    def write_all(self, contents: Mapping[str, Content]) -> None:
        self.publish(self.draft(contents))

    def write(self, key: str, content: Content) -> None:
        self.write_all({key: content})

    def read_json(self, key: str) -> Any:
        """None where the file is missing or damaged."""
        content = self.read(key)
        with contextlib.suppress(ValueError):
            return json.loads(content or b"null")
        return None

    def write_json(self, key: str, value: Any) -> None:
        self.write(key, json.dumps(value, allow_nan=False).encode())
