"""An input array: its description, which travels in tasks, and the reading of its blocks."""

import base64
import itertools
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.buffer.cpu import NDBuffer
from zarr.storage import WrapperStore

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.errors import InputError, RunError
from frft_dask.storage.locations import join
from frft_dask.storage.retry import is_storage_error
from frft_dask.storage.sources.discovery import dimension_names
from frft_dask.storage.zarr_reading import Node, open_store

# Zarr decodes this many chunks at once. Larger chunks than this are asked for one by one.
_AT_ONCE = 10
_LARGE_CHUNK = 4 << 20


class UnreadableError(RunError):
    """Part of an array that was there at the start is gone or damaged."""


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values, by the CF conventions."""

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()

    @classmethod
    def of(cls, array: Node) -> "Packing":
        attrs = array.attrs
        marks = [attrs.get("_FillValue"), *np.ravel(attrs.get("missing_value", [])).tolist()]
        # xarray keeps _FillValue as the array's own fill value. Zarr's default of 0 marks nothing.
        if "_ARRAY_DIMENSIONS" in attrs and (array.fill_value or "scale_factor" in attrs):
            marks.append(array.fill_value)
        missing = sorted({value for value in map(_fill_number, marks) if math.isfinite(value)})
        return cls(float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0)), tuple(missing))

    def dtype(self, stored: DType) -> DType:
        if self == Packing():
            return stored.newbyteorder("=")
        # Single precision would round small steps away beside a large offset.
        return float_dtype(np.promote_types(stored, "f8") if abs(self.offset) > abs(self.scale) * 2**17 else stored)

    def unpack(self, stored: Array) -> Array:
        values = stored.astype(self.dtype(stored.dtype), copy=False)
        with np.errstate(over="ignore"):
            for mark in self.missing:
                values[stored == mark] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        return values


def _fill_number(value: Any) -> float:
    try:
        return float(value.real if isinstance(value, np.generic) else value)
    except (TypeError, ValueError):
        pass
    try:
        # In Zarr v3, xarray writes a float's bytes in base64.
        return float(struct.unpack("<d", base64.standard_b64decode(value))[0])
    except (TypeError, ValueError, struct.error):
        return math.nan


class _Watched(WrapperStore[Any]):
    """Notes the keys that are asked for and absent, which Zarr would read as fill values without a word."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self.absent: list[str] = []

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if (found := await self._store.get(key, prototype, byte_range)) is None:
            self.absent.append(key)
        return found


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
    packing: Packing = Packing()
    units: str | None = None
    complete: bool = True  # Whether every chunk is known to be stored.

    @classmethod
    def of(cls, array: Node, location: str, path: str) -> "Source":
        dtype = np.dtype(array.dtype)
        complex_dtype(dtype)
        if not array.shape or 0 in array.shape:
            raise InputError(f"The array is empty: its shape is {array.shape}. Give one that holds samples.")
        units = array.attrs.get("units")
        layout = (array.chunks, array.shards or array.chunks, dimension_names(array), array.metadata.zarr_format)
        return cls(location, path, array.shape, dtype, *layout, Packing.of(array), str(units) if units else None)

    @property
    def url(self) -> str:
        return join(self.location, self.path)

    @property
    def dtype(self) -> DType:
        return self.packing.dtype(self.stored_dtype)

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.stored_dtype.itemsize

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        """What Zarr holds while it reads a block of that shape: chunks as stored, decoded, and copied."""
        spans = zip(self.shape, block, self.chunks, strict=True)
        count = math.prod(-(-min(size, length + chunk - 1) // chunk) for size, length, chunk in spans)
        return self.chunk_bytes * (4 if self.chunk_bytes > _LARGE_CHUNK else 1 + 2 * min(_AT_ONCE, count))

    def _open(self) -> tuple[Node, _Watched]:
        store, root = open_store(self.location)
        watched = _Watched(store)
        path = "/".join(filter(None, (root, self.path)))
        return zarr.open_array(watched, path=path, mode="r", zarr_format=self.zarr_format), watched

    def reader(self) -> Callable[[Box], Array]:
        """A function from a region to its values."""
        try:
            array, watched = self._open()
        except (InputError, FileNotFoundError):
            raise UnreadableError(
                f"The input {self.url} cannot be seen from here. Every worker needs it at that same path or URL."
            ) from None
        if (array.shape, array.dtype) != (self.shape, self.stored_dtype):
            raise UnreadableError(f"The shape or type of the input {self.url} changed during the run.")

        def read(region: Box) -> Array:
            watched.absent.clear()
            try:
                stored = self._read(array, region)
            except Exception as error:
                if is_storage_error(error) or isinstance(error, MemoryError):
                    raise
                where = ", ".join(f"{each.start}:{each.stop}" for each in region)
                raise UnreadableError(f"{self.url} is damaged within [{where}]: {error}. Restore it.") from None
            if watched.absent:
                if self.complete:
                    raise UnreadableError(f"The chunk {watched.absent[0]} of {self.location} is gone. Restore it.")
                self._open()  # A store that has vanished would read as fill values too.
            return self.packing.unpack(stored)

        return read

    def _read(self, array: Node, region: Box) -> Array:
        if self.chunk_bytes <= _LARGE_CHUNK:
            return np.asarray(array[region])
        block = np.empty([each.stop - each.start for each in region], self.stored_dtype)
        cuts = [
            itertools.pairwise([each.start, *range(each.start // chunk * chunk + chunk, each.stop, chunk), each.stop])
            for each, chunk in zip(region, self.chunks, strict=True)
        ]
        for part in itertools.product(*cuts):
            within = tuple(slice(a - each.start, b - each.start) for (a, b), each in zip(part, region, strict=True))
            array.get_basic_selection(tuple(slice(a, b) for a, b in part), out=NDBuffer.from_numpy_array(block[within]))
        return block
