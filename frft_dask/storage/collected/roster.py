"""The members of a collection as the last run listed them, and those that have gone since an earlier one."""

import gzip
import json
import os
import posixpath
import re
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.files import Files
from frft_dask.storage.locations import is_local, join

ROSTER = "files.jsonl.gz"


class Member(NamedTuple):
    """One file or store of a collection."""

    path: str  # Also its name. It starts from the collection's root, with `/`; outside that it is a whole location.
    size: int
    stamp: str  # Changes when it is written again. Empty for one that is named, and does not exist.
    is_store: bool = False
    key: str = ""  # Stands for this version of it, in records and packs.
    is_gone: bool = False
    earlier_key: str = ""  # That of the last version that was done, whose values stay until this one is.

    @property
    def version(self) -> str:
        """The part of its key that stands for its own content. After a `-` may follow the stack that it reads."""
        return self.key.partition("-")[0]

    def succeeded_by(self, key: str, is_whole: Callable[["Member"], bool]) -> "Member":
        """Return it with another key, so that it is computed again."""
        if key == self.key:
            return self
        return self._replace(key=key, earlier_key=self.key if is_whole(self) else self.earlier_key)


def natural(name: str) -> tuple[list[Any], str]:
    """Sorts `frame2` before `frame10`."""
    return [int(part) if j % 2 else part.lower() for j, part in enumerate(re.split(r"(\d+)", name))], name


def key_from(*facts: Any) -> str:
    """Return a member's key that follows from these facts."""
    return xxhash.xxh3_64_hexdigest(repr(facts).encode())


def _of_format_2(root: str, rows: list[list[Any]]) -> "Roster":
    """Read a roster of release 0.3.0. Its names began at the members' common folder, which becomes the root.

    The last entry of a row is the number of parts of the path that the name always had.
    """
    members = [Member(*row[:-1]) for row in rows]
    present = (row for row, member in zip(rows, members, strict=True) if not member.is_gone)
    common = posixpath.commonpath({"/".join(row[0].split("/")[: -row[-1]]) for row in present} or [""])
    named = (member._replace(path=posixpath.relpath(member.path, common or ".")) for member in members)
    return Roster(join(root, common), tuple(named))


@dataclass(frozen=True)
class Roster:
    """All members that a result knows."""

    root: str
    members: tuple[Member, ...]  # In natural order.
    witnesses: dict[str, str] = field(default_factory=dict)  # By version, digests of a few members. See `moves.py`.

    @classmethod
    def read(cls, files: Files) -> "Roster | None":
        """Return a result's roster, or None where it is missing or damaged."""
        try:
            first, *lines = gzip.decompress(files.read(ROSTER) or b"").splitlines()
            head, rows = json.loads(first), json.loads(b"[%s]" % b",".join(lines))
        except (gzip.BadGzipFile, EOFError, zlib.error, ValueError):
            return None
        if "depth" in head["columns"]:
            return _of_format_2(head["root"], rows)
        return cls(head["root"], tuple(Member(*row) for row in rows), head["witnesses"])

    def write(self, files: Files) -> None:
        head = {"root": self.root, "columns": Member._fields, "witnesses": self.witnesses}
        lines = map(json.dumps, (head, *self.members))
        files.write(ROSTER, gzip.compress("\n".join(lines).encode(), compresslevel=1, mtime=0))

    @cached_property
    def present(self) -> list[Member]:
        return [member for member in self.members if not member.is_gone]

    def location_of(self, member: Member) -> str:
        """Return the member's whole path or URL."""
        is_outside = os.path.isabs(member.path) or not is_local(member.path)
        return member.path if is_outside else f"{self.root.rstrip('/')}/{member.path}"

    def followed_by(self, root: str, listed: Iterable[Member], is_whole: Callable[[Member], bool]) -> "Roster":
        """Return the roster after a new listing. A member keeps its key while it stays as it is, or is gone."""
        prefix = f"{root.rstrip('/')}/"
        known = {self.location_of(member).removeprefix(prefix): member for member in self.members}
        taken = {member.version for member in self.members}
        members = []
        for member in listed:
            earlier = known.get(member.path)
            if earlier and earlier.stamp and not member.stamp:
                continue
            known.pop(member.path, None)
            if earlier and (earlier.size, earlier.stamp) == (member.size, member.stamp):
                members.append(member._replace(key=earlier.key, earlier_key=earlier.earlier_key))
                continue
            # The key follows from the member, so that neither a lost roster nor a restored file loses any work.
            key = key_from(prefix + member.path, member.size, member.stamp)
            while key in taken:
                key = key_from(key)
            kept = earlier.succeeded_by(key, is_whole).earlier_key if earlier else ""
            members.append(member._replace(key=key, earlier_key=kept))
        members += (member._replace(path=path, is_gone=True) for path, member in known.items() if member.stamp)
        return replace(self, root=root, members=tuple(sorted(members, key=lambda member: natural(member.path))))
