"""The members of a collection as the last run listed them, and those that have gone since an earlier one."""

import gzip
import json
import posixpath
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import xxhash

from frft_dask.storage.files import Files
from frft_dask.storage.locations import join

ROSTER = "files.jsonl.gz"


class Member(NamedTuple):
    path: str  # From the collection's root, with `/`.
    size: int
    stamp: str  # Changes when it is written again. Empty for one that is named, and does not exist.
    is_store: bool = False
    key: str = ""  # Stands for this version of it, in records and packs.
    is_gone: bool = False
    depth: int = 1  # The parts of its path that its name always has. A plate's field keeps its row and its column.


def natural(name: str) -> tuple[list[Any], str]:
    """Sorts `frame2` before `frame10`."""
    return [int(part) if j % 2 else part.lower() for j, part in enumerate(re.split(r"(\d+)", name))], name


def _key(member: Member, taken: set[str]) -> str:
    """It follows from the member, so that a lost roster loses no work."""
    key = repr(member[:3])
    while (key := xxhash.xxh3_64_hexdigest(key.encode())) in taken:
        continue
    return key


@dataclass(frozen=True)
class Roster:
    root: str
    members: tuple[Member, ...]  # In natural order.

    @classmethod
    def read(cls, files: Files) -> "Roster | None":
        """None where it is missing or damaged."""
        try:
            head, *rows = gzip.decompress(files.read(ROSTER) or b"").splitlines()
            return cls(json.loads(head)["root"], tuple(Member(*row) for row in json.loads(b"[%s]" % b",".join(rows))))
        except (OSError, EOFError, zlib.error, ValueError) as error:
            if isinstance(error, OSError) and not isinstance(error, gzip.BadGzipFile):
                raise
            return None

    def write(self, files: Files) -> None:
        lines = map(json.dumps, ({"root": self.root, "columns": Member._fields}, *self.members))
        files.write(ROSTER, gzip.compress("\n".join(lines).encode(), compresslevel=1, mtime=0))

    @cached_property
    def present(self) -> list[Member]:
        return [member for member in self.members if not member.is_gone]

    @cached_property
    def _common(self) -> str:
        """The folder, within the root, that holds all members. Those that have gone have no say in it."""
        folders = {"/".join(member.path.split("/")[: -member.depth]) for member in self.present}
        common = posixpath.commonpath(folders or [""])
        return f"{common}/" if common else ""

    @property
    def folder(self) -> str:
        return join(self.root, self._common.removesuffix("/"))

    def name_of(self, path: str) -> str:
        """A member's path from the members' common folder."""
        common = self._common
        return path.removeprefix(common) if path.startswith(common) else "../" * common.count("/") + path

    def _seen_from(self, root: str) -> dict[str, Member]:
        """By their paths from another root. One that lies neither above nor below is taken for this one, moved."""
        above = f"{self.root}/".removeprefix(f"{root}/") if self.root.startswith(f"{root}/") else ""
        below = f"{root}/".removeprefix(f"{self.root}/") if root.startswith(f"{self.root}/") else ""
        paths = (above + member.path for member in self.members)
        paths = (
            path.removeprefix(below) if path.startswith(below) else "../" * below.count("/") + path for path in paths
        )
        return dict(zip(map(posixpath.normpath, paths) if above else paths, self.members, strict=True))

    def followed_by(self, root: str, listed: Iterable[Member]) -> "Roster":
        """A member keeps its key while it stays as it is, and also while it is gone."""
        known, taken, members = self._seen_from(root), {member.key for member in self.members}, []
        for member in listed:
            if (earlier := known.get(member.path)) and earlier.stamp and not member.stamp:
                continue
            known.pop(member.path, None)
            is_same = earlier and earlier[1:3] == member[1:3]
            members.append(member._replace(key=earlier.key if earlier and is_same else _key(member, taken)))
        members += (member._replace(path=path, is_gone=True) for path, member in known.items() if member.stamp)
        return Roster(root, tuple(sorted(members, key=lambda member: natural(member.path))))
