"""An input array: its description, which travels in tasks, and the reading of its blocks."""

import gzip
import itertools
import math
import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import NDBuffer
from zarr.storage import StorePath

from frft_dask.common.boxes import Box, ceil_div
from frft_dask.common.dtypes import Array, DType, complex_dtype
from frft_dask.common.errors import InputError, MissingLibraryError, RunError
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.files import StoreError
from frft_dask.storage.locations import join
from frft_dask.storage.sources.discovery import dimension_names
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.zarr_reading import Node, files_of_store
from frft_dask.storage.zarr_store import FileStore

# Zarr decodes this many chunks at once. Larger chunks than this are asked for one by one.
_AT_ONCE = 10
_LARGE_CHUNK = 4 << 20
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")

Reader = Callable[[Box], Array]


class UnreadableError(RunError):
    """Part of an array that was there at the start is gone or damaged."""

    def __init__(self, message: str, location: str = "", path: str = "") -> None:
        super().__init__(message)
        self.location, self.path = location, path  # Of its store, and of the array within that.


def check_pair(real: Any, imaginary: Any, *units: str | None) -> None:
    """Refuse two arrays that cannot be the I and the Q of one."""
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        kinds = f"{real.dtype} {real.shape} and {imaginary.dtype} {imaginary.shape}"
        raise InputError(f"iq names two real arrays of one shape, and these are {kinds}. Name two others.")
    if len(set(filter(None, units))) > 1:
        raise InputError(f"Its I and Q are in {' and '.join(map(str, units))}. Save both in one unit.")


def joined_parts(real: Array, imaginary: Array, dtype: DType) -> Array:
    values = np.empty(np.shape(real), dtype)
    values.real, values.imag = real, imaginary
    return values


