"""Read the results of collections in format 2, in which a unit's values are packed into a few files.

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
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.members.records import MemberRecord
from frft_dask.storage.results.ledger import ItemCounts

_CODECS = {"zstd": numcodecs.Zstd(), "gzip": numcodecs.GZip(), "blosc": numcodecs.Blosc(), "lz4": numcodecs.Blosc()}


def records_of(parts: list[list[Any]]) -> list[MemberRecord]:
    """Return one record for each key, from what the units say of its parts. The latest of each part counts."""
    by_key: defaultdict[str, dict[int, Any]] = defaultdict(dict)
    latest = {}
    in_order_of_units = sorted(parts, key=lambda part: part[2])
    for key, path, unit, part, count, layout, spoiled, reason in in_order_of_units:
        division = (count, layout)  # How the member was cut into parts. Only the parts of the latest division count.
        by_key[key][part] = division, unit, spoiled, reason
        latest[key] = division, path, unit
    records = []
    for key, (division, path, unit) in latest.items():
        current_parts = [facts for its_division, *facts in by_key[key].values() if its_division == division]
        units, spoiled, reasons = zip(*current_parts, strict=True)
        first_reason = next((reason for reason in reasons if reason), None)
        member = Member(path, 0, "unknown", key=key)
        count, _ = division
        is_done = len(units) == count and not first_reason
        records.append(MemberRecord(member, unit, is_done, first_reason, ItemCounts(sum(spoiled)), packs=units))
    return records


class PackReader:
    """A pack reader gives members' forms and arrays. Damage raises a ValueError, as in Zarr. Threads may share it."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._index = lru_cache(32)(self._read_index)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackReader, (self._files,)

    def _read_index(self, unit: int) -> dict[str, Any]:
        key = f"packs/{unit // 1000}/{unit}.json"
        content = self._files.read(key) or b""
        head, _, text = content.removesuffix(b"}").partition(b' "index": ')
        if xxhash.xxh3_64_hexdigest(text).encode() not in head:
            raise ValueError(f"{key} is missing or altered")
        return json.loads(text)

    def form(self, record: MemberRecord) -> dict[str, Any]:
        """Return the member's form, which describes its arrays, from its unit's index."""
        index = self._index(record.unit)
        return index["forms"][index["members"][record.member.key]["form"]]

    def read(self, record: MemberRecord, name: str, dtype: DType, box: Box) -> Array:
        """Return a box of one of the member's arrays."""
        values = np.empty(sizes_of(box), dtype)
        filled = 0
        for unit in record.packs:
            pieces = self._index(unit)["members"][record.member.key]["pieces"]
            for array, corner, shape, pack, offset, size, codec, digest in pieces:
                if array != name:
                    continue
                piece_box = tuple(slice(start, start + length) for start, length in zip(corner, shape, strict=True))
                shared = overlap(box, piece_box)
                if min(sizes_of(shared), default=1) <= 0:
                    continue
                key = f"packs/{unit // 1000}/{unit}-{pack}.pack"
                content = self._files.read(key, slice(offset, offset + size)) or b""
                if xxhash.xxh3_64_hexdigest(content) != digest:
                    raise ValueError(f"{key} is missing or altered")
                piece = np.frombuffer(
                    content if codec == "none" else _CODECS[codec].decode(content), dtype.newbyteorder("<")
                )
                values[relative_to(shared, box)] = piece.reshape(shape)[relative_to(shared, piece_box)]
                filled += math.prod(sizes_of(shared))
        if filled != values.size:
            raise ValueError("a part of it is missing")
        return values
