"""A unit's values, packed into a few files however many members it has, and read back as arrays.

A piece is a box of one array of one member, as bytes in C order. A pack is pieces one after another. The unit's index
tells where each lies, and gives each member its form: the shapes, types, dimensions and attributes of its arrays.
"""

import json
import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numcodecs
import numpy as np
import xxhash

from frft_dask.common.boxes import Box, grow, overlap, relative_to, sizes_of, split
from frft_dask.common.dtypes import Array
from frft_dask.storage.collected.inventory import PartRecord
from frft_dask.storage.files import Content, Files
from frft_dask.storage.plain_nodes import PlainArray

PACKS = "packs"
_PACK_FILE = re.compile(r"\d+/(\d+)[-.]")
_PIECE_BYTES, _PACK_BYTES = 4 << 20, 16 << 20
_PACKS_IN_THE_MEMORY = 16  # So small a share fits in what the planner leaves to the allocator.
# Pieces that are not bulky have packs of their own, which a table reads whole.
_BULK, _SUMMARY = "bulk", "summary"
_CODECS = {
    "zstd": numcodecs.Zstd(1),
    "gzip": numcodecs.GZip(4),
    "blosc": numcodecs.Blosc("zstd", 1),
    "lz4": numcodecs.Blosc("lz4", 5),
}

Form = dict[str, Any]


class Piece(NamedTuple):
    array: str
    corner: Sequence[int]
    shape: Sequence[int]
    pack: str  # Its name, after the unit's number.
    offset: int
    size: int
    codec: str
    xxh3: str

    @property
    def box(self) -> Box:
        return tuple(slice(at, at + size) for at, size in zip(self.corner, self.shape, strict=True))


