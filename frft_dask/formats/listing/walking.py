"""Stream the members of a collection: files of known formats, Zarr stores, and the fields of OME-Zarr plates."""

import contextlib
import os
import re
import string
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from frft_dask.common.errors import InputError
from frft_dask.formats.fetching import as_local_file
from frft_dask.formats.listing.folders import STORE_MARKS, ListedFolder, OpenFolders, digest_of
from frft_dask.formats.listing.patterns import InputPattern, common_folder
from frft_dask.formats.listing.skipping import HIDDEN, MOST_NAMED, Skipped
from frft_dask.formats.parts import ome_parts, one_for_each_image
from frft_dask.formats.recording import ReaderOptions
from frft_dask.formats.suffixes import KINDS, KINDS_OF_EITHER, KINDS_OF_IMAGES, RAW, TABLES
from frft_dask.formats.text.delimited import holds_a_table
from frft_dask.formats.unsupported import digital_rf_advice
from frft_dask.storage.files import FileInfo
from frft_dask.storage.locations import contains, is_local, join, locate
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.own_folder import INPUT, JOURNAL, OWN_ENTRIES, RESULT, WORKFLOW, journal_entries
from frft_dask.storage.places import files_at
from frft_dask.storage.results.lease import JOB
from frft_dask.storage.sources.discovery import plate_fields, plate_wells
from frft_dask.storage.zarr_reading import open_node, without_zarr_warnings

# A member's category says what it holds, going by its suffix. One that the user NAMED is taken whatever it holds.
SIGNALS, IMAGES, EITHER, NAMED = "signals", "images", "either", "named"
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_WRITTEN_BY_A_JOB = "that a job of frft-dask has written"
_REPEATED_LINK = "linked to an input that is already included"
_SNIFFED_BYTES = 1 << 15
LEAST_ROWS_OF_A_SIGNAL = 32  # Beside other files, a shorter table is assumed to be a list of those files.
_WORD = re.compile(rb"(?!nan|inf)(?<![a-z])[a-z]{3}", re.I)


def kind_of(suffix: str, options: ReaderOptions) -> str | None:
    """Return the kind of file that a suffix stands for. With a stated sample type, that is raw samples or None."""
    if not options.dtype:
        return KINDS.get(suffix)
    return RAW if KINDS.get(suffix, RAW) == RAW or suffix in (".dat", ".sigmf-data") else None


def _category_of(path: str, options: ReaderOptions) -> str | None:
    """Return SIGNALS, IMAGES or EITHER, going by a file's suffix; or None for a suffix of no known format."""
    suffix = os.path.splitext(path)[1].lower()
    # With a stated type any ending could be that of raw samples, but one such as .json hardly is.
    kind = kind_of(suffix, options) if suffix in KINDS or not suffix[1:].isalpha() else None
    if kind is None:
        return None
    if kind in KINDS_OF_IMAGES:
        return IMAGES
    return EITHER if kind in KINDS_OF_EITHER else SIGNALS


def _inspect_store(location: str) -> tuple[bool, list[str], list[str]]:
    """Return whether a Zarr store is a result, and for a plate, the paths of its fields and of its missing wells."""
    # Any fault is reported later, when the store is read as a member.
    with contextlib.suppress(InputError, KeyError, TypeError, AttributeError, ValueError), without_zarr_warnings():
        node = open_node(location)
        absent = [path for path in plate_wells(node) if node.get(path) is None]
        return RESULT_MARK in node.attrs, list(plate_fields(node)), absent
    return False, [], []


def _holds_members(wanted: InputPattern) -> bool:
    """Tell whether the pattern names a folder or a plate, and so is not a member itself."""
    files, name = files_at(wanted.base), wanted.name
    if files.look(name) or (is_local(wanted.base) and not os.path.isdir(str(wanted))):
        return False
    is_store = any(files.look(f"{name}/{mark}") for mark in STORE_MARKS)
    if not is_store:
        return True
    _, fields, _ = _inspect_store(str(wanted))
    return bool(fields)


