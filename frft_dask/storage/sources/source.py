"""Describe an input array in a form that can travel in tasks, and read its blocks."""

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

from frft_dask.common.boxes import Box, ceil_div, relative_to, sizes_of
from frft_dask.common.dtypes import Array, DType, complex_dtype
from frft_dask.common.errors import InputError, MissingLibraryError, RunError
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.files import StoreError
from frft_dask.storage.locations import join
from frft_dask.storage.sources.discovery import dimension_names
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.zarr_reading import Node, files_of_store
from frft_dask.storage.zarr_store import FileStore

_CHUNKS_AT_ONCE = 10  # Zarr decodes this many at once.
_LARGE_CHUNK = 4 << 20  # Chunks of more bytes than this are asked for one by one.
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")

Reader = Callable[[Box], Array]


class UnreadableError(RunError):
    """Part of an array that was there at the start is gone or damaged."""

    def __init__(self, message: str, location: str = "", path: str = "") -> None:
        super().__init__(message)
        self.location = location  # The location of the store.
        self.path = path  # The path of the array within that store.


def check_pair(real: Any, imaginary: Any, *units: str | None) -> None:
    """Refuse two arrays that cannot be the I and the Q of one."""
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        kinds = f"{real.dtype} {real.shape} and {imaginary.dtype} {imaginary.shape}"
        raise InputError(f"iq names two real arrays of one shape, and these are {kinds}. Name two others.")
    if len(set(filter(None, units))) > 1:
        raise InputError(f"Its I and Q are in {' and '.join(map(str, units))}. Save both in one unit.")


def joined_parts(real: Array, imaginary: Array, dtype: DType) -> Array:
    """Return the complex array with these real and imaginary parts."""
    values = np.empty(np.shape(real), dtype)
    values.real, values.imag = real, imaginary
    return values