def pack_bytes(budget: int) -> int:
    """What a writer holds before it writes, in a thread with that memory."""
    return min(_PACK_BYTES, budget // _PACKS_IN_THE_MEMORY)


def _stem(unit: int) -> str:
    return f"{PACKS}/{unit // 1000}/{unit}"


def unit_of(key: str) -> int | None:
    """For a key within the folder of packs."""
    return int(match[1]) if (match := _PACK_FILE.match(key)) else None


class PackWriter:
    """`write` takes files by their keys."""

    def __init__(self, unit: int, compression: str, budget: int, write: Callable[[dict[str, Content]], None]) -> None:
        self._stem, self._compression, self._write = _stem(unit), compression, write
        self._full = pack_bytes(budget)
        self._open: dict[str, list[bytes]] = {_BULK: [], _SUMMARY: []}
        self._sizes, self._closed = dict.fromkeys(self._open, 0), dict.fromkeys(self._open, 0)
        self._forms: dict[int, tuple[int, Form]] = {}
        self._members: dict[str, Any] = {}

    def pieces(self, name: str, region: Box, values: Array, is_bulky: bool) -> list[Piece]:
        if values.nbytes <= _PIECE_BYTES:
            return [self._piece(name, region, values, is_bulky)]
        step = grow((1,) * values.ndim, values.shape, _PIECE_BYTES // values.itemsize)
        return [self._piece(name, box, values[relative_to(box, region)], is_bulky) for box in split(region, step)]

    def _piece(self, name: str, box: Box, values: Array, is_bulky: bool) -> Piece:
        codec, kind = self._compression, _BULK if is_bulky else _SUMMARY
        if codec == "auto":  # Measured floats barely compress, but summaries are mostly NaN.
            codec = "none" if is_bulky and values.dtype.kind in "fc" else "zstd"
        content = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
        content = content if codec == "none" else bytes(_CODECS[codec].encode(content))
        place = (f"{kind}{self._closed[kind]}", self._sizes[kind], len(content))
        self._open[kind].append(content)
        self._sizes[kind] += len(content)
        if self._sizes[kind] >= self._full:
            self._close(kind)
        return Piece(name, [part.start for part in box], values.shape, *place, codec, xxhash.xxh3_64_hexdigest(content))

    def _close(self, kind: str) -> None:
        if self._open[kind]:
            self._write({f"{self._stem}-{kind}{self._closed[kind]}.pack": tuple(self._open[kind])})
            self._open[kind], self._sizes[kind], self._closed[kind] = [], 0, self._closed[kind] + 1

    def add(self, key: str, form: Form, pieces: list[Piece]) -> None:
        """Members that are alike share one `form`, which is then stored once."""
        number, _ = self._forms.setdefault(id(form), (len(self._forms), form))
        self._members[key] = {"form": number, "pieces": pieces}

    def close(self) -> None:
        for kind in self._open:
            self._close(kind)
        index = {
            "forms": [form for _, form in self._forms.values()],
            "columns": Piece._fields,
            "members": self._members,
        }
        text = json.dumps(index).encode()
        self._write(
            {f"{self._stem}.json": b'{"xxh3": "%s", "index": %s}' % (xxhash.xxh3_64_hexdigest(text).encode(), text)}
        )


class PackReader:
    """Damage raises a ValueError, as it does in Zarr. Threads may share it."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._index, self._whole = lru_cache(32)(self._read_index), lru_cache(4)(files.read)
        self._values = lru_cache(4)(self._read_piece)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackReader, (self._files,)

    def _read_index(self, unit: int) -> dict[str, Any]:
        head, _, text = (
            (self._files.read(key := f"{_stem(unit)}.json") or b"").removesuffix(b"}").partition(b' "index": ')
        )
        if xxhash.xxh3_64_hexdigest(text).encode() not in head:
            raise ValueError(f"{key} is missing or altered")
        return json.loads(text)

    def _read_piece(self, unit: int, piece: Piece, dtype: str) -> Array:
        key, span = f"{_stem(unit)}-{piece.pack}.pack", slice(piece.offset, piece.offset + piece.size)
        content = (self._whole(key) or b"")[span] if piece.pack.startswith(_SUMMARY) else self._files.read(key, span)
        if xxhash.xxh3_64_hexdigest(content or b"") != piece.xxh3:
            raise ValueError(f"{key} is missing or altered")
        content = content if piece.codec == "none" else _CODECS[piece.codec].decode(content)
        return np.frombuffer(content or b"", np.dtype(dtype).newbyteorder("<")).reshape(piece.shape)

    def _read(self, pieces: list[tuple[int, Piece]], dtype: str, box: Box) -> Array:
        found, filled = np.empty(sizes_of(box), dtype), 0
        for unit, piece in pieces:
            both = overlap(box, piece.box)
            if all(part.start < part.stop for part in both):
                found[relative_to(both, box)] = self._values(unit, piece, dtype)[relative_to(both, piece.box)]
                filled += math.prod(sizes_of(both))
        if filled != found.size:
            raise ValueError("a part of it is missing")
        return found

    def form_of(self, part: PartRecord) -> Form:
        index = self._index(part.unit)
        return index["forms"][index["members"][part.key]["form"]]

    def arrays_of(self, parts: Sequence[PartRecord]) -> dict[str, PlainArray]:
        """Of the member whose parts these are."""
        pieces: dict[str, list[tuple[int, Piece]]] = {}
        for part in parts:
            for name, corner, shape, *rest in self._index(part.unit)["members"][part.key]["pieces"]:
                pieces.setdefault(name, []).append((part.unit, Piece(name, tuple(corner), tuple(shape), *rest)))
        return arrays_in(self.form_of(parts[0]), lambda name, dtype: partial(self._read, pieces.get(name, []), dtype))


def _even_steps(origin: float, step: float, box: Box) -> Array:
    return (np.r_[box[0]] - origin) * float(step)


def arrays_in(form: Form, reader: Callable[[str, str], Callable[[Box], Array]]) -> dict[str, PlainArray]:
    """A form holds labels and even coordinates itself. `reader` is given the name and the type of any other."""
    found = {}
    read: Callable[[Box], Array]
    for name, each in form["arrays"].items():
        if "labels" in each:
            labels = np.array(each["labels"], np.dtypes.StringDType())
            dtype, read = labels.dtype, labels.__getitem__
        else:
            dtype = np.dtype(each["dtype"])
            read = partial(_even_steps, *each["steps"]) if "steps" in each else reader(name, each["dtype"])
        shape, dims, chunks = (tuple(each[key]) for key in ("shape", "dims", "chunks"))
        found[name] = PlainArray(name, shape, dtype, dims, read, each["attrs"], chunks)
    return found
