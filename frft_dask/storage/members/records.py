"""Write and read what a unit's record says of each member that the unit has taken."""

import json
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.marks import FILES, TABLES
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.results.ledger import ItemCounts, Ledger
from frft_dask.storage.results.result_store import LARGE, UNITS

# A run's units are numbered from a multiple of this that no run has had, so a late write never meets a successor's.
UNITS_OF_A_RUN = 10**8
FORMS = "forms.json"  # This file of a unit has its distinct `forms`, and for each of its `members` an index into them.


class RowSpan(NamedTuple):
    """A row span says where some rows of a member's table lie, in a Parquet file that it may share with others."""

    table: str
    file: str
    start: int
    length: int
    header: str = ""  # The file's columns, as JSON.
    digest: str = ""


class MemberRecord(NamedTuple):
    """A member's record holds the state in which one unit has left it."""

    member: Member
    unit: int
    is_done: bool = False
    reason: str | None = None  # Why it failed.
    counts: ItemCounts = ItemCounts()
    max_chirps: tuple[int, ...] = ()  # The limit of each search. `find` may raise it between runs.
    has_group: bool = False  # Whether it has arrays under `files`.
    plan: Any = None  # Of a large member: its `passes`, `cut_from` and `units_total`, and whether it `is_apart`.
    rows: tuple[RowSpan, ...] = ()
    form_digest: str = ""  # The digest of the unit's file of forms.
    packs: tuple[int, ...] = ()  # In format 2, the units that hold its values.


def group_of(member: Member) -> str:
    """Return the key of a member's Zarr group."""
    return f"{FILES}/{member.path.replace('://', '/').lstrip('/')}"


def parent_group_keys(members: Iterable[Member]) -> set[str]:
    """Return the keys of the zarr.json of every group that only holds others: members' groups, or the tables."""
    folders = {tuple(group_of(member).split("/")[:-1]) for member in members}
    above: set[str] = set()
    for parts in folders:
        above.update("/".join(parts[: depth + 1]) for depth in range(len(parts)))
    return {f"{folder}/zarr.json" for folder in {TABLES, *above}}


def large_ledger(member: Member) -> str:
    """Return the folder with the records of a large member's own units."""
    return f"{LARGE}/{member.key}/done"


def unit_file(unit: int, name: str) -> str:
    """Return the key of one of a unit's own files, such as its forms or its rows."""
    return f"{UNITS}/{unit // 1000}/{unit}-{name}"


def unit_of(key: str) -> int:
    """Return the unit of a file, from its key within UNITS; or -1 for a stray file."""
    number = key.rpartition("/")[2].partition("-")[0]
    return int(number) if number.isdecimal() else -1


def table_ledger(ledger: Ledger, table: str) -> Ledger:
    """Return the ledger of the parts of a table's dataset, which lies within the result's `ledger`."""
    return Ledger(ledger.files, f"{ledger.folder}/{TABLES}/{table}")


def _checksum(unit: int, members: Any) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps([unit, members]).encode())


def sealed(unit: int, records: list[MemberRecord], headers: dict[str, str]) -> dict[str, Any]:
    """Return what a unit's record must hold of its members, with a checksum.

    `headers` has the header of each of the unit's files of rows.
    """
    members = {"records": [record._asdict() for record in records], "headers": headers}
    return {"members": members, "seal": _checksum(unit, members)}


def unsealed(unit: int, content: dict[str, Any]) -> Any:
    """Return what a unit's record says of its members, or None if that does not match its checksum."""
    return content["members"] if content.get("seal") == _checksum(unit, content.get("members")) else None


def records_in(members: dict[str, Any], digests: dict[str, str]) -> list[MemberRecord]:
    """Return the records of a unit's members from their stored form. `digests` are those of the unit's files."""
    records = []
    for fields in members["records"]:
        spans = tuple(
            RowSpan(table, sys.intern(file), start, length, sys.intern(members["headers"][file]), digests.get(file, ""))
            for table, file, start, length, *_ in fields["rows"]
        )
        converted = {
            "member": Member(*fields["member"]),
            "counts": ItemCounts(*fields["counts"]),
            "rows": spans,
            "max_chirps": tuple(fields["max_chirps"]),
            "packs": (),
            "form_digest": digests.get(unit_file(fields["unit"], FORMS), ""),
        }
        records.append(MemberRecord(**(fields | converted)))
    return records
