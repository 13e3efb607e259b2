"""Read a Zarr store that is given as a Python object, such as Icechunk's, or one over kerchunk's references."""

import io
import pickle
from collections.abc import AsyncIterator, Iterator
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from frft_dask.storage.files import WHOLE, FileInfo


async def _collected(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


def _byte_request(span: slice) -> Any:
    if span.stop is not None:
        return RangeByteRequest(span.start, span.stop)
    if span.start is None:
        return None
    return SuffixByteRequest(-span.start) if span.start < 0 else OffsetByteRequest(span.start)


class StoreObject:
    """This adapter offers the reading methods of `Files` for a Zarr store that is a Python object.

    Its files have no times, so all share one stamp: the store's snapshot, or else Dask's token of the object.
    """

    def __init__(self, store: Store) -> None:
        from dask.base import tokenize

        self.store = store
        self.location = f"store://{type(store).__name__}"
        session = getattr(store, "session", None)
        self._stamp = getattr(session, "snapshot_id", None) or tokenize(store)

    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        """Return a file's bytes, or a span of them, or None where there is no such file."""
        content = sync(self.store.get(key, default_buffer_prototype(), _byte_request(span)))
        return None if content is None else content.to_bytes()

    def names(self, key: str = "") -> list[str]:
        """Return the names of the files and folders that lie directly in a folder."""
        return sync(_collected(self.store.list_dir(key)))

    def walk(self, key: str = "") -> Iterator[FileInfo]:
        """Yield every file below a folder, with keys relative to it."""
        prefix = f"{key}/" if key else ""
        for name in sync(_collected(self.store.list_prefix(prefix))):
            yield FileInfo(name.removeprefix(prefix), sync(self.store.getsize(name)), self._stamp)

    def hides_absence(self) -> bool:
        """Tell whether the store cannot be listed, so that no listing can tell which files it lacks."""
        return not self.store.supports_listing


def pickle_without_stores(value: Any) -> tuple[bytes, list[StoreObject]]:
    """Return a pickle without the store objects in it, which may hold credentials; and those objects."""
    stores: list[StoreObject] = []
    content = io.BytesIO()

    class StoreSkippingPickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, StoreObject):
                return None
            stores.append(part)
            return len(stores) - 1

    StoreSkippingPickler(content).dump(value)
    return content.getvalue(), stores


def unpickle_with_stores(content: bytes, stores: list[StoreObject]) -> Any:
    """Return the value from a pickle that was made without its store objects, with `stores` put back in."""

    class StoreRestoringUnpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> StoreObject:
            return stores[number]

    return StoreRestoringUnpickler(io.BytesIO(content)).load()
