"""Find the Zarr stores in a stream of listed files.

A folder is known to be a store only by its metadata file, which may be listed last.
"""

from dataclasses import dataclass, field
from itertools import chain

import xxhash

from frft_dask.storage.files import FileInfo, KeyFilter
from frft_dask.storage.members.member_list import Member

STORE_MARKS = ("zarr.json", ".zgroup", ".zarray")


def digest_of(*parts: object) -> int:
    """Return a 64-bit hash of the values' `repr`."""
    return xxhash.xxh3_64_intdigest(repr(parts).encode())


@dataclass
class ListedFolder:
    """A listed folder sums up the files that have been seen below one folder so far."""

    path: str  # It ends in `/`, unless it is empty.
    is_entered: bool
    is_wanted: bool  # True if the whole folder is wanted, with all that it holds.
    size: int = 0
    digest: int = 0
    is_store: bool = False
    # There is a list for each outermost store in the folder: that store, and then the stores nested in it.
    stores: list[list[Member]] = field(default_factory=list)
    # These files have suffixes of no known format. They wait here, since they are chunks if the folder is a store.
    unknown: list[FileInfo] = field(default_factory=list)
    unknown_count: int = 0

    def add(self, name: str, size: int, stamp: object) -> None:
        """Add a file or a subfolder to the folder's size and digest."""
        self.size += size
        self.digest ^= digest_of(name, size, stamp)


class OpenFolders:
    """This stack holds the folders that enclose the file that was listed last.

    A folder's files are listed consecutively, so a folder is complete once the listing has left it. `entered` and
    `wanted` tell by a folder's path whether to look into it, and whether all of it is wanted.
    """

    def __init__(self, prefix: str, entered: KeyFilter, wanted: KeyFilter, wants_all: bool, most_unknown: int) -> None:
        self._prefix = prefix
        self._entered = entered
        self._wanted = wanted
        self._most_unknown = most_unknown
        self._stack = [ListedFolder("", is_entered=True, is_wanted=wants_all)]

    def _close(self) -> ListedFolder:
        """Pop and return the innermost folder, after adding what it holds to its parent."""
        folder = self._stack.pop()
        if folder.is_store and folder.is_entered and folder.is_wanted:
            path = (self._prefix + folder.path).rstrip("/")
            store = Member(path, folder.size, f"{folder.digest:016x}", is_store=True)
            folder.stores = [[store, *chain.from_iterable(folder.stores)]]
        if folder.is_store:
            folder.unknown, folder.unknown_count = [], 0
        if self._stack:
            self.hold_unknown(folder.unknown, folder.unknown_count)
            parent = self._stack[-1]
            parent.add(folder.path.split("/")[-2], folder.size, folder.digest)
            parent.stores += folder.stores
        return folder

    def add_file(self, entry: FileInfo) -> ListedFolder:
        """Record the next file of the listing, and return the folder that holds it."""
        while not entry.key.startswith(self._stack[-1].path):
            self._close()
        *folder_names, name = entry.key.removeprefix(self._stack[-1].path).split("/")
        for folder_name in folder_names:
            parent = self._stack[-1]
            path = parent.path + folder_name
            is_entered = parent.is_entered and self._entered(path)
            is_wanted = parent.is_wanted or self._wanted(path)
            self._stack.append(ListedFolder(f"{path}/", is_entered, is_wanted))
        folder = self._stack[-1]
        folder.add(name, entry.size, entry.stamp)
        folder.is_store |= name in STORE_MARKS
        return folder

    def hold_unknown(self, files: list[FileInfo], count: int) -> None:
        """Leave files of unknown format with the innermost folder, which counts all and keeps `most_unknown`."""
        folder = self._stack[-1]
        folder.unknown += files[: self._most_unknown - len(folder.unknown)]
        folder.unknown_count += count

    def close_all(self) -> ListedFolder:
        """Close every folder after the last file, and return the outermost one."""
        while len(self._stack) > 1:
            self._close()
        return self._close()
