"""Read a Zarr store in a local zip file."""

import threading
import zipfile
from collections.abc import Iterator

from frft_dask.storage.files import WHOLE, FileInfo
from frft_dask.storage.zarr_store import METADATA_FILES


class ZippedFiles:
    """This adapter offers the reading methods of `Files` for a zip file. Keys start from the store's root in it."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._archive = zipfile.ZipFile(location)
        self._lock = threading.Lock()  # Its entries share one position in the file.
        parts = (name.rpartition("/") for name in self._archive.namelist())
        # People zip a store's folder as often as its content.
        roots = [folder + slash for folder, slash, name in parts if name in METADATA_FILES]
        self.holds_a_store = bool(roots)
        self._root = min(roots, key=len, default="")

    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        """Return a file's bytes, or a span of them, or None where there is no such file."""
        try:
            entry = self._archive.getinfo(self._root + key)
        except KeyError:
            return None
        start, stop, _ = span.indices(entry.file_size)
        with self._lock, self._archive.open(entry) as file:
            file.seek(start)
            return file.read(stop - start)

    def walk(self, key: str = "") -> Iterator[FileInfo]:
        """Yield every file below a folder, with keys relative to it. A file's stamp is its CRC."""
        prefix = f"{self._root}{key}/" if key else self._root
        # A name that was added again is listed twice. The later entry counts.
        inside = {entry.filename: entry for entry in self._archive.infolist() if entry.filename.startswith(prefix)}
        return (FileInfo(name[len(prefix) :], entry.file_size, str(entry.CRC)) for name, entry in inside.items())

    def names(self, key: str = "") -> list[str]:
        """Return the names of the files and folders that lie directly in a folder."""
        return list(dict.fromkeys(listed.key.partition("/")[0] for listed in self.walk(key) if listed.key))

    def hides_absence(self) -> bool:
        """Return False, since a zip file can always be listed."""
        return False