@dataclass(frozen=True)
class Source:
    """A source describes an input array in a Zarr store, and opens readers for it. It can be pickled into a task."""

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
    present: bytes = b""  # Otherwise, a bitmap of the stored ones by `file_number`, compressed with zlib.
    access: Access = field(default_factory=Access)
    imaginary: "Source | None" = None  # With this, the other fields are those of the real part.

    @classmethod
    def from_array(cls, array: Node, location: str, path: str, packing: Packing) -> "Source":
        """Describe the open Zarr array at `path` in the store at `location`. Refuse an empty or non-numeric one."""
        dtype = np.dtype(array.dtype)
        complex_dtype(dtype)
        if not array.shape or 0 in array.shape:
            raise InputError(f"The array is empty: its shape is {array.shape}. Give one that holds samples.")
        units = str(array.attrs.get("units") or "") or None
        return cls(
            location,
            path,
            shape=array.shape,
            stored_dtype=dtype,
            chunks=array.chunks,
            files=array.shards or array.chunks,
            dims=dimension_names(array),
            zarr_format=array.metadata.zarr_format,
            packing=packing,
            units=units,
            access=access_to(location),
        )

    @property
    def url(self) -> str:
        """Return the location of the array itself."""
        return join(self.location, self.path)

    @property
    def dtype(self) -> DType:
        """Return the type of the values that a reader gives, which are unpacked and joined with any imaginary part."""
        unpacked = self.packing.dtype(self.stored_dtype)
        return complex_dtype(np.result_type(unpacked, self.imaginary.dtype)) if self.imaginary else unpacked

    @property
    def chunk_bytes(self) -> int:
        """Return the size of one chunk in the stored type, without compression."""
        return math.prod(self.chunks) * self.stored_dtype.itemsize

    @cached_property
    def file_counts(self) -> tuple[int, ...]:
        """Return the number of files, which are shards or chunks, along each axis."""
        return tuple(map(ceil_div, self.shape, self.files))

    def file_number(self, key: str) -> int | None:
        """Return the number, in C order, of the chunk or shard with this key in the array; or None for other keys."""
        match = _CHUNK_KEY.fullmatch(key)
        index = match[1].replace(".", "/").split("/") if match else []
        if len(index) != len(self.file_counts):
            return None
        number = 0
        for position, count in zip(map(int, index), self.file_counts, strict=True):
            if position >= count:
                return None
            number = number * count + position
        return number

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        """Return the bytes that Zarr holds to read a block of that shape: chunks as stored, decoded and copied."""
        spans = zip(self.shape, block, self.chunks, strict=True)
        chunks_touched = math.prod(ceil_div(min(size, length + chunk - 1), chunk) for size, length, chunk in spans)
        chunks_held = 4 if self.chunk_bytes > _LARGE_CHUNK else 1 + 2 * min(_CHUNKS_AT_ONCE, chunks_touched)
        held_bytes = self.chunk_bytes * chunks_held
        if self.imaginary:
            return max(held_bytes, self.imaginary.buffer_bytes(block)) + math.prod(block) * self.dtype.itemsize
        return held_bytes

    @property
    def whole(self) -> "Source":
        """Return the array of which this is a selected part, or this one itself."""
        return self

    def with_whole(self, whole: "Source") -> "Source":
        """Return the same part of another description of the whole array."""
        return whole

    def part_of(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape that this part would have if the whole array had the shape `shape`."""
        return tuple(shape)

    def reader(self) -> Reader:
        """Reopen the array, and return a function from a box to its values. Raise if this process cannot read it."""
        if self.imaginary is None:
            return RegionReader(self)
        real = RegionReader(self)
        imaginary = self.imaginary.reader()
        return lambda region: joined_parts(real(region), imaginary(region), self.dtype)

    @cached_property
    def _reader(self) -> Reader:
        return self.reader()

    def reading(self) -> AbstractContextManager[Reader]:
        """Return a context that gives a reader for one unit.

        A store is opened once in each process, and a file once for each unit.
        """
        return nullcontext(self._reader)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reader"}


@dataclass(frozen=True)
class InMemorySource(Source):
    """This source holds its values in memory."""

    values: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def from_values(cls, values: Array) -> "InMemorySource":
        """Return a source for an array in memory, without copying it."""
        ones = (1,) * values.ndim
        return cls("", "", values.shape, values.dtype, ones, ones, (None,) * values.ndim, values=values)

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return 0

    def reader(self) -> Reader:
        return self.values.__getitem__


class RegionReader:
    """A region reader is called with a box of a source, and returns its values. Threads may share it."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._files, self._metadata = self._open()
        self._present = zlib.decompress(source.present) if source.present else b""

    @property
    def shape_now(self) -> tuple[int, ...]:
        """Return the shape that the array had when this reader opened it, which may be larger than the source's."""
        return tuple(self._metadata.shape)

    def _unreadable(self, message: str) -> UnreadableError:
        return UnreadableError(message, self.source.location, self.source.path)

    def _open(self) -> tuple[Any, Any]:
        source = self.source
        try:
            files = files_of_store(source.location, source.access)
            array = zarr.open_array(FileStore(files), path=source.path, mode="r", zarr_format=source.zarr_format)
        except (InputError, FileNotFoundError) as error:
            unseen = f"The input {source.url} cannot be reached from here. Every worker needs it at that path or URL."
            raise self._unreadable(str(error) if isinstance(error, MissingLibraryError) else unseen) from None
        except (ValueError, TypeError, KeyError) as error:
            raise self._unreadable(f"The metadata of {source.url} is damaged: {error}. Restore it.") from None
        is_alike = (array.dtype, array.chunks) == (source.stored_dtype, source.chunks)
        if not is_alike or np.any(np.less(array.shape, source.shape)):  # It may grow.
            raise self._unreadable(f"The shape, type or chunks of the input {source.url} changed during the run.")
        return files, array.metadata

    def _was_stored(self, key: str) -> bool:
        number = self.source.file_number(key.removeprefix(self.source.path).lstrip("/"))
        if self.source.complete or number is None or not self._present:
            return self.source.complete
        return bool(self._present[number // 8] >> number % 8 & 1)

    def __call__(self, region: Box) -> Array:
        source = self.source
        store = FileStore(self._files)
        try:
            array = zarr.Array(zarr.AsyncArray(self._metadata, StorePath(store, source.path)))
            stored = self._read(array, region)
        except Exception as error:
            while isinstance(error, ExceptionGroup):  # Newer Zarr gathers the errors of a shard's parts.
                error = error.exceptions[0]
            if isinstance(error, PermissionError) and not isinstance(error, StoreError):
                cure = "Check its permissions, restore any archived objects, and run again"
                raise UnreadableError(f"{source.url} may not be read: {error}. {cure}.") from None
            if isinstance(error, OSError | MemoryError) and not isinstance(error, gzip.BadGzipFile):
                raise error from None
            where = ", ".join(f"{span.start}:{span.stop}" for span in region)
            raise self._unreadable(f"{source.url} is damaged within [{where}]: {error}. Restore it.") from None
        if store.absent:
            self._open()  # A store that has vanished would read as fill values too.
            for key in store.absent:
                if self._was_stored(key):
                    raise self._unreadable(f"The chunk {key} of {source.location} is gone. Restore it.")
        return source.packing.unpack(stored)

    def _read(self, array: Node, region: Box) -> Array:
        if self.source.chunk_bytes <= _LARGE_CHUNK:
            return np.asarray(array[region])
        block = np.empty(sizes_of(region), self.source.stored_dtype)
        cuts = []  # For each axis, the region's span, cut at the borders of the chunks.
        for span, chunk in zip(region, self.source.chunks, strict=True):
            first_border = span.start // chunk * chunk + chunk
            borders = [span.start, *range(first_border, span.stop, chunk), span.stop]
            cuts.append([slice(start, stop) for start, stop in itertools.pairwise(borders)])
        for part in itertools.product(*cuts):
            array.get_basic_selection(part, out=NDBuffer.from_numpy_array(block[relative_to(part, region)]))
        return block
