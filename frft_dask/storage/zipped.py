"""A Zarr store in a local zip file."""

import threading
import zipfile
from collections.abc import Iterator

from frft_dask.storage.files import WHOLE, Listed
from frft_dask.storage.zarr_store import METADATA_FILES


class ZippedFiles:
    def __init__(self, location: str) -> None:
        self.location, self._archive = location, zipfile.ZipFile(location)
        self._lock = threading.Lock()  # Its entries share one position in the file.
        parts = (name.rpartition("/") for name in self._archive.namelist())
        # People zip a store's folder as often as its content.
        roots = [folder + slash for folder, slash, name in parts if name in METADATA_FILES]
        self.holds_a_store, self._root = bool(roots), min(roots, key=len, default="")

    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        try:
            entry = self._archive.getinfo(self._root + key)
        except KeyError:
            return None
        start, stop, _ = span.indices(entry.file_size)
        with self._lock, self._archive.open(entry) as file:
            file.seek(start)
            return file.read(stop - start)

    def walk(self, key: str = "") -> Iterator[Listed]:
        prefix = f"{self._root}{key}/" if key else self._root
        # A name that was added again is listed twice. The later entry counts.
        inside = {each.filename: each for each in self._archive.infolist() if each.filename.startswith(prefix)}
        return (Listed(name[len(prefix) :], each.file_size, str(each.CRC)) for name, each in inside.items())

    def names(self, key: str = "") -> list[str]:
        return list(dict.fromkeys(each.key.partition("/")[0] for each in self.walk(key) if each.key))

    def hides_absence(self) -> bool:
        return False
