"""What we ask of a store, answered through fsspec alone. The large services' own classes do better."""

import contextlib
from typing import Any, NamedTuple

from frft_dask.storage.access import Access
from frft_dask.storage.files import WHOLE, Listed

# The most that S3 lists, or deletes, in one request.
PAGE_KEYS = 1000
_STAMPS = ("ETag", "etag", "md5Hash", "mtime", "last_modified", "Last-Modified", "CRC", "created")


class Page(NamedTuple):
    files: list[Listed]
    folders: list[str]
    token: Any  # Asks for the next page. False after the last.


def _listed(info: dict[str, Any]) -> Listed:
    """An empty stamp would stand for a missing file. Where a server gives none, only the size tells of a change."""
    return Listed(info["name"], info["size"], next((str(info[name]) for name in _STAMPS if name in info), "unknown"))


class Service:
    """Paths are fsspec's, and so are the keys of what is listed. No method tries again by itself."""

    conditional = False
    """Whether the store can be told to replace only a given version of a file."""

    def __init__(self, fs: Any, root: str, anonymous: bool) -> None:
        self.fs, self.root, self.anonymous = fs, root, anonymous
        self.fences = self.conditional
        """Whether it takes the conditions that it is told, as far as its answers have shown."""

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        """For fsspec's file system."""
        return {}

    @staticmethod
    def open(url: str, options: dict[str, Any]) -> tuple[Any, str]:
        """fsspec's file system, and the path in it."""
        import fsspec

        return fsspec.core.url_to_fs(url, **options)

    def get(self, path: str, span: slice) -> bytes:
        try:
            content = self.fs.cat_file(path, **({} if span == WHOLE else {"start": span.start, "end": span.stop}))
        except KeyError:  # From within a zip file, with fsspec of 2025.
            raise FileNotFoundError(path) from None
        # HTTP lets a server ignore a range and send the whole file, and some do so for one that counts from the end.
        start = span.start or 0
        is_whole = start < 0 or (span.stop is not None and len(content) > span.stop - start)
        return content[span] if is_whole else content

    def look(self, path: str) -> Listed | None:
        """Where there is no such file, this gives None or raises FileNotFoundError."""
        self.fs.invalidate_cache()
        info = self.fs.info(path)
        return None if info["type"] == "directory" else _listed(info)

    def put(self, path: str, content: bytes, replaced: Listed | None) -> bool:
        """False, and nothing is written, if what the path holds is not `replaced`."""
        try:
            self.fs.pipe_file(path, content, **({} if replaced else {"mode": "create"}))
        except FileExistsError:
            return False
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        """Part of what lies below `prefix`, or if not `deep` directly in it. Here a page is a folder."""
        folder, later = token or (prefix.removesuffix("/"), None)
        self.fs.invalidate_cache()  # What fsspec has cached knows nothing of other writers.
        found = []
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            found = [each for each in self.fs.ls(folder, detail=True) if each["name"].rstrip("/") != folder]
        folders = [each["name"].rstrip("/") for each in found if each["type"] == "directory"]
        for each in folders if deep else ():
            later = (each, later)
        return Page([_listed(each) for each in found if each["type"] != "directory"], folders, later)

    def delete(self, files: list[Listed]) -> None:
        """Where the store can tell, a file that has been written since it was listed stays."""
        for each in files:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm(each.key)

    def prune(self, path: str) -> None:
        """Remove the folders that deleted files have left, where a store has real ones."""
        if not self.conditional and self.fs.isdir(path):
            self.fs.rm(path, recursive=True)
