"""Write files outside a result, among a user's own, without harming those.

A command replaces only what it wrote itself and what is still as it wrote it, unless it is told to overwrite. So a
folder that it writes into has a journal, with a line for each file and its digest. The line comes before the file, so
that a killed command still knows its own.
"""

import contextlib
import itertools
import json
import os
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xxhash

from frft_dask.common.errors import InputError
from frft_dask.storage.input_files import InputFiles
from frft_dask.storage.locations import check_names
from frft_dask.storage.retry import retrying_if_locked

JOURNAL = ".frft-dask.jsonl"
# What `find` and `clean` write into their folder.
TABLE, CHANGES, WORKFLOW, PAGE = "chirps.csv", "cleaned.csv", "workflow.yaml", "report.html"
RESULT, CLEANED = "result.zarr", "cleaned"
INPUT = "input.zarr"  # Up to release 0.3.0 they also copied their files there.
OWN_ENTRIES = (TABLE, CHANGES, WORKFLOW, PAGE, INPUT, RESULT, CLEANED)
_JOURNAL_VERSION = 1
_HASHED_AT_ONCE = 1 << 20
_NAMES_SHOWN = 5


@contextmanager
def replacing(file: str | Path, before: Callable[[Path], None] = lambda draft: None) -> Iterator[Path]:
    """Yield the path of a draft to write, which replaces `file` only once it is whole.

    When the context ends, the draft is synced, `before` is called with its path, and then it is renamed.
    """
    path = Path(file).expanduser()
    check_names(str(path))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{file} cannot be written: give a file in a folder that exists.")
    # The draft is not named after the file, whose name may already be as long as the disk allows.
    draft = path.with_name(f".frft-dask-{uuid.uuid4().hex[:12]}.draft")
    try:
        yield draft
        with retrying_if_locked(open)(draft, "rb+") as written:
            os.fsync(written.fileno())
        before(draft)
        retrying_if_locked(os.replace)(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def digest_of(*paths: Path) -> str:
    """Return a digest of the content of these files."""
    digest = xxhash.xxh3_128()
    for path in paths:
        with retrying_if_locked(open)(path, "rb") as file:
            while part := file.read(_HASHED_AT_ONCE):
                digest.update(part)
    return digest.hexdigest()


def journal_entries(content: bytes) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield the file's name, its digest and its other facts, for each line of a journal."""
    for line in content.splitlines():
        with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):  # A kill may leave half a line.
            facts = json.loads(line)
            del facts["format_version"]
            yield facts.pop("file"), facts.pop("xxh3"), facts


def _journal_line(name: str, digest: str, facts: dict[str, Any]) -> str:
    return json.dumps({"format_version": _JOURNAL_VERSION, "file": name, "xxh3": digest, **facts}) + "\n"


def abridged_list(names: list[str]) -> str:
    """Return the first few names for a message, with the number of the others."""
    shown = ", ".join(names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        return shown + f" and {len(names) - _NAMES_SHOWN:,} more"
    return shown


class JournaledFolder:
    """A journaled folder writes files, and keeps the journal that tells which of them it may replace.

    Names are paths from the folder, with `/`. Not even `overwrite` lets it replace one of its `inputs`.
    """

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path = path
        self._overwrite = overwrite
        self._lock = threading.RLock()
        self.inputs = InputFiles()
        self.facts: dict[str, dict[str, Any]] = {}
        """This holds what has been noted of each file's latest version, by its name."""
        self._digests: dict[str, list[str]] = defaultdict(list)
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for name, digest, facts in journal_entries((path / JOURNAL).read_bytes()):
                self._digests[name].append(digest)
                self.facts[name] = facts

    def lists(self, name: str) -> bool:
        """Tell whether a command wrote a file of that name, which may have been changed since."""
        return name in self._digests

    def is_as_written(self, name: str) -> bool:
        """Tell whether the file exists, is no link, and has a content that a command wrote."""
        path = self.path / name
        return self.lists(name) and path.is_file() and not path.is_symlink() and digest_of(path) in self._digests[name]

    def check(self, names: Iterable[str]) -> None:
        """Raise an InputError unless each of these files may be written."""
        existing = [name for name in names if os.path.lexists(self.path / name)]
        for name in existing:
            if input_path := self.inputs.at(self.path / name):
                raise InputError(
                    f"{input_path} would be overwritten, since this command writes {name}. Choose another --out."
                )
        if self._overwrite:
            return
        taken = [name for name in existing if not self.is_as_written(name)]
        if taken:
            why = (
                "changed since it was written"
                if all(map(self.lists, taken))
                else "which this command has no record of writing"
            )
            raise InputError(
                f"{self.path} holds {abridged_list(taken)}, {why}. "
                "Choose another place, or replace that with --overwrite."
            )

    def _append(self, name: str, digest: str, facts: dict[str, Any]) -> None:
        with self._lock, (self.path / JOURNAL).open("a", encoding="ascii") as journal:
            journal.write("\n" + _journal_line(name, digest, facts))
            self._digests[name].append(digest)
            self.facts[name] = facts

    @contextmanager
    def writing(self, name: str, facts: dict[str, Any] | None = None) -> Iterator[Path]:
        """Yield a draft's path to write to, as `replacing` does, and enter the file in the journal with its `facts`.

        The old file is checked at the last moment, since it may have been edited during a long run.
        """

        def check_and_record(draft: Path) -> None:
            self.check([name])
            self._append(name, digest_of(draft), facts or {})

        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path / name, check_and_record) as draft:
            yield draft

    def note(self, name: str, facts: dict[str, Any]) -> None:
        """Record facts about a file that has just been written, such as what it was made from."""
        self._append(name, self._digests[name][-1], facts)

    def move_aside(self, names: list[str], folder: str) -> str:
        """Move files of `folder` into its first subfolder `earlier-N` where all their names are free. Return that."""
        with self._lock:
            for number in itertools.count(1):
                aside = f"{folder}/earlier-{number}"
                moves = {name: aside + name.removeprefix(folder) for name in names}
                if not any(os.path.lexists(self.path / target) for target in moves.values()):
                    break
            for name, target in moves.items():
                (self.path / target).parent.mkdir(parents=True, exist_ok=True)
                self._append(target, digest_of(self.path / name), {})
                retrying_if_locked(os.rename)(self.path / name, self.path / target)
        return aside

    def tidy(self) -> None:
        """Rewrite the journal with only the last line for each file that still exists.

        Every write that was begun must have ended.
        """
        existing = [name for name in self._digests if (self.path / name).exists()]
        lines = [_journal_line(name, self._digests[name][-1], self.facts[name]) for name in existing]
        if self._digests:
            with replacing(self.path / JOURNAL) as draft:
                draft.write_text("".join(lines), "ascii")
