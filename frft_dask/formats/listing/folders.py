"""Finds the Zarr stores in a stream of files. One is known only by the file of its metadata, which may come last."""

from dataclasses import dataclass, field

import xxhash

from frft_dask.storage.files import Choice, Listed
from frft_dask.storage.members.roster import Member

STORE_MARKS = ("zarr.json", ".zgroup", ".zarray")


def digest_of(*parts: object) -> int:
    return xxhash.xxh3_64_intdigest(repr(parts).encode())


@dataclass
class ListedFolder:
    path: str  # With a `/` at its end, unless it is empty.
    is_entered: bool
    is_wanted: bool  # With all that it holds.
    size: int = 0
    digest: int = 0
    is_store: bool = False
    stores: list[list[Member]] = field(default_factory=list)  # The outermost in it, each followed by those in itself.
    # Files whose endings name no format. In a store they are its chunks, so they wait here until that is known.
    unknown: list[Listed] = field(default_factory=list)
    unknown_count: int = 0

    def add(self, name: str, size: int, stamp: object) -> None:
        self.size += size
        self.digest ^= digest_of(name, size, stamp)


class OpenFolders:
    """The folders around the latest file. What a folder holds comes in one run, so one that is left is whole."""

    def __init__(self, prefix: str, entered: Choice, wanted: Choice, wants_all: bool, most_unknown: int) -> None:
        self._prefix, self._entered, self._wanted, self._most_unknown = prefix, entered, wanted, most_unknown
        self._stack = [ListedFolder("", True, wants_all)]

    def _close(self) -> ListedFolder:
        folder = self._stack.pop()
        if folder.is_store and folder.is_entered and folder.is_wanted:
            own = Member((self._prefix + folder.path).rstrip("/"), folder.size, f"{folder.digest:016x}", True)
            folder.stores = [[own, *(each for some in folder.stores for each in some)]]
        if folder.is_store:
            folder.unknown, folder.unknown_count = [], 0
        if self._stack:
            self.hold_unknown(folder.unknown, folder.unknown_count)
            self._stack[-1].add(folder.path.split("/")[-2], folder.size, folder.digest)
            self._stack[-1].stores += folder.stores
        return folder

    def take(self, found: Listed) -> ListedFolder:
        """Returns the folder that holds it."""
        while not found.key.startswith(self._stack[-1].path):
            self._close()
        *names, name = found.key.removeprefix(self._stack[-1].path).split("/")
        for each in names:
            above = self._stack[-1]
            path = above.path + each
            is_entered, is_wanted = above.is_entered and self._entered(path), above.is_wanted or self._wanted(path)
            self._stack.append(ListedFolder(f"{path}/", is_entered, is_wanted))
        folder = self._stack[-1]
        folder.add(name, found.size, found.stamp)
        folder.is_store |= name in STORE_MARKS
        return folder

    def hold_unknown(self, files: list[Listed], count: int) -> None:
        """Leave files of no known format with the innermost folder. It counts all, and keeps `most_unknown`."""
        folder = self._stack[-1]
        folder.unknown += files[: self._most_unknown - len(folder.unknown)]
        folder.unknown_count += count

    def top(self) -> ListedFolder:
        """Return the outermost folder, once all files have been taken."""
        while len(self._stack) > 1:
            self._close()
        return self._close()
