"""The record of finished units. A unit is done only when its record, written after its data, exists."""

import json
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xxhash

from frft_dask.common.dtypes import Array
from frft_dask.storage.files import Content, Files, parts
from frft_dask.version import __version__

_RECORD = re.compile(r"\d+/(\d+)-(\d+)\.json")
_FEW_RECORDS, _READS_AT_ONCE = 1000, 16


def digests(contents: Mapping[str, Content]) -> dict[str, str]:
    # Not crc32c: over a chunk that ends in its own crc32c, that is the same for all.
    found = {}
    for key, content in contents.items():
        digest = xxhash.xxh3_64()
        for part in parts(content):
            digest.update(part)
        found[key] = digest.hexdigest()
    return found


def faults_in(files: Files, written: Mapping[str, str], group: str = "") -> list[str]:
    """Compare files with their digests, and return what is wrong."""
    faults = []
    for key, digest in written.items():
        if (content := files.read(group + key)) is None:
            faults.append(f"{group}{key} is missing")
        elif digests({key: content})[key] != digest:
            faults.append(f"{group}{key} is truncated or altered")
    return faults


class ItemCounts(NamedTuple):
    """What a run reports of the items that it has computed."""

    spoiled: int = 0  # Those that hold NaN or infinity.
    missing: int = 0  # The samples that spoil them.
    filled: int = 0  # Those with as many chirps as `max_chirps` allows.
    unfocused: int = 0  # Those that came out as NaN, for lack of an order or a distance.

    def plus(self, other: "ItemCounts") -> "ItemCounts":
        return ItemCounts(*map(operator.add, self, other))


@dataclass(frozen=True)
class Ledger:
    """A record's name holds the unit and its count of signals with NaN, so that a listing tells both."""

    files: Files
    folder: str

    def _key(self, unit: int, spoiled: int) -> str:
        return f"{self.folder}/{unit // 1000}/{unit}-{spoiled}.json"

    def record(self, unit: int, counts: ItemCounts, written: dict[str, str], **facts: Any) -> None:
        content = {"files": written, "version": __version__, **counts._asdict(), **facts}
        self.files.write_all({self._key(unit, counts.spoiled): json.dumps(content).encode()})

    def contents(self, records: Iterator[tuple[int, int]]) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each unit, and its record; which is empty where it is damaged."""

        def read(record: tuple[int, int]) -> tuple[int, dict[str, Any]]:
            content = self.files.read_json(self._key(*record))
            return record[0], content if isinstance(content, dict) else {}

        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            while some := list(islice(records, _FEW_RECORDS)):
                yield from pool.map(read, some)

    def copy_to(self, other: "Ledger", renumbered: Callable[[int], int | None]) -> None:
        """Each record under its unit's new number, if it has one."""
        kept = ((unit, spoiled) for unit, spoiled in self.done() if renumbered(unit) is not None)
        while some := dict(islice(kept, _FEW_RECORDS)):
            contents = self.contents(iter(some.items()))
            other.files.write_all(
                {other._key(renumbered(unit) or 0, some[unit]): json.dumps(each).encode() for unit, each in contents}
            )

    def counts(self) -> ItemCounts:
        """Add up the counts of the finished units, all of whose records this reads."""
        counts = ItemCounts()
        for _, record in self.contents(self.done()):
            counts = counts.plus(ItemCounts(*(record.get(name, 0) for name in ItemCounts._fields)))
        return counts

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
        """Return the digest of each file of a finished unit, by its key within its member's group."""
        return dict(json.loads(self.files.read(self._key(unit, spoiled)) or b"")["files"])

    def faults(self, unit: int, spoiled: int, group: str = "") -> list[str]:
        """Return what is wrong with the stored files of a finished unit. `group` ends in a slash."""
        try:
            return faults_in(self.files, self.written(unit, spoiled), group)
        except (ValueError, KeyError, TypeError):
            return ["its record is damaged"]

    def forget(self, unit: int, spoiled: int) -> None:
        """For those who hold no lease, and so cannot correct the count that it holds. They leave a note instead."""
        self.dropped.record(unit, ItemCounts(spoiled), {})
        self.files.remove(self._key(unit, spoiled))

    @property
    def dropped(self) -> "Ledger":
        """The notes of `forget`."""
        return Ledger(self.files, f"{self.folder}/dropped")

    def forget_all(self, chosen: Callable[[int], bool]) -> None:
        self.files.remove_chosen(
            self.folder, lambda key: bool((match := _RECORD.fullmatch(key)) and chosen(int(match[1])))
        )
