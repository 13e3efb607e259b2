"""List the members of a collection as the last run found them, and those that have gone since an earlier one."""

import gzip
import json
import os
import posixpath
import re
import secrets
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.files import Files
from frft_dask.storage.locations import is_local, join

MEMBER_LIST = "files.jsonl.gz"


class Member(NamedTuple):
    """A member is one file or store of a collection."""

    # The path is also its name. It is relative to the collection's root, with `/`, unless another member has that name.
    path: str
    size: int
    stamp: str  # This changes when it is written again. It is empty for one that the user named, and that is missing.
    is_store: bool = False
    key: str = ""  # Its records go by this. It gets a new one whenever it must be computed again, and never an old one.
    is_gone: bool = False
    version: str = ""  # The first key that its present content had.
    stack: str = ""  # The reductions along `file` on which its values depend.
    earlier_root: str = ""  # The root under which it was listed, if that was another one.

    def renewed(self, **changes: Any) -> "Member":
        """Return it with a new key, so that it counts as not done."""
        key = secrets.token_hex(8)
        return self._replace(key=key, version=self.version or key, **changes)


def natural_key(name: str) -> tuple[list[Any], str]:
    """Return a key by which `frame2` sorts before `frame10`."""
    return [int(part) if j % 2 else part.lower() for j, part in enumerate(re.split(r"(\d+)", name))], name


def in_natural_order(members: Iterable[Member]) -> tuple[Member, ...]:
    """Sort members by name, with `frame2` before `frame10`."""
    return tuple(sorted(members, key=lambda member: natural_key(member.path)))


def digest_of(*facts: Any) -> str:
    """Return a digest of the `repr` of some values."""
    return xxhash.xxh3_64_hexdigest(repr(facts).encode())


def _from_format_2(root: str, rows: list[list[Any]]) -> "MemberList":
    """Read a member list of release 0.3.0. Its names began at the members' common folder, which becomes the root.

    The last entry of a row is the number of parts of the path that the name always had.
    """
    members = [Member(*row[:-1]) for row in rows]
    present = (row for row, member in zip(rows, members, strict=True) if not member.is_gone)
    common = posixpath.commonpath({"/".join(row[0].split("/")[: -row[-1]]) for row in present} or [""])
    named = (member._replace(path=posixpath.relpath(member.path, common or ".")) for member in members)
    return MemberList(join(root, common), tuple(named))


@dataclass(frozen=True)
class MemberList:
    """A member list holds all members that a result knows. No two have the same name."""

    root: str = ""
    members: tuple[Member, ...] = ()  # In natural order.
    witnesses: dict[str, str] = field(default_factory=dict)  # By version, digests of a few members. See `moves.py`.

    @classmethod
    def read(cls, files: Files) -> "MemberList | None":
        """Return a result's member list, or None where it is missing or damaged."""
        try:
            first, *lines = gzip.decompress(files.read(MEMBER_LIST) or b"").splitlines()
            head = json.loads(first)
            rows = json.loads(b"[%s]" % b",".join(lines))
        except (gzip.BadGzipFile, EOFError, zlib.error, ValueError):
            return None
        if "depth" in head["columns"]:
            return _from_format_2(head["root"], rows)
        return cls(head["root"], tuple(Member(*row) for row in rows), head["witnesses"])

    def write(self, files: Files) -> None:
        """Store the list in a result, as compressed JSON lines: a header, and then a line for each member."""
        head = {"root": self.root, "columns": Member._fields, "witnesses": self.witnesses}
        lines = map(json.dumps, (head, *self.members))
        files.write(MEMBER_LIST, gzip.compress("\n".join(lines).encode(), compresslevel=1, mtime=0))

    @cached_property
    def present(self) -> list[Member]:
        """Return the members that have not gone."""
        return [member for member in self.members if not member.is_gone]

    @cached_property
    def keys(self) -> set[str]:
        """Return the keys of all members, also of those that have gone."""
        return {member.key for member in self.members}

    def location_of(self, member: Member) -> str:
        """Return the member's whole path or URL."""
        if os.path.isabs(member.path) or not is_local(member.path):
            return member.path
        return f"{(member.earlier_root or self.root).rstrip('/')}/{member.path}"

    def with_present(self, change: Callable[[Member], Member]) -> "MemberList":
        """Return the list with `change` applied to each member that is present."""
        return replace(self, members=tuple(member if member.is_gone else change(member) for member in self.members))

    def after_listing(self, root: str, listed: Iterable[Member], may_rename: Callable[[Member], bool]) -> "MemberList":
        """Return the list after a new listing of `root`. A member keeps its key while it is unchanged, or is gone.

        An unchanged member that is now listed under another name keeps its key only if `may_rename` allows that.
        """
        by_location = {self.location_of(member): member for member in self.members}
        by_name: dict[str, Member] = {}
        for member in listed:
            earlier = by_location.get(f"{root.rstrip('/')}/{member.path}")
            if earlier and earlier.stamp and not member.stamp:
                continue
            is_unchanged = earlier and (earlier.size, earlier.stamp) == (member.size, member.stamp)
            if earlier and is_unchanged and (earlier.path == member.path or may_rename(earlier)):
                by_name[member.path] = earlier._replace(path=member.path, is_gone=False, earlier_root="")
            else:
                by_name[member.path] = member.renewed()
        kept = {member.key for member in by_name.values()}
        for member in self.members:
            if member.stamp and member.key not in kept:
                own_root = member.earlier_root or self.root
                gone = member._replace(is_gone=True, earlier_root="" if own_root == root else own_root)
                if gone.earlier_root and member.path in by_name:  # Another folder has a file of its name.
                    gone = gone._replace(path=self.location_of(member), earlier_root="")
                by_name.setdefault(gone.path, gone)
        return replace(self, root=root, members=in_natural_order(by_name.values()))
