"""Reads the results of collections in format 2, in which a unit's values are packed into a few files.

A piece is a box of one array of one member, as little-endian bytes in C order, perhaps compressed. A pack is pieces one
after another. The unit's index tells where each lies, and gives each member its form. A large member has several parts,
each in a unit of its own.
"""

import json
import math
from collections import defaultdict
from functools import lru_cache
from typing import Any

import numcodecs
import numpy as np
import xxhash

from frft_dask.common.boxes import Box, overlap, relative_to, sizes_of
from frft_dask.common.dtypes import Array, DType
from frft_dask.storage.files import Files
from frft_dask.storage.members.records import MemberRecord
from frft_dask.storage.members.roster import Member
from frft_dask.storage.results.ledger import ItemCounts

_CODECS = {"zstd": numcodecs.Zstd(), "gzip": numcodecs.GZip(), "blosc": numcodecs.Blosc(), "lz4": numcodecs.Blosc()}


def records_of(parts: list[list[Any]]) -> list[MemberRecord]:
    """Return one record for each key, from what the units say of its parts. The latest of each part counts."""
    by_key, latest = defaultdict[str, dict[int, Any]](dict), {}
    for key, path, unit, part, count, layout, spoiled, reason in sorted(parts, key=lambda part: part[2]):
        by_key[key][part] = (count, layout), unit, spoiled, reason
        latest[key] = (count, layout), path, unit
    records = []
    for key, (cutting, path, unit) in latest.items():
        units, spoiled, reasons = zip(*(rest for own, *rest in by_key[key].values() if own == cutting), strict=True)
        reason, member = next(filter(None, reasons), None), Member(path, 0, "unknown", key=key)
        is_done = len(units) == cutting[0] and not reason
        records.append(MemberRecord(member, unit, is_done, reason, ItemCounts(sum(spoiled)), packs=units))
    return records


class PackReader:
    """Damage raises a ValueError, as it does in Zarr. Threads may share it."""

    def __init__(self, files: Files) -> None:
        self._files, self._index = files, lru_cache(32)(self._read_index)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackReader, (self._files,)

    def _read_index(self, unit: int) -> dict[str, Any]:
        content = self._files.read(key := f"packs/{unit // 1000}/{unit}.json") or b""
        head, _, text = content.removesuffix(b"}").partition(b' "index": ')
        if xxhash.xxh3_64_hexdigest(text).encode() not in head:
            raise ValueError(f"{key} is missing or altered")
        return json.loads(text)

    def form(self, record: MemberRecord) -> dict[str, Any]:
        index = self._index(record.unit)
        return index["forms"][index["members"][record.member.key]["form"]]

    def read(self, record: MemberRecord, name: str, dtype: DType, box: Box) -> Array:
        """Return a box of one of the member's arrays."""
        values, filled = np.empty(sizes_of(box), dtype), 0
        for unit in record.packs:
            pieces = self._index(unit)["members"][record.member.key]["pieces"]
            for array, corner, shape, pack, offset, size, codec, digest in pieces:
                own = tuple(slice(at, at + length) for at, length in zip(corner, shape, strict=True))
                if array != name or min(sizes_of(both := overlap(box, own)), default=1) <= 0:
                    continue
                key = f"packs/{unit // 1000}/{unit}-{pack}.pack"
                if (
                    xxhash.xxh3_64_hexdigest(content := self._files.read(key, slice(offset, offset + size)) or b"")
                    != digest
                ):
                    raise ValueError(f"{key} is missing or altered")
                piece = np.frombuffer(
                    content if codec == "none" else _CODECS[codec].decode(content), dtype.newbyteorder("<")
                )
                values[relative_to(both, box)] = piece.reshape(shape)[relative_to(both, own)]
                filled += math.prod(sizes_of(both))
        if filled != values.size:
            raise ValueError("a part of it is missing")
        return values
