"""Streams the members of a collection: files of known formats, Zarr stores, and the fields of plates."""

import contextlib
import os
import re
import string
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from frft_dask.common.errors import InputError
from frft_dask.formats.fetching import on_this_disk
from frft_dask.formats.listing.folders import STORE_MARKS, ListedFolder, OpenFolders, digest_of
from frft_dask.formats.listing.patterns import Wanted, common_folder
from frft_dask.formats.listing.skipping import HIDDEN, MOST_NAMED, Skipped
from frft_dask.formats.parts import ome_parts, one_for_each_image
from frft_dask.formats.recording import Stated
from frft_dask.formats.suffixes import KINDS, KINDS_OF_EITHER, KINDS_OF_IMAGES, RAW, TABLES
from frft_dask.formats.text.delimited import holds_a_table
from frft_dask.formats.unsupported import digital_rf_advice
from frft_dask.storage.files import Listed
from frft_dask.storage.locations import contains, is_local, join, locate
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.members.roster import Member
from frft_dask.storage.own_folder import INPUT, JOURNAL, OWN_ENTRIES, RESULT, WORKFLOW, journal_entries
from frft_dask.storage.places import files_at
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.sources.discovery import plate_fields, plate_wells
from frft_dask.storage.zarr_reading import open_node, quietly

# What a member's ending says that it holds. One that is NAMED is taken whatever that is.
SIGNALS, IMAGES, EITHER, NAMED = "signals", "images", "either", "named"
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_OF_A_JOB = "that a job of frft-dask has written"
_A_LINK = "that only links to what is taken already"
_SNIFFED_BYTES = 1 << 15
LEAST_ROWS_OF_A_SIGNAL = 32  # Beside other files, a shorter table is taken for a list of them.
_WORD = re.compile(rb"(?!nan|inf)(?<![a-z])[a-z]{3}", re.I)


def kind_of(suffix: str, options: Stated) -> str | None:
    """Return the kind of file that an ending names. With a stated type, that is raw samples or nothing."""
    if not options.dtype:
        return KINDS.get(suffix)
    return RAW if KINDS.get(suffix, RAW) == RAW or suffix in (".dat", ".sigmf-data") else None


def holds(path: str, options: Stated) -> str | None:
    """None for an ending that names no format."""
    suffix = os.path.splitext(path)[1].lower()
    # With a stated type any ending could be that of raw samples, but one such as .json hardly is.
    kind = kind_of(suffix, options) if suffix in KINDS or not suffix[1:].isalpha() else None
    return kind and (IMAGES if kind in KINDS_OF_IMAGES else EITHER if kind in KINDS_OF_EITHER else SIGNALS)


def _look_into(location: str) -> tuple[bool, list[str], list[str]]:
    """Return whether a store is a result; and of a plate, the paths of its fields and of the wells that it lacks."""
    # Reading it as a member says what is wrong.
    with contextlib.suppress(InputError, KeyError, TypeError, AttributeError, ValueError), quietly():
        node = open_node(location)
        absent = [path for path in plate_wells(node) if node.get(path) is None]
        return RESULT_MARK in node.attrs, list(plate_fields(node)), absent
    return False, [], []


def _holds_members(wanted: Wanted) -> bool:
    """Return whether it names a folder or a plate, and so is no member itself."""
    files, name = files_at(wanted.base), wanted.name
    if files.look(name) or (is_local(wanted.base) and not os.path.isdir(str(wanted))):
        return False
    return not any(files.look(f"{name}/{mark}") for mark in STORE_MARKS) or bool(_look_into(str(wanted))[1])


