"""Keep the ledger of finished units. A unit is done only when its record, written after its data, exists."""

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
_RECORDS_OF_A_BATCH = 1000
_READS_AT_ONCE = 16


def digests(contents: Mapping[str, Content]) -> dict[str, str]:
    """Return the digest of each file's content, by its key."""
    # crc32c would not do: it has the same value for every chunk that ends in its own crc32c.
    by_key = {}
    for key, content in contents.items():
        digest = xxhash.xxh3_64()
        for part in parts(content):
            digest.update(part)
        by_key[key] = digest.hexdigest()
    return by_key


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
    """A run reports these counts of the items that it has computed."""

    spoiled: int = 0  # The items that hold NaN or infinity.
    missing: int = 0  # The samples in those items that are NaN or infinite.
    filled: int = 0  # The items with as many chirps as `max_chirps` allows.
    unfocused: int = 0  # The items that came out as NaN, for lack of an order or a distance.

    def plus(self, other: "ItemCounts") -> "ItemCounts":
        """Return the sums of both sets of counts."""
        return ItemCounts(*map(operator.add, self, other))


@dataclass(frozen=True)
class Ledger:
    """A ledger is a folder with one record for each finished unit.

    A record's name holds the unit's number and `spoiled`, its count of signals with NaN, so that a listing tells both.
    """

    files: Files
    folder: str

    def _key(self, unit: int, spoiled: int) -> str:
        return f"{self.folder}/{unit // 1000}/{unit}-{spoiled}.json"

    def record(self, unit: int, counts: ItemCounts, written: dict[str, str], **facts: Any) -> None:
        """Mark a unit as done, by writing its record. `written` has the digests of its files, by their keys."""
        content = {"files": written, "version": __version__, **counts._asdict(), **facts}
        self.files.write_all({self._key(unit, counts.spoiled): json.dumps(content).encode()})

    def contents(self, records: Iterator[tuple[int, int]]) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield the unit and its record for each pair that `done` gave. A damaged record comes as an empty dict."""

        def read(record: tuple[int, int]) -> tuple[int, dict[str, Any]]:
            unit, spoiled = record
            content = self.files.read_json(self._key(unit, spoiled))
            return unit, content if isinstance(content, dict) else {}

        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            while batch := list(islice(records, _RECORDS_OF_A_BATCH)):
                yield from pool.map(read, batch)

    def copy_to(self, other: "Ledger", renumbered: Callable[[int], int | None]) -> None:
        """Copy each record to another ledger under its unit's new number. Skip those for which that is None."""
        kept = ((unit, spoiled) for unit, spoiled in self.done() if renumbered(unit) is not None)
        while spoiled_by_unit := dict(islice(kept, _RECORDS_OF_A_BATCH)):
            contents = self.contents(iter(spoiled_by_unit.items()))
            copies = {}
            for unit, record in contents:
                copies[other._key(renumbered(unit) or 0, spoiled_by_unit[unit])] = json.dumps(record).encode()
            other.files.write_all(copies)

    def counts(self) -> ItemCounts:
        """Add up the counts of the finished units, all of whose records this reads."""
        counts = ItemCounts()
        for _, record in self.contents(self.done()):
            counts = counts.plus(ItemCounts(*(record.get(name, 0) for name in ItemCounts._fields)))
        return counts

    def done(self) -> Iterator[tuple[int, int]]:
        """Yield the number of each finished unit, and its count of signals with NaN."""
        for entry in self.files.walk(self.folder):
            if (match := _RECORD.fullmatch(entry.key)) and entry.size:
                yield int(match[1]), int(match[2])

    def pending(self, total: int) -> tuple[Array, int]:
        """Return a mask of the units that are still to do, and the count of signals with NaN in the others."""
        pending = np.ones(total, bool)
        spoiled = 0
        for unit, count in self.done():
            if unit < total and pending[unit]:
                pending[unit] = False
                spoiled += count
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
        """Remove a unit's record, and leave a note of that in `dropped`.

        This is for a caller that holds no lease, and so cannot correct the count of finished units in it.
        """
        self.dropped.record(unit, ItemCounts(spoiled), {})
        self.files.remove(self._key(unit, spoiled))

    @property
    def dropped(self) -> "Ledger":
        """Return the ledger of the notes that `forget` leaves."""
        return Ledger(self.files, f"{self.folder}/dropped")

    def forget_all(self, chosen: Callable[[int], bool]) -> None:
        """Remove the records of all units whose numbers pass `chosen`, and leave no notes."""

        def is_chosen_record(key: str) -> bool:
            match = _RECORD.fullmatch(key)
            return bool(match and chosen(int(match[1])))

        self.files.remove_chosen(self.folder, is_chosen_record)
