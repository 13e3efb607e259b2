"""A summary of an input by which a later run can tell that it changed."""

import math
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from operator import sub, xor
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.files import Listed
from frft_dask.storage.locations import is_local
from frft_dask.storage.marks import DISTRUSTED
from frft_dask.storage.sources.selection import SelectedSource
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
    "corner": "first selected place",
}


class InputSurvey(NamedTuple):
    fingerprint: dict[str, Any]
    """`absent` counts the chunks or shards that are not stored; it is None where a store cannot be listed."""
    source: Source
    """The input, with what is known of which chunks it has."""
    empty: str | None = None
    """The location of a chunk that has no bytes, if there is any."""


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


def _is_hashed(source: Source, size: int) -> bool:
    return size <= HASHED_BYTES and bool(source.access.store or os.path.isdir(source.url))


def _by_edge(source: Source, chunks: Iterable[tuple[int, Listed]], by_content: bool) -> dict[int, int]:
    """Digests of the chunks, apart by the axes along which they are the last and not full: a bit for each such axis.

    An array that grows along an axis writes those chunks again, and no others.
    """
    files, found = files_of_store(source.location, source.access), defaultdict[int, int](int)
    counts = source.file_counts
    partial = [(at, math.prod(counts[at + 1 :])) for at, size in enumerate(source.shape) if size % source.files[at]]
    for number, each in chunks:
        edges = sum(1 << at for at, stride in partial if number // stride % counts[at] == counts[at] - 1)
        if by_content:
            facts: Any = (xxhash.xxh3_64_intdigest(files.read(f"{source.path}/{each.key}".lstrip("/")) or b""),)
        else:
            facts = (each.size, each.stamp)
        found[edges] ^= _digest(each.key, *facts)
    return found


def survey(source: Source, by_content: bool = True) -> InputSurvey:
    """Survey the whole array, whatever part of it is selected."""
    taken, whole, empty = _survey_array(source.whole, by_content)
    if isinstance(source, SelectedSource):
        taken["corner"] = list(source.selection.corner)
    if whole.imaginary:
        other = _survey_array(whole.imaginary, by_content)
        taken["imaginary"] = f"{_digest(other.fingerprint):016x}"
        if absent := other.fingerprint["absent"]:
            taken["absent"] += absent
        whole, empty = replace(whole, imaginary=other.source), empty or other.empty
    return InputSurvey(taken, source.with_whole(whole), empty)


def _survey_array(source: Source, by_content: bool) -> InputSurvey:
    taken: dict[str, Any] = {
        "shape": list(source.shape),
        "dtype": str(source.stored_dtype),
        "chunks": list(source.files),
        "packing": source.packing.signature(),
    }
    if not _is_listable(source):
        return InputSurvey(taken | {"location": source.url, "absent": None}, replace(source, complete=False))
    total, stored, size, empty = math.prod(source.file_counts), 0, 0, None
    present = bytearray(total // 8 + 1 if total <= _MOST_MAPPED_FILES else 0)

    def counted() -> Iterator[tuple[int, Listed]]:
        nonlocal stored, size, empty
        for number, each in _chunks(source):
            stored, size, empty = stored + 1, size + each.size, empty if each.size else each.key
            if present:
                present[number // 8] |= 1 << number % 8
            yield number, each

    digests = _by_edge(source, counted(), by_content=False)
    if by_content and _is_hashed(source, size):
        digests = _by_edge(source, _chunks(source), by_content=True)
    edges = {str(edge): f"{digest:016x}" for edge, digest in sorted(digests.items())}
    taken |= {"stored": stored, "content": f"{reduce(xor, digests.values(), 0):016x}", "absent": total - stored}
    known = replace(source, complete=stored == total, present=zlib.compress(present) if stored < total else b"")
    return InputSurvey(taken | {"edges": edges}, known, empty and f"{source.url}/{empty}")


def unchanged_shape(old: dict[str, Any], new: dict[str, Any], source: Source) -> tuple[int, ...] | None:
    """Where the whole array has only grown: how far along each axis it is known to be as it was. Else None."""
    before, now = tuple(old["shape"]), new["shape"]
    is_alike = all(old.get(key) == new.get(key) for key in ("dtype", "chunks", "packing", "corner", "imaginary"))
    if not is_alike or "content" not in old or "content" not in new or min(map(sub, now, before)) < 0:
        return None
    if old["content"] == DISTRUSTED or not (grown := sum(1 << at for at, size in enumerate(before) if now[at] > size)):
        return None
    earlier = replace(source.whole, shape=before)
    is_small = _is_hashed(earlier, sum(each.size for _, each in _chunks(earlier)) // 2)  # Its edge may have filled up.
    for by_content in (True, False) if is_small else (False,):
        digests = _by_edge(earlier, _chunks(earlier), by_content)
        if f"{reduce(xor, digests.values(), 0):016x}" == old["content"]:
            return before
        known = {int(edge): int(digest, 16) for edge, digest in old["edges"].items()}
        if all(known.get(at, 0) == digests[at] for at in {*known, *digests} if not at & grown):
            spans = zip(before, now, earlier.files, strict=True)
            return tuple(size if size == later else size // file * file for size, later, file in spans)
    return None


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    found = [
        f"the input's {words} was {old.get(key)} and is now {new.get(key)}"
        for key, words in _WORDS.items()
        if old.get(key) != new.get(key)
    ]
    if not found and any(old.get(key) != new.get(key) for key in ("content", "imaginary")):
        found.append("the input's chunks were written again or altered")
    return found
