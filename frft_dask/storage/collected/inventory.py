"""What is done of each member, by the units' records.

A unit holds some small members, or one part of a large one. Units are never changed: a member that has changed gets a
new key, and a later unit. Of several units that speak of one part of one key, the latest counts.
"""

import json
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.collected.roster import Member, Roster
from frft_dask.storage.results.ledger import Ledger

DONE, FAILED, PENDING, GONE = "done", "failed", "pending", "gone"
# A run's units are numbered from a multiple of this that no run has had, so a late write never meets a successor's.
UNITS_OF_A_RUN = 10**8


class PartRecord(NamedTuple):
    key: str
    path: str
    unit: int
    part: int = 0
    parts: int = 1
    layout: Any = None  # Of a member in parts: the shapes of its units and cells.
    spoiled: int = 0
    reason: str | None = None  # Why it was set aside.
    filled: int = 0  # The items that filled `max_chirps`.
    max_chirps: Any = None  # That of each search. `find` may raise it between runs.
    unfocused: int = 0


class FileCounts(NamedTuple):
    """Of the members that are present."""

    total: int
    done: int
    failed: int
    nan_signals: int
    units_done: int
    filled: int
    unfocused: int


class Inventory:
    def __init__(self, ledger: Ledger | None) -> None:
        self._parts: dict[tuple[str, int], PartRecord] = {}
        self._any_part: dict[str, PartRecord] = {}
        self.units: set[int] = set()
        for unit, content in ledger.contents(ledger.done()) if ledger else ():
            self.units.add(unit)
            self.add(_checked(unit, content))

    def add(self, records: Iterable[PartRecord]) -> None:
        for record in records:
            self.units.add(record.unit)
            if record.unit >= self._parts.get((record.key, record.part), record).unit:
                self._parts[record.key, record.part] = record
            if record.unit >= self._any_part.get(record.key, record).unit:
                self._any_part[record.key] = record

    def latest(self, member: Member) -> PartRecord | None:
        return self._any_part.get(member.key)

    def parts_of(self, member: Member) -> list[PartRecord | None]:
        """As its latest unit cut it. None stands for a part that has not been tried."""
        if (latest := self.latest(member)) is None:
            return [None]
        found = (self._parts.get((member.key, part)) for part in range(latest.parts))
        making = attrgetter("parts", "layout", "max_chirps")
        return [part if part and making(part) == making(latest) else None for part in found]

    def is_whole(self, member: Member) -> bool:
        return all(part and not part.reason for part in self.parts_of(member))

    def forget_outgrown(self, roster: Roster, max_chirps: list[int]) -> None:
        """Take as not begun the members that had another `max_chirps`, and filled it or are not whole."""
        for member in roster.present:
            latest = self.latest(member)
            if latest and latest.max_chirps not in (None, max_chirps):
                is_final = self.is_whole(member) and not any(part and part.filled for part in self.parts_of(member))
                if not is_final:
                    del self._any_part[member.key]

    def last_whole(self, member: Member) -> Member | None:
        """Return the member if it is done, or else its last version that was, if there is one."""
        versions = (member, member._replace(key=member.earlier_key))
        return next(filter(self.is_whole, versions), None)

    def state_of(self, member: Member) -> tuple[str, str | None]:
        """And the reason for a failure."""
        parts = self.parts_of(member)
        if reason := next((part.reason for part in parts if part and part.reason and not member.is_gone), None):
            return FAILED, reason
        return GONE if member.is_gone else DONE if all(parts) else PENDING, None

    def failures(self, roster: Roster) -> Iterator[tuple[str, str]]:
        """Each one's name, and the reason."""
        return ((each.path, reason) for each in roster.present if (reason := self.state_of(each)[1]))

    def counts(self, roster: Roster) -> FileCounts:
        states = [self.state_of(member)[0] for member in roster.present]
        done = [part for member in roster.present for part in self.parts_of(member) if part and not part.reason]
        spoiled, units = sum(part.spoiled for part in done), len({part.unit for part in done})
        filled = sum(part.filled for part in done)
        return FileCounts(
            len(states),
            states.count(DONE),
            states.count(FAILED),
            spoiled,
            units,
            filled,
            sum(part.unfocused for part in done),
        )

    def needed_units(self, roster: Roster) -> set[int]:
        versions = (*roster.members, *filter(None, map(self.last_whole, roster.members)))
        return {part.unit for member in versions for part in self.parts_of(member) if part}

    def as_gone(self, roster: Roster) -> list[Member]:
        """For when the roster was lost: the members of which only records tell."""
        paths = {member.path for member in roster.members}
        latest = {each.path: each for each in sorted(self._any_part.values(), key=lambda each: each.unit)}
        return [Member(path, 0, "lost", False, each.key, True) for path, each in latest.items() if path not in paths]


def _checked(unit: int, content: dict[str, Any]) -> list[PartRecord]:
    """A record that is damaged vouches for nothing."""
    members = content.get("members")
    return [PartRecord(*each) for each in members] if members and content.get("seal") == seal(unit, members) else []


def seal(unit: int, members: Any) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps([unit, members]).encode())
