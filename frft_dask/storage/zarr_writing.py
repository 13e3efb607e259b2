"""The arrays that we write: how they are stored, and the encoding of whole chunks."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ZstdCodec
from zarr.storage import MemoryStore, StorePath

from frft_dask.common.boxes import Box, ceil_div, grow, relative_to, split
from frft_dask.common.dtypes import Array, DType
from frft_dask.storage.files import Content

CODECS: dict[str, Any] = {
    "none": None,
    "zstd": ZstdCodec(level=1),
    "gzip": GzipCodec(level=4),
    "blosc": BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
    "lz4": BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
}
# In bytes, unless one file is larger. An object store takes the files of one such batch side by side.
ENCODED_AT_ONCE = 16 << 20


@dataclass(frozen=True)
class StoredArray:
    name: str
    shape: tuple[int, ...]
    dtype: DType
    dims: tuple[str, ...]
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None
    compression: str = "auto"
    attrs: dict[str, Any] = field(default_factory=dict)
    fill: int = 0  # For integers; floats are filled with NaN.

    def create(self, store: Any) -> Any:
        kind = self.dtype.kind
        # Measured floats barely compress, and a codec would cost most of a run's time.
        codec = CODECS[("none" if kind in "fc" else "zstd") if self.compression == "auto" else self.compression]
        fills = {"f": np.nan, "c": complex(np.nan, np.nan), "i": self.fill}
        return zarr.create_array(
            store,
            name=self.name,
            shape=self.shape,
            dtype=self.dtype,
            chunks=self.chunks,
            shards=self.shards,
            compressors=[*filter(None, [codec]), Crc32cCodec()],
            fill_value=fills.get(kind),
            dimension_names=self.dims,
            attributes=self.attrs,
        )

    def description(self) -> bytes:
        """Its zarr.json."""
        buffers: dict[str, Any] = {}
        self.create(MemoryStore(buffers))
        return buffers[f"{self.name}/zarr.json"].to_bytes()


def metadata_from(description: bytes) -> Any:
    return zarr.AsyncArray(json.loads(description), StorePath(MemoryStore())).metadata


def contents(buffers: dict[str, Any]) -> dict[str, Content]:
    """Empty the dictionary behind a MemoryStore, and give its files."""
    return {key: memoryview(buffers.pop(key).as_numpy_array()).cast("B") for key in list(buffers)}


def _is_plain(codecs: tuple[Any, ...]) -> bool:
    first, *rest = codecs
    is_native = first in (BytesCodec(endian="little"), BytesCodec(endian=None)) and np.little_endian
    return is_native and rest in ([Crc32cCodec()], [CODECS["zstd"], Crc32cCodec()])


def _plain_chunks(name: str, metadata: Any, region: Box, values: Array, grid: tuple[int, ...]) -> dict[str, Content]:
    """A chunk is its samples, perhaps through zstd, and a checksum. Zarr would copy them twice, and on one thread."""
    found: dict[str, Content] = {}
    for at in np.ndindex(*map(ceil_div, values.shape, grid)):
        chunk = values[tuple(slice(j * step, (j + 1) * step) for j, step in zip(at, grid, strict=True))]
        if chunk.shape != grid:
            chunk, part = np.full(grid, metadata.fill_value, values.dtype), chunk
            chunk[tuple(map(slice, part.shape))] = part
        raw = np.ascontiguousarray(chunk).reshape(-1).view(np.uint8)
        if CODECS["zstd"] in metadata.codecs:
            raw = np.frombuffer(numcodecs.Zstd(CODECS["zstd"].level).encode(raw), np.uint8)
        index = tuple(span.start // step + j for span, step, j in zip(region, grid, at, strict=True))
        found[f"{name}/{metadata.encode_chunk_key(index)}"] = (raw.data, google_crc32c.value(raw).to_bytes(4, "little"))
    return found


def encode(name: str, metadata: Any, region: Box, values: Array) -> dict[str, Content]:
    """The files that hold `values`, which must cover whole chunks or shards.

    They are made in memory, so a damaged file that they replace is never read, and every chunk is
    written, without a comparison with the fill value.
    """
    buffers: dict[str, Any] = {}
    path = StorePath(MemoryStore(buffers), name)
    array = zarr.Array(zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True}))
    grid = array.shards or array.chunks
    for part, step, size, given in zip(region, grid, array.shape, values.shape, strict=True):
        aligned = part.start % step == 0 and (part.stop % step == 0 or part.stop == size)
        # Zarr itself would drop, broadcast or race without a word.
        if not aligned or part.stop > size or part.stop - part.start != given or values.dtype != array.dtype:
            raise AssertionError(f"{values.dtype}{values.shape} at {region} are not whole chunks of {name}")
    if _is_plain(metadata.codecs) and region and values.dtype.kind in "biufc":
        return _plain_chunks(name, metadata, region, values, grid)
    array[region or ...] = values
    return contents(buffers)


def encode_in_batches(name: str, metadata: Any, region: Box, values: Array) -> Iterator[dict[str, Content]]:
    """As `encode`, so that a large image is never held twice."""
    if values.nbytes <= ENCODED_AT_ONCE:
        yield encode(name, metadata, region, values)
        return
    for box in split(
        region, grow(metadata.shards or metadata.chunks, values.shape, ENCODED_AT_ONCE // values.itemsize)
    ):
        yield encode(name, metadata, box, values[relative_to(box, region)])