@dataclass(frozen=True)
class Source:
    location: str
    path: str
    shape: tuple[int, ...]
    stored_dtype: DType
    chunks: tuple[int, ...]
    files: tuple[int, ...]  # The shape that one file holds: a shard's, else a chunk's.
    dims: tuple[str | None, ...]
    zarr_format: Any = 3
    packing: Packing = field(default_factory=Packing)
    units: str | None = None
    complete: bool = True  # Whether every chunk is known to be stored.
    present: bytes = b""  # Otherwise a bit for each that is, by `file_number`, compressed with zlib.
    access: Access = field(default_factory=Access)
    imaginary: "Source | None" = None  # With this, the other fields are those of the real part.

    @classmethod
    def of(cls, array: Node, location: str, path: str, packing: Packing) -> "Source":
        dtype = np.dtype(array.dtype)
        complex_dtype(dtype)
        if not array.shape or 0 in array.shape:
            raise InputError(f"The array is empty: its shape is {array.shape}. Give one that holds samples.")
        units = str(array.attrs.get("units") or "") or None
        layout = (array.chunks, array.shards or array.chunks, dimension_names(array), array.metadata.zarr_format)
        return cls(location, path, array.shape, dtype, *layout, packing, units, access=access_to(location))

    @property
    def url(self) -> str:
        return join(self.location, self.path)

    @property
    def dtype(self) -> DType:
        own = self.packing.dtype(self.stored_dtype)
        return complex_dtype(np.result_type(own, self.imaginary.dtype)) if self.imaginary else own

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.stored_dtype.itemsize

    @cached_property
    def file_counts(self) -> tuple[int, ...]:
        return tuple(map(ceil_div, self.shape, self.files))

    def file_number(self, key: str) -> int | None:
        """For a key within the array; None unless it is that of a chunk or shard."""
        index = match[1].replace(".", "/").split("/") if (match := _CHUNK_KEY.fullmatch(key)) else []
        if len(index) != len(self.file_counts):
            return None
        number = 0
        for at, count in zip(map(int, index), self.file_counts, strict=True):
            if at >= count:
                return None
            number = number * count + at
        return number

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        """What Zarr holds while it reads a block of that shape: chunks as stored, decoded, and copied."""
        spans = zip(self.shape, block, self.chunks, strict=True)
        count = math.prod(-(-min(size, length + chunk - 1) // chunk) for size, length, chunk in spans)
        own = self.chunk_bytes * (4 if self.chunk_bytes > _LARGE_CHUNK else 1 + 2 * min(_AT_ONCE, count))
        if self.imaginary:
            return max(own, self.imaginary.buffer_bytes(block)) + math.prod(block) * self.dtype.itemsize
        return own

    @property
    def whole(self) -> "Source":
        """The array of which this is a part, or itself."""
        return self

    def with_whole(self, whole: "Source") -> "Source":
        return whole

    def part_of(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Its shape, where the whole has that one."""
        return tuple(shape)

    def reader(self) -> Reader:
        """Open it anew, or raise where this process cannot read it."""
        if self.imaginary is None:
            return RegionReader(self)
        real, imaginary = RegionReader(self), self.imaginary.reader()
        return lambda region: joined_parts(real(region), imaginary(region), self.dtype)

    @cached_property
    def _reader(self) -> Reader:
        return self.reader()

    def reading(self) -> AbstractContextManager[Reader]:
        """Give a reader for one unit. A store is opened once in each process, and a file for each unit."""
        return nullcontext(self._reader)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reader"}


@dataclass(frozen=True)
class HeldArray(Source):
    """One that is in memory."""

    values: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def holding(cls, values: Array) -> "HeldArray":
        each = (1,) * values.ndim
        return cls("", "", values.shape, values.dtype, each, each, (None,) * values.ndim, values=values)

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return 0

    def reader(self) -> Reader:
        return self.values.__getitem__


class RegionReader:
    """A function from a region to its values, which threads may share."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._files, self._metadata = self._open()
        self._present = source.present and zlib.decompress(source.present)

    @property
    def shape_now(self) -> tuple[int, ...]:
        return tuple(self._metadata.shape)

    def _fault(self, message: str) -> UnreadableError:
        return UnreadableError(message, self.source.location, self.source.path)

    def _open(self) -> tuple[Any, Any]:
        source = self.source
        try:
            files = files_of_store(source.location, source.access)
            array = zarr.open_array(FileStore(files), path=source.path, mode="r", zarr_format=source.zarr_format)
        except (InputError, FileNotFoundError) as error:
            unseen = f"The input {source.url} cannot be seen from here. Every worker needs it at that same path or URL."
            raise self._fault(str(error) if isinstance(error, MissingLibraryError) else unseen) from None
        except (ValueError, TypeError, KeyError) as error:
            raise self._fault(f"The metadata of {source.url} is damaged: {error}. Restore it.") from None
        is_alike = (array.dtype, array.chunks) == (source.stored_dtype, source.chunks)
        if not is_alike or np.any(np.less(array.shape, source.shape)):  # It may grow.
            raise self._fault(f"The shape, type or chunks of the input {source.url} changed during the run.")
        return files, array.metadata

    def _was_stored(self, key: str) -> bool:
        number = self.source.file_number(key.removeprefix(self.source.path).lstrip("/"))
        if self.source.complete or number is None or not self._present:
            return self.source.complete
        return bool(self._present[number // 8] >> number % 8 & 1)

    def __call__(self, region: Box) -> Array:
        source, store = self.source, FileStore(self._files)
        try:
            stored = self._read(zarr.Array(zarr.AsyncArray(self._metadata, StorePath(store, source.path))), region)
        except Exception as error:
            while isinstance(error, ExceptionGroup):  # Newer Zarr gathers the errors of a shard's parts.
                error = error.exceptions[0]
            if isinstance(error, PermissionError) and not isinstance(error, StoreError):
                cure = "Restore the access to it, or what has been archived, and run again"
                raise UnreadableError(f"{source.url} may not be read: {error}. {cure}.") from None
            if isinstance(error, OSError | MemoryError) and not isinstance(error, gzip.BadGzipFile):
                raise error from None
            where = ", ".join(f"{each.start}:{each.stop}" for each in region)
            raise self._fault(f"{source.url} is damaged within [{where}]: {error}. Restore it.") from None
        if store.absent:
            self._open()  # A store that has vanished would read as fill values too.
            if gone := next(filter(self._was_stored, store.absent), None):
                raise self._fault(f"The chunk {gone} of {source.location} is gone. Restore it.")
        return source.packing.unpack(stored)

    def _read(self, array: Node, region: Box) -> Array:
        if self.source.chunk_bytes <= _LARGE_CHUNK:
            return np.asarray(array[region])
        block = np.empty([each.stop - each.start for each in region], self.source.stored_dtype)
        cuts = [
            itertools.pairwise([each.start, *range(each.start // chunk * chunk + chunk, each.stop, chunk), each.stop])
            for each, chunk in zip(region, self.source.chunks, strict=True)
        ]
        for part in itertools.product(*cuts):
            within = tuple(slice(a - each.start, b - each.start) for (a, b), each in zip(part, region, strict=True))
            array.get_basic_selection(tuple(slice(a, b) for a, b in part), out=NDBuffer.from_numpy_array(block[within]))
        return block
