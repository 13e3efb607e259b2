"""Wrap our own file access as a read-only Zarr store, so that every version of Zarr reads with our retries."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cache
from typing import Any, Protocol, TypeVar

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from frft_dask.storage.files import WHOLE

T = TypeVar("T")
METADATA_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
# Threads that wait for a network. asyncio's own pool has only four more than the machine has cores.
_REQUESTS_AT_ONCE = 64


class Readable(Protocol):
    """`FileStore` needs only these reading methods of `Files`."""

    location: str

    def read(self, key: str, span: slice = WHOLE) -> bytes | None: ...

    def names(self, key: str = "") -> list[str]: ...

    def hides_absence(self) -> bool: ...


@cache
def _request_pool(process: int) -> Executor:
    """Return the pool for this process id: a fork has none of its parent's threads, so it needs its own."""
    return ThreadPoolExecutor(_REQUESTS_AT_ONCE, "frft-dask-request")


def _span(request: Any) -> slice:
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return slice(request.offset, None)
    return slice(-request.suffix, None) if isinstance(request, SuffixByteRequest) else WHOLE


def _length(span: slice) -> int | None:
    """Return the number of bytes that a span asks for, or None where that depends on the file's size."""
    if span.stop is not None:
        return span.stop - span.start
    return -span.start if (span.start or 0) < 0 else None


class FileStore(Store):
    """This read-only Zarr store notes which keys were absent, and refuses a file that is empty or cut short."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, files: Readable) -> None:
        super().__init__(read_only=True)
        self.files = files
        self.absent: list[str] = []
        """These keys were asked for and not found. Zarr silently reads such chunks as fill values."""
        self.denial: PermissionError | None = None
        """This is the last denial of a metadata file that was taken to mean that the file is absent."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FileStore) and other.files is self.files

    def __repr__(self) -> str:
        return self.files.location

    async def _in_thread(self, call: Callable[..., T], *arguments: Any) -> T:
        executor = _request_pool(os.getpid()) if "://" in self.files.location else None
        return await asyncio.get_running_loop().run_in_executor(executor, call, *arguments)

    def _read(self, key: str, span: slice) -> bytes | None:
        try:
            content = self.files.read(key, span)
        except PermissionError as error:
            # Zarr finds out what a node is by asking for every kind of metadata.
            if not (key.rpartition("/")[2] in METADATA_FILES and self.files.hides_absence()):
                raise
            content, self.denial = None, error
        if content is None:
            self.absent.append(key)
        elif not content or _length(span) not in (None, len(content)):
            # Zarr would take an empty shard, or a chunk beyond the end of a short one, for an absent one.
            raise ValueError(f"{key} is empty or cut short")
        return content

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._in_thread(self._read, key, _span(byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, request) for key, request in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self._in_thread(self.files.read, key, slice(0, 1)) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._in_thread(self.files.names, prefix.strip("/")):
            yield name

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("Chunks are listed with Files.walk, which streams.")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()
