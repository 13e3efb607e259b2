"""Define the requests that we make of a store, and answer them through fsspec alone.

The subclasses for the large services do better.
"""

import contextlib
from typing import Any, NamedTuple

from frft_dask.storage.access import Access
from frft_dask.storage.files import WHOLE, FileInfo

# The most that S3 lists, or deletes, in one request.
PAGE_KEYS = 1000
_STAMPS = ("ETag", "etag", "md5Hash", "mtime", "last_modified", "Last-Modified", "CRC", "created")


class Page(NamedTuple):
    """A page is one part of a listing."""

    files: list[FileInfo]
    folders: list[str]
    token: Any  # This asks for the next page. It is None or empty on the last one.


def _listed(info: dict[str, Any]) -> FileInfo:
    """Convert fsspec's description of a file.

    Where a server gives no stamp, it is "unknown", since an empty one would stand for a missing file. Only the size
    then tells of a change.
    """
    stamp = next((str(info[name]) for name in _STAMPS if name in info), "unknown")
    return FileInfo(info["name"], info["size"], stamp)


class Service:
    """A service makes single requests to one store. No method tries again by itself.

    Paths are fsspec's, and so are the keys of what is listed.
    """

    conditional = False
    """This says whether the store can be told to replace only a given version of a file."""

    def __init__(self, fs: Any, root: str, anonymous: bool) -> None:
        self.fs, self.root, self.anonymous = fs, root, anonymous
        self.fences = self.conditional
        """This says whether the store enforces such conditions, as far as its answers have shown."""

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        """Return the options for fsspec's file system that follow from the settings."""
        return {}

    @staticmethod
    def open(url: str, options: dict[str, Any]) -> tuple[Any, str]:
        """Return fsspec's file system for a URL, and the path within it."""
        import fsspec

        return fsspec.core.url_to_fs(url, **options)

    def get(self, path: str, span: slice) -> bytes:
        """Return a file's bytes, or a span of them. A missing file raises."""
        try:
            byte_range = {} if span == WHOLE else {"start": span.start, "end": span.stop}
            content = self.fs.cat_file(path, **byte_range)
        except KeyError:  # fsspec of 2025 raises this for a file that is missing from a zip file.
            raise FileNotFoundError(path) from None
        # HTTP lets a server ignore a range and send the whole file, and some do so for one that counts from the end.
        start = span.start or 0
        is_whole = start < 0 or (span.stop is not None and len(content) > span.stop - start)
        return content[span] if is_whole else content

    def look(self, path: str) -> FileInfo | None:
        """Return a file's size and stamp. Where there is no such file, return None or raise FileNotFoundError."""
        self.fs.invalidate_cache()
        info = self.fs.info(path)
        return None if info["type"] == "directory" else _listed(info)

    def put(self, path: str, content: bytes, replaced: FileInfo | None) -> bool:
        """Write a file if the path holds the version `replaced`, or with None if it holds nothing.

        Return whether it was written. Through fsspec alone, only the second condition is checked.
        """
        try:
            self.fs.pipe_file(path, content, **({} if replaced else {"mode": "create"}))
        except FileExistsError:
            return False
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        """Return a page of what lies below `prefix`, or if not `deep` directly in it.

        `token` is that of the previous page, or None. In this class a page is one folder, and a token is a linked list
        of the folders that remain.
        """
        folder, remaining = token or (prefix.removesuffix("/"), None)
        self.fs.invalidate_cache()  # What fsspec has cached knows nothing of other writers.
        entries = []
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            entries = [entry for entry in self.fs.ls(folder, detail=True) if entry["name"].rstrip("/") != folder]
        folders = [entry["name"].rstrip("/") for entry in entries if entry["type"] == "directory"]
        if deep:
            for subfolder in folders:
                remaining = (subfolder, remaining)
        return Page([_listed(entry) for entry in entries if entry["type"] != "directory"], folders, remaining)

    def delete(self, files: list[FileInfo]) -> None:
        """Delete the files. Where the store can tell, a file that has been written since it was listed stays."""
        for listed in files:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm(listed.key)

    def prune(self, path: str) -> None:
        """Remove the folders that deleted files have left, where a store has real ones."""
        if not self.conditional and self.fs.isdir(path):
            self.fs.rm(path, recursive=True)
