"""Streams the members of a collection: files of known formats, Zarr stores, and the fields of plates."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from frft_dask.common.errors import InputError
from frft_dask.formats.gathering import ABOUT_THE_DATA, LEAST_ROWS_OF_A_SIGNAL, kind_of, ome_parts, one_for_each_image
from frft_dask.formats.in_place.folders import STORE_MARKS, OpenFolders, digest_of
from frft_dask.formats.in_place.patterns import Wanted, common_folder
from frft_dask.formats.recording import Stated
from frft_dask.formats.suffixes import KINDS, KINDS_OF_EITHER, KINDS_OF_IMAGES, TABLES
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.files import Listed
from frft_dask.storage.locations import contains, is_local, join, locate
from frft_dask.storage.marks import LITTER, RESULT_MARK
from frft_dask.storage.own_folder import JOURNAL, OWN_ENTRIES
from frft_dask.storage.places import files_at
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.sources.discovery import plate_fields
from frft_dask.storage.zarr_reading import open_node, quietly

# What a member's ending says that it holds. One that is NAMED is taken whatever that is.
SIGNALS, IMAGES, EITHER, NAMED = "signals", "images", "either", "named"
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_SNIFFED_BYTES = 1 << 15
_WORD = re.compile(rb"(?!nan|inf)(?<![a-z])[a-z]{3}", re.I)


def holds(path: str, options: Stated) -> str | None:
    """None for an ending that names no format."""
    suffix = os.path.splitext(path)[1].lower()
    # With a stated type any ending could be that of raw samples, but one such as .json hardly is.
    kind = kind_of(suffix, options) if suffix in KINDS or not suffix[1:].isalpha() else None
    return kind and (IMAGES if kind in KINDS_OF_IMAGES else EITHER if kind in KINDS_OF_EITHER else SIGNALS)


def _is_a_plain_folder(wanted: Wanted) -> bool:
    files, name = files_at(wanted.base), wanted.name
    if is_local(wanted.base) and not os.path.isdir(str(wanted)):
        return False
    return not any(map(files.look, (name, *(f"{name}/{mark}" for mark in STORE_MARKS))))


class Walk:
    """`output` is never taken for a member. `root` is the folder from which the members' paths start."""

    def __init__(self, wanted: Sequence[Wanted], options: Stated, output: str) -> None:
        if len(wanted) == 1 and wanted[0].name and _is_a_plain_folder(wanted[0]):
            wanted = [Wanted(locate(str(wanted[0])))]  # It is then the root, and may be renamed.
        self._options, self._output, self._wanted = options, output, wanted
        self.root = common_folder([each.base for each in wanted])
        self._files = files_at(self.root)
        self._tables, self._ome, self._has_others = list[Member](), list[tuple[Member, str]](), False
        self.skipped = 0
        """The files in folders that are of no known format, or that only describe the others."""

    def _prefix(self, folder: str) -> str:
        return f"{folder.rstrip('/')}/".removeprefix(f"{self.root.rstrip('/')}/")

    def _may_enter(self, path: str) -> bool:
        """Not what is hidden, not a link back to a folder above, not a result, and not what `find` or `clean` wrote."""
        location, (above, _, name) = join(self.root, path), path.rpartition("/")
        if name.startswith(".") or name == "__MACOSX" or location == self._output:
            return False
        if not is_local(location):
            return True
        is_a_loop = os.path.islink(location) and contains(location, os.path.dirname(location))
        return not (is_a_loop or os.path.isdir(join(location, JOB)) or self._is_ours(above, name))

    def _is_ours(self, folder: str, name: str) -> bool:
        return name in OWN_ENTRIES and bool(self._files.look(f"{folder}/{JOURNAL}".lstrip("/")))

    def _file(self, path: str, found: Listed, is_named: bool) -> Iterator[tuple[Member, str]]:
        name, sort = path.rpartition("/")[2], holds(path, self._options)
        if not is_named and name in LITTER:
            return
        if not is_named and (not sort or ABOUT_THE_DATA.fullmatch(os.path.splitext(name)[0])):
            self.skipped += 1
            return
        member = Member(path, found.size, found.stamp)
        if name.endswith((_META, _DATA)) and not self._options.dtype:
            if name.endswith(_DATA) and not is_named:
                return
            member = self._together([path.removesuffix(_DATA).removesuffix(_META) + end for end in (_META, _DATA)])
        if not is_named and kind_of(os.path.splitext(name)[1].lower(), self._options) == TABLES:
            self._tables.append(member)
        elif ".ome." in name.lower() and is_local(self.root):
            self._ome.append((member, NAMED if is_named else IMAGES))
        else:
            self._has_others = True
            yield member, NAMED if is_named else sort or EITHER

    def _together(self, paths: list[str]) -> Member:
        """The first stands for them all."""
        found = [each for each in map(self._files.look, paths) if each]
        return Member(paths[0], sum(each.size for each in found), f"x{digest_of([each[1:3] for each in found]):016x}")

    def _stores(self, store: Member, within: list[Member], is_named: bool) -> Iterator[tuple[Member, str]]:
        try:
            with quietly():
                root = open_node(join(self.root, store.path))
                if RESULT_MARK in root.attrs and not is_named:
                    return
                fields = {f"{store.path}/{path}" for path in plate_fields(root)}
        except (InputError, KeyError, TypeError, AttributeError, ValueError):
            fields = set()  # Reading it says what is wrong.
        self._has_others = True
        depths = [(each, each.path.count("/") - store.path.count("/")) for each in within if each.path in fields]
        for member in [each._replace(depth=depth) for each, depth in depths] or [store]:
            yield member, NAMED if is_named else EITHER

    def _below(self, wanted: Wanted, prefix: str) -> Iterator[tuple[Member, str]]:
        """`prefix` is the path of its base, with a `/`."""

        def entered(path: str) -> bool:
            return wanted.reaches(path) and self._may_enter(prefix + path)

        folders = OpenFolders(prefix, entered, wanted.matches, wanted.pattern == "**")
        for found in self._files.walk(prefix.rstrip("/"), entered):
            folder, path, name = folders.take(found), prefix + found.key, found.key.rpartition("/")[2]
            if not folder.is_entered or name[:1] in ("", ".") or self._is_ours(path.rpartition("/")[0], name):
                continue
            if not ((matches := wanted.matches(found.key)) or folder.is_wanted):
                continue
            is_named = matches and wanted.names_an_ending
            if name.lower().endswith(".zip" if is_named else ".zarr.zip"):
                yield Member(path, found.size, found.stamp, True), NAMED if is_named else EITHER
            elif is_named or not _is_of_a_store(name):
                yield from self._file(path, found, is_named)
        for store, *within in folders.stores():
            yield from self._stores(store, within, store.path == prefix.rstrip("/"))

    def _named(self, wanted: Wanted) -> Iterator[tuple[Member, str]]:
        path = self._prefix(wanted.base) + wanted.name
        if wanted.name and (found := self._files.look(path)):
            if path.lower().endswith(".zip"):
                yield Member(path, found.size, found.stamp, True), NAMED
            else:
                yield from self._file(path, found, is_named=True)
        elif not wanted.name:
            yield from self._below(wanted, path)
        elif os.path.isdir(str(wanted)) if is_local(self.root) else next(self._files.walk(path), None):
            yield from self._below(Wanted(str(wanted)), f"{path}/")
        else:
            yield Member(path, 0, ""), NAMED

    def _is_a_signal(self, table: Member) -> bool:
        """A table beside recordings mostly describes them, and then has words in its rows."""
        lines = (self._files.read(table.path, slice(0, _SNIFFED_BYTES)) or b"").replace(b"\0", b"").splitlines()
        rows = lines[-LEAST_ROWS_OF_A_SIGNAL - 1 : -1]
        is_long = len(rows) == LEAST_ROWS_OF_A_SIGNAL or table.size > _SNIFFED_BYTES
        return is_long and not any(map(_WORD.search, rows[len(rows) // 2 :]))

    def __iter__(self) -> Iterator[tuple[Member, str]]:
        """Each member, and what its ending says that it holds. One that is named twice comes twice."""
        for wanted in self._wanted:
            yield from self._named(wanted)
        by_path = {Path(self.root, member.path): (member, sort) for member, sort in self._ome}
        for path in one_for_each_image(sorted(by_path)):
            member, sort = by_path[path]
            yield self._together([member.path, *(os.path.relpath(each, self.root) for each in ome_parts(path))]), sort
        for table in self._tables:
            if not (self._has_others or by_path) or self._is_a_signal(table):
                yield table, SIGNALS
            else:
                self.skipped += 1


def _is_of_a_store(name: str) -> bool:
    return name in STORE_MARKS or bool(re.fullmatch(r"(c\.)?[\d.]+|c", name))
