"""Tell what is done of each member of a result, from its member list and its records."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import Any

from frft_dask.storage.marks import COLLECTION, PACKED_VERSION, RESULT_MARK
from frft_dask.storage.members import packs
from frft_dask.storage.members.member_list import Member, MemberList, in_natural_order
from frft_dask.storage.members.records import MemberRecord, records_in, unsealed
from frft_dask.storage.results.ledger import ItemCounts
from frft_dask.storage.results.result_store import LARGE, ResultStore

DONE, FAILED, PENDING, GONE = "done", "failed", "pending", "gone"
_RECORD_OF_A_LARGE_MEMBER = re.compile(r"(\w+)/done/\d+/(\d+)-\d+\.json")


class Inventory:
    """An inventory holds a result's member list, and what the units' records say of each member.

    Of several records for one key, the latest counts. The result of one array has no named members, so its inventory is
    empty.
    """

    def __init__(self, store: ResultStore | None = None, manifest: dict[str, Any] | None = None) -> None:
        self.member_list = MemberList()
        self.lacks_member_list = False
        self.is_packed = False
        self.units: set[int] = set()
        self.records: dict[str, MemberRecord] = {}  # By key.
        self._last_done: dict[str, MemberRecord] = {}  # By name.
        self.large_units = Counter[str]()  # By key, the finished units of each large member.
        self.written_apart: set[str] = set()  # The keys of those that have arrays outside their groups.
        if store and manifest and COLLECTION in manifest:
            self._read(store, manifest)

    def _read(self, store: ResultStore, manifest: dict[str, Any]) -> None:
        ledger = store.ledger(manifest)
        packed: list[Any] = []
        self.is_packed = manifest["attrs"][RESULT_MARK]["format_version"] == PACKED_VERSION
        for unit, content in ledger.contents(ledger.done()):
            self.units.add(unit)
            if self.is_packed:
                packed += unsealed(unit, content) or ()
            elif members := unsealed(unit, content):
                self.add(records_in(members, content["files"]))
        self.add(packs.records_of(packed))
        finished = set()
        for listed in store.files.walk(LARGE):
            if listed.size and (match := _RECORD_OF_A_LARGE_MEMBER.fullmatch(listed.key)):
                finished.add(match.groups())
            elif "/group/" in listed.key:
                self.written_apart.add(listed.key.partition("/")[0])
        self.large_units.update(key for key, _ in finished)
        member_list = MemberList.read(store.files)
        self.member_list = member_list or self._member_list_from_records()
        self.lacks_member_list = member_list is None

    def _member_list_from_records(self) -> MemberList:
        oldest_first = sorted(self.records.values(), key=lambda record: record.unit)
        latest = {record.member.path: record.member for record in oldest_first}
        return MemberList(members=in_natural_order(latest.values()))

    def add(self, records: list[MemberRecord]) -> None:
        """Take in more records. Each replaces that of an earlier unit for the same key."""
        for record in records:
            self.units.add(record.unit)
            if record.unit >= self.records.get(record.member.key, record).unit:
                self.records[record.member.key] = record
            if record.is_done and record.unit >= self._last_done.get(record.member.path, record).unit:
                self._last_done[record.member.path] = record

    def is_done(self, member: Member) -> bool:
        """Tell whether the member's present key is done. A large member also needs all of its own units."""
        if (record := self.records.get(member.key)) is None or not record.is_done:
            return False
        return record.plan is None or self.large_units[member.key] >= record.plan["units_total"]

    def last_done(self, member: Member) -> MemberRecord | None:
        """Return the member's record if it is done, or else that of its last version that was, if there is one."""
        if self.is_done(member):
            return self.records[member.key]._replace(member=member)
        record = self._last_done.get(member.path)
        belongs_to_another = record and record.member.key != member.key and record.member.key in self.member_list.keys
        return None if belongs_to_another else record

    def state_of(self, member: Member) -> tuple[str, str | None]:
        """Return the member's state, and the reason for a failure."""
        if member.is_gone:
            return GONE, None
        if (record := self.records.get(member.key)) and record.reason:
            return FAILED, record.reason
        return DONE if self.is_done(member) else PENDING, None

    def done(self) -> Iterator[tuple[Member, MemberRecord]]:
        """Yield each member that is present and done with its record, in natural order."""
        return ((member, self.records[member.key]) for member in self.member_list.present if self.is_done(member))

    def left(self) -> list[Member]:
        """Return the members that a run would compute. Those that failed are tried again."""
        return [member for member in self.member_list.present if not self.is_done(member)]

    def failures(self) -> dict[str, str]:
        """Return the reason for each failure of a member that is present, by the member's name."""
        reasons = {}
        for member in self.member_list.present:
            _, reason = self.state_of(member)
            if reason:
                reasons[member.path] = reason
        return reasons

    def counts(self) -> ItemCounts:
        """Add up the counts of items over the members that are present and done."""
        return reduce(ItemCounts.plus, (record.counts for _, record in self.done()), ItemCounts())

    def units_done(self) -> int:
        """Count the units that stay: those that hold small members, and the own units of large ones."""
        units: set[int] = set()
        for _, record in self.done():
            if not record.plan:
                units.update(record.packs or [record.unit])
        return len(units) + sum(self.large_units[member.key] for member in self.member_list.present)

    def needed(self) -> list[MemberRecord]:
        """Return the records that still say something of a member."""
        pairs = ((self.records.get(member.key), self.last_done(member)) for member in self.member_list.members)
        return [record for pair in pairs for record in pair if record]
