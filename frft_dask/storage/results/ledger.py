"""The record of finished units. A unit is done only when its record, written after its data, exists."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xxhash

from frft_dask.dtypes import Array
from frft_dask.storage.files import Content, Files, parts

_RECORD = re.compile(r"\d+/(\d+)-(\d+)\.json")


def digests(contents: Mapping[str, Content]) -> dict[str, str]:
    # Not crc32c: over a chunk that ends in its own crc32c, that is the same for all.
    found = {}
    for key, content in contents.items():
        digest = xxhash.xxh3_64()
        for part in parts(content):
            digest.update(part)
        found[key] = digest.hexdigest()
    return found


@dataclass(frozen=True)
class Ledger:
    """A record's name holds the unit and its count of signals with NaN, so that a listing tells both."""

    files: Files
    folder: str

    def _key(self, unit: int, spoiled: int) -> str:
        return f"{self.folder}/{unit // 1000}/{unit}-{spoiled}.json"

    def record(self, unit: int, spoiled: int, written: dict[str, str]) -> None:
        self.files.write_all({self._key(unit, spoiled): json.dumps({"files": written}).encode()})

    def done(self) -> Iterator[tuple[int, int]]:
        """Each finished unit, and its count of signals with NaN."""
        for entry in self.files.walk(self.folder):
            if (match := _RECORD.fullmatch(entry.key)) and entry.size:
                yield int(match[1]), int(match[2])

    def pending(self, total: int) -> tuple[Array, int]:
        """Whether each unit is still to do, and the signals with NaN in the others."""
        pending, spoiled = np.ones(total, bool), 0
        for unit, count in self.done():
            if unit < total and pending[unit]:
                pending[unit], spoiled = False, spoiled + count
        return pending, spoiled

    def written(self, unit: int, spoiled: int) -> dict[str, str]:
        """The digest of each file of a finished unit."""
        return dict(json.loads(self.files.read(self._key(unit, spoiled)) or b"")["files"])

    def faults(self, unit: int, spoiled: int) -> list[str]:
        """What is wrong with the stored files of a finished unit."""
        try:
            written = self.written(unit, spoiled)
        except (ValueError, KeyError, TypeError):
            return ["its record is damaged"]
        found = []
        for key, digest in written.items():
            if (content := self.files.read(key)) is None:
                found.append(f"{key} is missing")
            elif digests({key: content})[key] != digest:
                found.append(f"{key} is truncated or altered")
        return found

    def forget(self, unit: int, spoiled: int) -> None:
        """For those who hold no lease, and so cannot correct the count that it holds. They leave a note instead."""
        self.dropped.record(unit, spoiled, {})
        self.files.remove(self._key(unit, spoiled))

    @property
    def dropped(self) -> "Ledger":
        """The notes of `forget`."""
        return Ledger(self.files, f"{self.folder}/dropped")

    def forget_all(self, chosen: Callable[[int], bool]) -> None:
        self.files.remove_chosen(
            self.folder, lambda key: bool((match := _RECORD.fullmatch(key)) and chosen(int(match[1])))
        )
