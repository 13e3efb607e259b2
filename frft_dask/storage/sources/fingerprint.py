"""Take the fingerprint of an input, by which a later run can tell whether it changed or only grew."""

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

from frft_dask.storage.files import FileInfo
from frft_dask.storage.locations import is_local
from frft_dask.storage.marks import DISTRUSTED
from frft_dask.storage.sources.selection import SelectedSource
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_reading import files_of_store, is_zip

# A local input of up to this many bytes is known by its content, so it may be copied or written again.
HASHED_BYTES = 256 << 20
# The bitmap of stored chunks covers at most this many files, since each takes a bit in every worker's memory.
_MOST_MAPPED_FILES = 1 << 28
_WORDS_FOR_KEYS = {
    "shape": "shape",
    "dtype": "type",
    "chunks": "chunk shape",
    "packing": "scale, offset or missing values",
    "stored": "number of stored chunks",
    "location": "location",
    "corner": "start of the selection",
}


class InputSurvey(NamedTuple):
    """A survey holds what a listing of an input's chunks has shown."""

    fingerprint: dict[str, Any]
    """Its `absent` counts the chunks or shards that are not stored; it is None where a store cannot be listed."""
    source: Source
    """This is the input, with what is known of which chunks it has."""
    empty: str | None = None
    """This is the location of a chunk that has no bytes, if there is any."""


def _is_listable(source: Source) -> bool:
    location = source.location
    if is_local(location):
        return True
    if "::" in location or is_zip(location) or location.startswith("http"):
        return False
    return not files_of_store(location, source.access).hides_absence()


def _chunks(source: Source) -> Iterator[tuple[int, FileInfo]]:
    """Yield the number and the listing's entry of each stored chunk or shard."""
    for listed in files_of_store(source.location, source.access).walk(source.path):
        if (number := source.file_number(listed.key)) is not None:
            yield number, listed


def _digest(*parts: Any) -> int:
    return xxhash.xxh3_64_intdigest(repr(parts).encode())


def _is_hashed(source: Source, size: int) -> bool:
    return size <= HASHED_BYTES and bool(source.access.store or os.path.isdir(source.url))


def _digests_by_edge(source: Source, chunks: Iterable[tuple[int, FileInfo]], by_content: bool) -> dict[int, int]:
    """Return one digest for each group of chunks that lie on the same edges of the array.

    A group's key has a bit for each axis along which its chunks are the last and not full. An array that grows along an
    axis writes those chunks again, and no others.
    """
    files = files_of_store(source.location, source.access)
    digests: defaultdict[int, int] = defaultdict(int)
    counts = source.file_counts
    partial_axes = [axis for axis, size in enumerate(source.shape) if size % source.files[axis]]
    strides = [(axis, math.prod(counts[axis + 1 :])) for axis in partial_axes]
    for number, listed in chunks:
        edges = sum(1 << axis for axis, stride in strides if number // stride % counts[axis] == counts[axis] - 1)
        if by_content:
            key = f"{source.path}/{listed.key}".lstrip("/")
            facts: Any = (xxhash.xxh3_64_intdigest(files.read(key) or b""),)
        else:
            facts = (listed.size, listed.stamp)
        digests[edges] ^= _digest(listed.key, *facts)
    return digests


def survey(source: Source, by_content: bool = True) -> InputSurvey:
    """Take the fingerprint of the whole array, whatever part of it is selected, and find which chunks are stored."""
    fingerprint, whole, empty = _survey_array(source.whole, by_content)
    if isinstance(source, SelectedSource):
        fingerprint["corner"] = list(source.selection.corner)
    if whole.imaginary:
        imaginary = _survey_array(whole.imaginary, by_content)
        fingerprint["imaginary"] = f"{_digest(imaginary.fingerprint):016x}"
        if absent := imaginary.fingerprint["absent"]:
            fingerprint["absent"] += absent
        whole = replace(whole, imaginary=imaginary.source)
        empty = empty or imaginary.empty
    return InputSurvey(fingerprint, source.with_whole(whole), empty)


def _survey_array(source: Source, by_content: bool) -> InputSurvey:
    fingerprint: dict[str, Any] = {
        "shape": list(source.shape),
        "dtype": str(source.stored_dtype),
        "chunks": list(source.files),
        "packing": source.packing.signature(),
    }
    if not _is_listable(source):
        return InputSurvey(fingerprint | {"location": source.url, "absent": None}, replace(source, complete=False))
    total = math.prod(source.file_counts)
    stored = size = 0
    empty = None
    present = bytearray(total // 8 + 1 if total <= _MOST_MAPPED_FILES else 0)

    def counted() -> Iterator[tuple[int, FileInfo]]:
        nonlocal stored, size, empty
        for number, listed in _chunks(source):
            stored += 1
            size += listed.size
            if not listed.size:
                empty = listed.key
            if present:
                present[number // 8] |= 1 << number % 8
            yield number, listed

    digests = _digests_by_edge(source, counted(), by_content=False)
    if by_content and _is_hashed(source, size):
        digests = _digests_by_edge(source, _chunks(source), by_content=True)
    edges = {str(edge): f"{digest:016x}" for edge, digest in sorted(digests.items())}
    fingerprint |= {"stored": stored, "content": f"{reduce(xor, digests.values(), 0):016x}", "absent": total - stored}
    known = replace(source, complete=stored == total, present=zlib.compress(present) if stored < total else b"")
    empty_location = f"{source.url}/{empty}" if empty else None
    return InputSurvey(fingerprint | {"edges": edges}, known, empty_location)


def unchanged_shape(old: dict[str, Any], new: dict[str, Any], source: Source) -> tuple[int, ...] | None:
    """Return how far along each axis an array that has only grown is known to be as it was; or else None.

    `old` and `new` are its fingerprints, which are of the whole array.
    """
    before, now = tuple(old["shape"]), new["shape"]
    is_alike = all(old.get(key) == new.get(key) for key in ("dtype", "chunks", "packing", "corner", "imaginary"))
    if not is_alike or "content" not in old or "content" not in new or min(map(sub, now, before)) < 0:
        return None
    grown_axes = sum(1 << axis for axis, size in enumerate(before) if now[axis] > size)  # A bit for each.
    if old["content"] == DISTRUSTED or not grown_axes:
        return None
    earlier = replace(source.whole, shape=before)
    stored_bytes = sum(listed.size for _, listed in _chunks(earlier))
    is_small = _is_hashed(earlier, stored_bytes // 2)  # The chunks at its edge may have filled up since.
    for by_content in (True, False) if is_small else (False,):
        digests = _digests_by_edge(earlier, _chunks(earlier), by_content)
        if f"{reduce(xor, digests.values(), 0):016x}" == old["content"]:
            return before
        known = {int(edge): int(digest, 16) for edge, digest in old["edges"].items()}
        if all(known.get(edges, 0) == digests[edges] for edges in {*known, *digests} if not edges & grown_axes):
            spans = zip(before, now, earlier.files, strict=True)
            return tuple(size if size == later else size // file * file for size, later, file in spans)
    return None


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return the differences between two fingerprints, each in words."""
    differences = [
        f"the input's {words} was {old.get(key)} and is now {new.get(key)}"
        for key, words in _WORDS_FOR_KEYS.items()
        if old.get(key) != new.get(key)
    ]
    if not differences and any(old.get(key) != new.get(key) for key in ("content", "imaginary")):
        differences.append("the input's chunks were written again or altered")
    return differences