class Walk:
    """A walk lists the members that some patterns select, and can be iterated once. `output` is never a member.

    The members' paths are relative to `root`, which depends on the patterns alone. `skipped` records what was left out.
    """

    def __init__(self, wanted: Sequence[InputPattern], options: ReaderOptions, output: str) -> None:
        if len(wanted) == 1 and wanted[0].name and _holds_members(wanted[0]):
            folder = str(wanted[0])  # It is then the root, and may be renamed.
            wanted = [InputPattern(locate(folder) if is_local(folder) else folder)]
        self._options, self._output, self._wanted = options, output, wanted
        self.root = common_folder([pattern.base for pattern in wanted])
        self.skipped = Skipped()
        self._files = files_at(self.root)
        # Tables and OME-TIFF files are held back until the end, since other files decide whether they are members.
        self._tables: list[Member] = []
        self._ome: list[tuple[Member, str]] = []
        self._has_others = False
        self._links: dict[str, str] = {}  # This maps each target to the first link that led to it.
        self._journals: dict[str, set[str]] = {}
        self._skipped_folders: dict[str, str] = {}  # The reasons are kept by path, as a folder may come up twice.

    def _prefix(self, folder: str) -> str:
        """Return a folder's path relative to the root, ending in `/` unless it is the root itself."""
        return f"{folder.rstrip('/')}/".removeprefix(f"{self.root.rstrip('/')}/")

    def _written_in(self, folder: str) -> set[str]:
        """Return the names that the folder's journal lists."""
        if folder not in self._journals:
            content = self._files.read(f"{folder}/{JOURNAL}".lstrip("/")) or b""
            self._journals[folder] = {name for name, *_ in journal_entries(content)}
        return self._journals[folder]

    def _is_ours(self, path: str) -> bool:
        """Tell whether `find` or `clean` wrote this very file."""
        parts = path.split("/")
        depths = (depth for depth, part in enumerate(parts) if part in OWN_ENTRIES)
        return any("/".join(parts[depth:]) in self._written_in("/".join(parts[:depth])) for depth in depths)

    def _may_enter(self, path: str) -> bool:
        """Tell whether to look into a folder.

        Hidden folders, links to a parent folder or to what is taken already, and the stores of our own jobs are
        skipped.
        """
        location = join(self.root, path)
        parent, _, name = path.rpartition("/")
        if location == self._output or (name in (INPUT, RESULT) and WORKFLOW in self._written_in(parent)):
            return False
        if name.startswith("."):
            self._skipped_folders[path] = HIDDEN
        elif is_local(location) and os.path.isdir(join(location, JOB)):
            self._skipped_folders[path] = _WRITTEN_BY_A_JOB
        elif is_local(location) and os.path.islink(location):
            if contains(location, os.path.dirname(location)):
                return False
            if self._is_a_repeat(path):
                self._skipped_folders[path] = _REPEATED_LINK
        return path not in self._skipped_folders

    def _is_a_repeat(self, link: str) -> bool:
        """Tell whether a link leads to what is taken by its own path, or to a folder that an earlier link led to."""
        target = os.path.realpath(join(self.root, link))
        is_taken = any(wanted.takes(target) for wanted in self._wanted) and "/." not in target.removeprefix(self.root)
        if os.path.isdir(target):
            return is_taken or self._links.setdefault(target, link) != link
        return is_taken and os.path.splitext(target)[1] == os.path.splitext(link)[1]

    def _file_members(self, path: str, entry: FileInfo, is_named: bool) -> Iterator[tuple[Member, str]]:
        """Yield a file's member and category, unless it is held back or is the data half of a SigMF pair."""
        name = path.rpartition("/")[2]
        member = Member(path, entry.size, entry.stamp)
        if name.endswith((_META, _DATA)) and not self._options.dtype:
            stem = path.removesuffix(_DATA).removesuffix(_META)
            if name.endswith(_DATA) and not is_named and self._files.look(stem + _META):
                return
            member = self._joint_member([stem + _META, stem + _DATA])
        if not is_named and kind_of(os.path.splitext(name)[1].lower(), self._options) == TABLES:
            self._tables.append(member)
        elif ".ome." in name.lower() and is_local(self.root) and member.stamp:
            self._ome.append((member, NAMED if is_named else IMAGES))
        else:
            self._has_others = True
            yield member, NAMED if is_named else _category_of(path, self._options) or EITHER

    def _joint_member(self, paths: list[str]) -> Member:
        """Return one member for several files, with the path of the first and the size and stamp of them all."""
        entries = [entry for entry in map(self._files.look, paths) if entry]
        digest = digest_of([(entry.size, entry.stamp) for entry in entries])
        return Member(paths[0], sum(entry.size for entry in entries), f"x{digest:016x}")

    def _store_members(self, store: Member, nested: list[Member], is_named: bool) -> Iterator[tuple[Member, str]]:
        """Yield a Zarr store, or each field if it is a plate. A result of ours is skipped unless the user named it."""
        is_a_result, field_paths, absent_wells = _inspect_store(join(self.root, store.path))
        if is_a_result and not is_named:
            self._skipped_folders[store.path] = _WRITTEN_BY_A_JOB
            return
        self._has_others = True
        fields = {f"{store.path}/{path}".lstrip("/") for path in field_paths}
        missing_wells = [f"{store.path}/{path}".lstrip("/") for path in absent_wells]
        self.skipped.add("listed by the plate, but missing", missing_wells, noun="well")
        for member in [inner for inner in nested if inner.path in fields] or [store]:
            yield member, NAMED if is_named else EITHER

    def _is_text(self, path: str) -> bool:
        head = self._files.read(path, slice(0, _SNIFFED_BYTES)) or b""
        return bool(head) and not head.translate(None, string.printable.encode())

    def _raw_members(self, top: ListedFolder, prefix: str) -> Iterator[tuple[Member, str]]:
        """Yield the files of unknown suffix that may hold raw samples of the stated type, and skip the others."""
        skipped = []
        for entry in top.unknown:
            path = prefix + entry.key
            if _category_of(path, self._options) and not (entry.size <= _SNIFFED_BYTES and self._is_text(path)):
                yield from self._file_members(path, entry, is_named=False)
            else:
                skipped.append(path)
        self.skipped.add("of unknown format", skipped, top.unknown_count - len(top.unknown) + len(skipped))

    def _members_below(self, wanted: InputPattern, prefix: str) -> Iterator[tuple[Member, str]]:
        """Yield the members that match a pattern below its base folder.

        `prefix` is that folder's path, ending in `/`.
        """

        def entered(path: str) -> bool:
            return wanted.reaches(path) and self._may_enter(prefix + path)

        is_a_folder = wanted.pattern == "**" and is_local(wanted.base) and self._options.variable is None
        if is_a_folder and (advice := digital_rf_advice(Path(wanted.base))):
            raise InputError(advice)
        most_unknown = sys.maxsize if self._options.dtype else MOST_NAMED
        folders = OpenFolders(prefix, entered, wanted.matches, wanted.pattern == "**", most_unknown)
        for entry in self._files.walk(prefix.rstrip("/"), entered):
            folder = folders.add_file(entry)
            path = prefix + entry.key
            name = entry.key.rpartition("/")[2]
            if not (folder.is_entered and name) or self._is_ours(path):
                continue
            matches = wanted.matches(entry.key)
            if not (matches or folder.is_wanted):
                continue
            is_named = matches and wanted.names_an_ending
            is_zipped_store = name.lower().endswith(".zip" if is_named else ".zarr.zip")
            is_known = is_named or (os.path.splitext(name)[1].lower() in KINDS and _category_of(path, self._options))
            if name.startswith("."):
                self.skipped.add(HIDDEN, [path] if is_known or is_zipped_store else [])
            elif entry.is_link and (is_known or is_zipped_store) and self._is_a_repeat(path):
                self.skipped.add(_REPEATED_LINK, [path])
            elif is_zipped_store:
                yield Member(path, entry.size, entry.stamp, is_store=True), NAMED if is_named else EITHER
            elif is_known:
                yield from self._file_members(path, entry, is_named)
            else:
                folders.hold_unknown([entry], 1)
        top = folders.close_all()
        yield from self._raw_members(top, prefix)
        for store, *nested in top.stores:
            yield from self._store_members(store, nested, is_named=store.path == prefix.rstrip("/"))

    def _is_folder(self, wanted: InputPattern, path: str) -> bool:
        if is_local(self.root):
            return os.path.isdir(str(wanted))
        return bool(next(self._files.walk(path), None))

    def _members_of(self, wanted: InputPattern) -> Iterator[tuple[Member, str]]:
        """Yield the members that one input pattern selects, whether it is a file, a folder or a glob."""
        path = self._prefix(wanted.base) + wanted.name
        if wanted.name and (entry := self._files.look(path)):
            if path.lower().endswith(".zip"):
                yield Member(path, entry.size, entry.stamp, is_store=True), NAMED
            else:
                yield from self._file_members(path, entry, is_named=True)
        elif not wanted.name:
            yield from self._members_below(wanted, path)
        elif self._is_folder(wanted, path):
            yield from self._members_below(InputPattern(str(wanted)), f"{path}/")
        else:
            yield Member(path, 0, ""), NAMED  # The empty stamp marks a file that does not exist.

    def _is_a_signal(self, table: Member) -> bool:
        """Tell whether a table that lies beside recordings is a signal too.

        Most such tables describe the recordings, and then have words in their rows.
        """
        head = self._files.read(table.path, slice(0, _SNIFFED_BYTES)) or b""
        lines = head.replace(b"\0", b"").splitlines()
        rows = lines[-LEAST_ROWS_OF_A_SIGNAL - 1 : -1]
        is_long = len(rows) == LEAST_ROWS_OF_A_SIGNAL or table.size > _SNIFFED_BYTES
        return is_long and not any(map(_WORD.search, rows[len(rows) // 2 :]))

    def _is_prose(self, table: Member) -> bool:
        """Tell whether it is a small .txt file without rows of numbers, such as a README."""
        if not (table.path.lower().endswith(".txt") and 0 < table.size <= _SNIFFED_BYTES):
            return False
        with as_local_file(self._files, table) as path:
            return not holds_a_table(path, 2)

    def __iter__(self) -> Iterator[tuple[Member, str]]:
        """Yield each member and its category. A member that two patterns select comes twice."""
        for wanted in self._wanted:
            yield from self._members_of(wanted)
        by_path = {Path(self.root, member.path): (member, category) for member, category in self._ome}
        for path in one_for_each_image(sorted(by_path)):
            member, category = by_path[path]
            other_parts = [os.path.relpath(part, self.root) for part in ome_parts(path)]
            yield self._joint_member([member.path, *other_parts]), category
        has_other_members = self._has_others or bool(by_path)
        for table in self._tables:
            is_member = self._is_a_signal(table) if has_other_members else not self._is_prose(table)
            if is_member:
                yield table, SIGNALS
            else:
                self.skipped.add("of text that does not look like a signal", [table.path])
        for folder, reason in self._skipped_folders.items():
            self.skipped.add(reason, [folder], noun="folder")
