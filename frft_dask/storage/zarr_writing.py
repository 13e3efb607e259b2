"""Describe the Zarr arrays and groups that we write, and encode their chunks in memory."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, ZstdCodec
from zarr.storage import MemoryStore, StorePath

from frft_dask.common.boxes import Box, Shape, ceil_div, grow, relative_to, split, whole_of
from frft_dask.common.dtypes import Array, DType
from frft_dask.storage.files import Content

CODECS: dict[str, Any] = {
    "none": None,
    "zstd": ZstdCodec(level=1),
    "gzip": GzipCodec(level=4),
    "blosc": BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
    "lz4": BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
}
# A batch has up to this many bytes, unless one file is larger. An object store uploads a batch's files in parallel.
ENCODED_AT_ONCE = 16 << 20


def _fill_value(dtype: DType, integer_fill: int) -> Any:
    return {"f": np.nan, "c": complex(np.nan, np.nan), "i": integer_fill}.get(dtype.kind)


@lru_cache(maxsize=256)
def _template(dtype: DType, codec: str, fill: int, inner_chunks: Shape | None) -> dict[str, Any]:
    """Return Zarr's own metadata for such an array. It is cached, since a millisecond is too much for a small file."""
    buffers: dict[str, Any] = {}
    shape = inner_chunks or (1,)
    compressor = CODECS[codec]
    zarr.create_array(
        MemoryStore(buffers),
        shape=shape,
        dtype=dtype,
        chunks=shape,
        shards=inner_chunks,
        compressors=[compressor, Crc32cCodec()] if compressor else [Crc32cCodec()],
        fill_value=_fill_value(dtype, fill),
    )
    return json.loads(buffers["zarr.json"].to_bytes())


@dataclass(frozen=True)
class StoredArray:
    """A stored array describes an array of a Zarr group, without its values. `name` is its path in that group."""

    name: str
    shape: tuple[int, ...]
    dtype: DType
    dims: tuple[str, ...]
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None
    compression: str = "auto"
    attrs: dict[str, Any] = field(default_factory=dict)
    fill: int = 0  # For integers; floats are filled with NaN.

    @property
    def codec(self) -> str:
        """Return the name of its compression.

        By default floats get none: they barely shrink, and compressing them would take most of a run's time.
        """
        if self.compression != "auto":
            return self.compression
        return "none" if self.dtype.kind in "fc" else "zstd"

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """Return the content of its zarr.json."""
        grid = {"name": "regular", "configuration": {"chunk_shape": list(map(int, self.shards or self.chunks))}}
        specific = {"shape": list(map(int, self.shape)), "chunk_grid": grid, "attributes": self.attrs}
        names = {"dimension_names": list(self.dims)}
        inner_chunks = self.chunks if self.shards else None
        return _template(self.dtype, self.codec, self.fill, inner_chunks) | specific | names

    def description(self) -> dict[str, Content]:
        """Return its encoded zarr.json, as a mapping from that file's key to its content."""
        return {f"{self.name}/zarr.json": json.dumps(self.metadata).encode()}


@dataclass(frozen=True)
class Constant:
    """A constant is an array whose values are known before any unit is computed, such as a coordinate.

    `values` is anything that can be sliced.
    """

    stored: StoredArray
    values: Any

    def chunks(self) -> Iterator[dict[str, Content]]:
        """Yield its files, a chunk at a time."""
        for region in split(whole_of(self.stored.shape), self.stored.chunks):
            yield encode(self.stored, region, np.asarray(self.values[region or ...]).astype(self.stored.dtype))


def group_metadata(attrs: dict[str, Any], members: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the content of a group's zarr.json, with the metadata of its `members` as consolidated copies."""
    metadata = {"attributes": attrs, "zarr_format": 3, "node_type": "group"}
    if members is not None:
        in_order = dict(sorted(members.items(), key=lambda pair: (pair[0].count("/"), pair[0])))  # Zarr relies on it.
        metadata["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": in_order}
    return metadata


def metadata_files(
    arrays: Iterable[StoredArray], attrs: dict[str, Any], consolidated: bool = True
) -> dict[str, Content]:
    """Return every zarr.json of a group that holds these arrays, directly or in groups. Its own comes last."""
    files: dict[str, Content] = {}
    members: dict[str, Any] = {}
    subgroups: dict[str, dict[str, Any]] = {}
    for array in arrays:
        files |= array.description()
        group, _, name = array.name.rpartition("/")
        if group:
            members.setdefault(group, group_metadata({}, {}))
            subgroups.setdefault(group, {})[name] = array.metadata
        members[array.name] = array.metadata
    for group, group_members in subgroups.items():
        files[f"{group}/zarr.json"] = json.dumps(group_metadata({}, group_members)).encode()
    return files | {"zarr.json": json.dumps(group_metadata(attrs, members if consolidated else None)).encode()}


def _plain_chunks(array: StoredArray, region: Box, values: Array) -> dict[str, Content]:
    """Encode chunks without Zarr, which would copy the samples twice, and on one thread.

    A chunk is its samples, perhaps compressed with zstd, and then a checksum.
    """
    files: dict[str, Content] = {}
    shape = array.chunks
    fill = _fill_value(array.dtype, array.fill) or 0
    for position in np.ndindex(*map(ceil_div, values.shape, shape)):
        chunk = values[tuple(slice(j * step, (j + 1) * step) for j, step in zip(position, shape, strict=True))]
        if chunk.shape != shape:
            part = chunk
            chunk = np.full(shape, fill, values.dtype)
            chunk[tuple(map(slice, part.shape))] = part
        raw = np.ascontiguousarray(chunk).reshape(-1).view(np.uint8)
        if array.codec == "zstd":
            raw = np.frombuffer(numcodecs.Zstd(CODECS["zstd"].level).encode(raw), np.uint8)
        index = (str(span.start // step + j) for span, step, j in zip(region, shape, position, strict=True))
        files["/".join((array.name, "c", *index))] = (raw.data, google_crc32c.value(raw).to_bytes(4, "little"))
    return files


def encode(array: StoredArray, region: Box, values: Array) -> dict[str, Content]:
    """Return the files that hold `values`, which must cover whole chunks or shards.

    They are made in memory, so a damaged file that they replace is never read, and every chunk is
    written, without a comparison with the fill value.
    """
    for part, step, size, length in zip(region, array.shards or array.chunks, array.shape, values.shape, strict=True):
        aligned = part.start % step == 0 and (part.stop % step == 0 or part.stop == size)
        # Zarr itself would drop, broadcast or race silently.
        if not aligned or part.stop > size or part.stop - part.start != length or values.dtype != array.dtype:
            raise AssertionError(f"{values.dtype}{values.shape} at {region} are not whole chunks of {array.name}")
    if array.codec in ("none", "zstd") and not array.shards and values.dtype.kind in "biufc" and np.little_endian:
        return _plain_chunks(array, region, values)
    buffers: dict[str, Any] = {}
    path = StorePath(MemoryStore(buffers), array.name)
    metadata: Any = array.metadata
    zarr.Array(zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True}))[region or ...] = values
    return {key: memoryview(buffer.as_numpy_array()).cast("B") for key, buffer in buffers.items()}


def encode_in_batches(array: StoredArray, region: Box, values: Array) -> Iterator[dict[str, Content]]:
    """Yield what `encode` returns in parts, so that a large image is never held twice."""
    if values.nbytes <= ENCODED_AT_ONCE:
        yield encode(array, region, values)
        return
    for box in split(region, grow(array.shards or array.chunks, values.shape, ENCODED_AT_ONCE // values.itemsize)):
        yield encode(array, box, values[relative_to(box, region)])
