"""Reads a Zarr store that is given as a Python object, such as Icechunk's, or one over kerchunk's references."""

import io
import pickle
from collections.abc import AsyncIterator, Iterator
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from frft_dask.storage.files import WHOLE, Listed


async def _collected(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


def _request(span: slice) -> Any:
    if span.stop is not None:
        return RangeByteRequest(span.start, span.stop)
    if span.start is None:
        return None
    return SuffixByteRequest(-span.start) if span.start < 0 else OffsetByteRequest(span.start)


class StoreObject:
    """The files of such a store. They have no times, so all share one stamp: its snapshot, or a token of the object."""

    def __init__(self, store: Store) -> None:
        from dask.base import tokenize

        self.store, self.location = store, f"store://{type(store).__name__}"
        self._stamp = getattr(getattr(store, "session", None), "snapshot_id", None) or tokenize(store)

    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        content = sync(self.store.get(key, default_buffer_prototype(), _request(span)))
        return None if content is None else content.to_bytes()

    def names(self, key: str = "") -> list[str]:
        return sync(_collected(self.store.list_dir(key)))

    def walk(self, key: str = "") -> Iterator[Listed]:
        prefix = f"{key}/" if key else ""
        for name in sync(_collected(self.store.list_prefix(prefix))):
            yield Listed(name.removeprefix(prefix), sync(self.store.getsize(name)), self._stamp)

    def hides_absence(self) -> bool:
        return not self.store.supports_listing


def pickled_apart(value: Any) -> tuple[bytes, list[StoreObject]]:
    """Return a pickle without the store objects in it, which may hold credentials; and those objects."""
    stores, content = list[StoreObject](), io.BytesIO()

    class Apart(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, StoreObject):
                return None
            stores.append(part)
            return len(stores) - 1

    Apart(content).dump(value)
    return content.getvalue(), stores


def unpickled(content: bytes, stores: list[StoreObject]) -> Any:
    """Undo `pickled_apart`."""

    class Together(pickle.Unpickler):
        def persistent_load(self, number: int) -> StoreObject:
            return stores[number]

    return Together(io.BytesIO(content)).load()