class Walk:
    """Lists the members once. `output` is never taken for one.

    The members' paths start from `root`, which follows from what is wanted alone.
    """

    def __init__(self, wanted: Sequence[Wanted], options: Stated, output: str) -> None:
        if len(wanted) == 1 and wanted[0].name and _holds_members(wanted[0]):
            folder = str(wanted[0])  # It is then the root, and may be renamed.
            wanted = [Wanted(locate(folder) if is_local(folder) else folder)]
        self._options, self._output, self._wanted = options, output, wanted
        self.root, self.skipped = common_folder([each.base for each in wanted]), Skipped()
        self._files = files_at(self.root)
        self._tables, self._ome, self._has_others = list[Member](), list[tuple[Member, str]](), False
        self._links: dict[str, str] = {}  # The first link to each target.
        self._journals: dict[str, set[str]] = {}
        self._skipped_folders: dict[str, str] = {}  # With the reasons. A folder may be asked about twice.

    def _prefix(self, folder: str) -> str:
        return f"{folder.rstrip('/')}/".removeprefix(f"{self.root.rstrip('/')}/")

    def _written_in(self, folder: str) -> set[str]:
        """Return the names that the folder's journal lists."""
        if folder not in self._journals:
            content = self._files.read(f"{folder}/{JOURNAL}".lstrip("/")) or b""
            self._journals[folder] = {name for name, *_ in journal_entries(content)}
        return self._journals[folder]

    def _is_ours(self, path: str) -> bool:
        """Return whether `find` or `clean` wrote this very file."""
        parts = path.split("/")
        starts = (at for at, part in enumerate(parts) if part in OWN_ENTRIES)
        return any("/".join(parts[at:]) in self._written_in("/".join(parts[:at])) for at in starts)

    def _may_enter(self, path: str) -> bool:
        """Return False for what is hidden, a link back to a folder above, and a store that a job of ours writes."""
        location, (above, _, name) = join(self.root, path), path.rpartition("/")
        if location == self._output or (name in (INPUT, RESULT) and WORKFLOW in self._written_in(above)):
            return False
        if name.startswith("."):
            self._skipped_folders[path] = HIDDEN
        elif is_local(location) and os.path.isdir(join(location, JOB)):
            self._skipped_folders[path] = _OF_A_JOB
        elif is_local(location) and os.path.islink(location):
            if contains(location, os.path.dirname(location)):
                return False
            if self._is_a_repeat(path):
                self._skipped_folders[path] = _A_LINK
        return path not in self._skipped_folders

    def _is_a_repeat(self, link: str) -> bool:
        """Tell whether a link leads to what is taken by its own path, or to a folder that an earlier link led to."""
        target = os.path.realpath(join(self.root, link))
        is_taken = any(wanted.takes(target) for wanted in self._wanted) and "/." not in target.removeprefix(self.root)
        if os.path.isdir(target):
            return is_taken or self._links.setdefault(target, link) != link
        return is_taken and os.path.splitext(target)[1] == os.path.splitext(link)[1]

    def _file(self, path: str, found: Listed, is_named: bool) -> Iterator[tuple[Member, str]]:
        name, member = path.rpartition("/")[2], Member(path, found.size, found.stamp)
        if name.endswith((_META, _DATA)) and not self._options.dtype:
            both = [path.removesuffix(_DATA).removesuffix(_META) + end for end in (_META, _DATA)]
            if name.endswith(_DATA) and not is_named and self._files.look(both[0]):
                return
            member = self._together(both)
        if not is_named and kind_of(os.path.splitext(name)[1].lower(), self._options) == TABLES:
            self._tables.append(member)
        elif ".ome." in name.lower() and is_local(self.root) and member.stamp:
            self._ome.append((member, NAMED if is_named else IMAGES))
        else:
            self._has_others = True
            yield member, NAMED if is_named else holds(path, self._options) or EITHER

    def _together(self, paths: list[str]) -> Member:
        """The first stands for them all."""
        found = [each for each in map(self._files.look, paths) if each]
        return Member(paths[0], sum(each.size for each in found), f"x{digest_of([each[1:3] for each in found]):016x}")

    def _stores(self, store: Member, within: list[Member], is_named: bool) -> Iterator[tuple[Member, str]]:
        is_a_result, paths, absent_wells = _look_into(join(self.root, store.path))
        if is_a_result and not is_named:
            self._skipped_folders[store.path] = _OF_A_JOB
            return
        self._has_others = True
        fields = {f"{store.path}/{path}".lstrip("/") for path in paths}
        names = [f"{store.path}/{path}".lstrip("/") for path in absent_wells]
        self.skipped.add("that the plate lists, but does not hold", names, noun="well")
        for member in [inner for inner in within if inner.path in fields] or [store]:
            yield member, NAMED if is_named else EITHER

    def _is_text(self, path: str) -> bool:
        head = self._files.read(path, slice(0, _SNIFFED_BYTES)) or b""
        return bool(head) and not head.translate(None, string.printable.encode())

    def _unknown(self, top: ListedFolder, prefix: str) -> Iterator[tuple[Member, str]]:
        """Yield those files without a known ending that may hold samples of the stated type, and skip the others."""
        skipped = []
        for found in top.unknown:
            path = prefix + found.key
            if holds(path, self._options) and not (found.size <= _SNIFFED_BYTES and self._is_text(path)):
                yield from self._file(path, found, is_named=False)
            else:
                skipped.append(path)
        self.skipped.add("of unknown format", skipped, top.unknown_count - len(top.unknown) + len(skipped))

    def _below(self, wanted: Wanted, prefix: str) -> Iterator[tuple[Member, str]]:
        """`prefix` is the path of its base, with a `/`."""

        def entered(path: str) -> bool:
            return wanted.reaches(path) and self._may_enter(prefix + path)

        is_a_folder = wanted.pattern == "**" and is_local(wanted.base) and self._options.variable is None
        if is_a_folder and (advice := digital_rf_advice(Path(wanted.base))):
            raise InputError(advice)
        most_unknown = sys.maxsize if self._options.dtype else MOST_NAMED
        folders = OpenFolders(prefix, entered, wanted.matches, wanted.pattern == "**", most_unknown)
        for found in self._files.walk(prefix.rstrip("/"), entered):
            folder, path, name = folders.take(found), prefix + found.key, found.key.rpartition("/")[2]
            if not (folder.is_entered and name) or self._is_ours(path):
                continue
            if not ((matches := wanted.matches(found.key)) or folder.is_wanted):
                continue
            is_named = matches and wanted.names_an_ending
            is_zipped_store = name.lower().endswith(".zip" if is_named else ".zarr.zip")
            is_known = is_named or (os.path.splitext(name)[1].lower() in KINDS and holds(path, self._options))
            if name.startswith("."):
                self.skipped.add(HIDDEN, [path] if is_known or is_zipped_store else [])
            elif found.is_link and (is_known or is_zipped_store) and self._is_a_repeat(path):
                self.skipped.add(_A_LINK, [path])
            elif is_zipped_store:
                yield Member(path, found.size, found.stamp, True), NAMED if is_named else EITHER
            elif is_known:
                yield from self._file(path, found, is_named)
            else:
                folders.hold_unknown([found], 1)
        top = folders.top()
        yield from self._unknown(top, prefix)
        for store, *within in top.stores:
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

    def _is_prose(self, table: Member) -> bool:
        if not (table.path.lower().endswith(".txt") and 0 < table.size <= _SNIFFED_BYTES):
            return False
        with on_this_disk(self._files, table) as path:
            return not holds_a_table(path, 2)  # Such as a README.

    def __iter__(self) -> Iterator[tuple[Member, str]]:
        """Each member, and what its ending says that it holds. One that is named twice comes twice."""
        for wanted in self._wanted:
            yield from self._named(wanted)
        by_path = {Path(self.root, member.path): (member, sort) for member, sort in self._ome}
        for path in one_for_each_image(sorted(by_path)):
            member, sort = by_path[path]
            yield self._together([member.path, *(os.path.relpath(each, self.root) for each in ome_parts(path))]), sort
        for table in self._tables:
            if self._is_a_signal(table) if self._has_others or by_path else not self._is_prose(table):
                yield table, SIGNALS
            else:
                self.skipped.add("of text that does not look like a signal", [table.path])
        for folder, reason in self._skipped_folders.items():
            self.skipped.add(reason, [folder], noun="folder")
