"""A summary of an input by which a later run can tell that it changed."""

import math
import os
import re
import zipfile
from dataclasses import asdict
from typing import Any

import xxhash

from frft_dask.storage.files import Files, Listed
from frft_dask.storage.locations import is_local
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_reading import is_zip, open_store

# A local input of up to this many bytes is known by its content, so it may be copied or written anew.
HASHED_BYTES = 256 << 20
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_WORDS = {
    "shape": "shape",
    "dtype": "type",
    "chunks": "chunk shape",
    "packing": "scale, offset or missing values",
    "stored": "number of stored chunks",
    "location": "location",
}


def _grid(source: Source) -> list[int]:
    return [-(-size // step) for size, step in zip(source.shape, source.files, strict=True)]


def _is_chunk(key: str, grid: list[int]) -> bool:
    index = re.split("[./]", match[1]) if (match := _CHUNK_KEY.fullmatch(key)) else []
    return len(index) == len(grid) and all(int(at) < count for at, count in zip(index, grid, strict=True))


def _entries(source: Source) -> Any:
    if is_local(source.location) and is_zip(source.location):
        prefix = "".join(f"{part}/" for part in (open_store(source.location)[1], source.path) if part)
        with zipfile.ZipFile(source.location) as archive:
            inside = {each.filename: each for each in archive.infolist() if each.filename.startswith(prefix)}
        return [Listed(name[len(prefix) :], each.file_size, str(each.CRC)) for name, each in inside.items()]
    if "::" in source.location or is_zip(source.location) or source.location.startswith("http"):
        return None
    return Files.at(source.url).walk()


def _digest(*parts: Any) -> int:
    return xxhash.xxh3_64_intdigest(repr(parts).encode())


def take(source: Source) -> dict[str, Any]:
    """`absent` counts the chunks or shards that are not stored; it is None where a store cannot be listed."""
    taken: dict[str, Any] = {
        "shape": list(source.shape),
        "dtype": str(source.stored_dtype),
        "chunks": list(source.files),
        "packing": repr(list(asdict(source.packing).values())),
    }
    if (entries := _entries(source)) is None:
        return {**taken, "location": source.url, "absent": None}
    grid, stored, size, stamps, small = _grid(source), 0, 0, 0, []
    for entry in entries:
        if _is_chunk(entry.key, grid):
            stored, size, stamps = stored + 1, size + entry.size, stamps ^ _digest(*entry)
            if size <= HASHED_BYTES:
                small.append(entry.key)
    if size <= HASHED_BYTES and os.path.isdir(source.url):
        files, stamps = Files.at(source.url), 0
        for key in small:
            stamps ^= _digest(key, xxhash.xxh3_64_intdigest(files.read(key) or b""))
    return {**taken, "stored": stored, "content": f"{stamps:016x}", "absent": math.prod(grid) - stored}


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    found = [
        f"the input's {words} was {old.get(key)} and is now {new.get(key)}"
        for key, words in _WORDS.items()
        if old.get(key) != new.get(key)
    ]
    if not found and old.get("content") != new.get("content"):
        found.append("the input's chunks were written again or altered")
    return found
