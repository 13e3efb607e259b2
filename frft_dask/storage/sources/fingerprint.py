"""A summary of an input by which a later run can tell that it changed."""

import math
import os
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.files import Listed
from frft_dask.storage.locations import is_local
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_reading import files_of_store, is_zip

# A local input of up to this many bytes is known by its content, so it may be copied or written anew.
HASHED_BYTES = 256 << 20
# Each takes a bit in every worker's memory.
_MOST_MAPPED_FILES = 1 << 28
_WORDS = {
    "shape": "shape",
    "dtype": "type",
    "chunks": "chunk shape",
    "packing": "scale, offset or missing values",
    "stored": "number of stored chunks",
    "location": "location",
}


class InputSurvey(NamedTuple):
    fingerprint: dict[str, Any]
    """`absent` counts the chunks or shards that are not stored; it is None where a store cannot be listed."""
    present: bytes = b""
    """As `Source.present`."""
    empty: str | None = None
    """A chunk that has no bytes, if there is any."""


def _is_listable(source: Source) -> bool:
    location = source.location
    if is_local(location):
        return True
    if "::" in location or is_zip(location) or location.startswith("http"):
        return False
    return not files_of_store(location, source.access).hides_absence()


def _chunks(source: Source) -> Iterator[tuple[int, Listed]]:
    for each in files_of_store(source.location, source.access).walk(source.path):
        if (number := source.file_number(each.key)) is not None:
            yield number, each


def _digest(*parts: Any) -> int:
    return xxhash.xxh3_64_intdigest(repr(parts).encode())


def survey(source: Source, by_content: bool = True) -> InputSurvey:
    taken: dict[str, Any] = {
        "shape": list(source.shape),
        "dtype": str(source.stored_dtype),
        "chunks": list(source.files),
        "packing": source.packing.signature(),
    }
    if not _is_listable(source):
        return InputSurvey(taken | {"location": source.url, "absent": None})
    total, stored, size, stamps, empty = math.prod(source.file_counts), 0, 0, 0, None
    present = bytearray(total // 8 + 1 if total <= _MOST_MAPPED_FILES else 0)
    for number, each in _chunks(source):
        stored, size, stamps = stored + 1, size + each.size, stamps ^ _digest(each.key, each.size, each.stamp)
        empty = empty if each.size else each.key
        if present:
            present[number // 8] |= 1 << number % 8
    if by_content and size <= HASHED_BYTES and os.path.isdir(source.url):
        files, stamps = files_of_store(source.url), 0
        for _, each in _chunks(source):
            stamps ^= _digest(each.key, xxhash.xxh3_64_intdigest(files.read(each.key) or b""))
    taken |= {"stored": stored, "content": f"{stamps:016x}", "absent": total - stored}
    return InputSurvey(taken, zlib.compress(present), empty)


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    found = [
        f"the input's {words} was {old.get(key)} and is now {new.get(key)}"
        for key, words in _WORDS.items()
        if old.get(key) != new.get(key)
    ]
    if not found and old.get("content") != new.get("content"):
        found.append("the input's chunks were written again or altered")
    return found
