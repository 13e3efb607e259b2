"""Files that are written outside a result, among a user's own.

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
from frft_dask.storage.retry import once_let_go

JOURNAL = ".frft-dask.jsonl"
# What `find` and `clean` write into their folder.
TABLE, CHANGES, WORKFLOW, PAGE = "chirps.csv", "cleaned.csv", "workflow.yaml", "report.html"
RESULT, CLEANED = "result.zarr", "cleaned"
INPUT = "input.zarr"  # Up to release 0.3.0 they also copied their files there.
OWN_ENTRIES = (TABLE, CHANGES, WORKFLOW, PAGE, INPUT, RESULT, CLEANED)
_JOURNAL_VERSION = 1
_HASHED_AT_ONCE = 1 << 20
_LISTED = 5


@contextmanager
def replacing(file: str | Path, before: Callable[[Path], None] = lambda draft: None) -> Iterator[Path]:
    """A path to write to, which becomes `file` only once it is whole, and `before` has had a look."""
    check_names(str(path := Path(file).expanduser()))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{file} cannot be written: give a file in a folder that exists.")
    # Not named after the file, whose name may be the longest that there is.
    draft = path.with_name(f".frft-dask-{uuid.uuid4().hex[:12]}.draft")
    try:
        yield draft
        with once_let_go(open)(draft, "rb+") as written:
            os.fsync(written.fileno())
        before(draft)
        once_let_go(os.replace)(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def digest_of(*paths: Path) -> str:
    """Return a digest of the content of these files."""
    digest = xxhash.xxh3_128()
    for path in paths:
        with once_let_go(open)(path, "rb") as file:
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


def _line(name: str, digest: str, facts: dict[str, Any]) -> str:
    return json.dumps({"format_version": _JOURNAL_VERSION, "file": name, "xxh3": digest, **facts}) + "\n"


def some_of(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


class OwnFolder:
    """A folder with its journal. Names are paths from the folder, with `/`. No flag lets it replace its `inputs`."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self._overwrite, self._lock = path, overwrite, threading.RLock()
        self.inputs = InputFiles()
        self.facts: dict[str, dict[str, Any]] = {}
        """What has been noted of each file's latest version."""
        self._digests: dict[str, list[str]] = defaultdict(list)
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for name, digest, facts in journal_entries((path / JOURNAL).read_bytes()):
                self._digests[name].append(digest)
                self.facts[name] = facts

    def lists(self, name: str) -> bool:
        """Whether a command wrote a file of that name, which may have been changed since."""
        return name in self._digests

    def is_as_written(self, name: str) -> bool:
        path = self.path / name
        return self.lists(name) and path.is_file() and not path.is_symlink() and digest_of(path) in self._digests[name]

    def check(self, names: Iterable[str]) -> None:
        """Refuses unless each of these may be written."""
        existing = [name for name in names if os.path.lexists(self.path / name)]
        for name in existing:
            if read := self.inputs.at(self.path / name):
                raise InputError(f"{read} lies where this command writes, as {name}. Choose another --out.")
        if not self._overwrite and (taken := [name for name in existing if not self.is_as_written(name)]):
            why = (
                "changed since it was written" if all(map(self.lists, taken)) else "not known to be this command's own"
            )
            raise InputError(
                f"{self.path} holds {some_of(taken)}, {why}. Choose another place, or replace that with --overwrite."
            )

    def _append(self, name: str, digest: str, facts: dict[str, Any]) -> None:
        with self._lock, (self.path / JOURNAL).open("a", encoding="ascii") as journal:
            journal.write("\n" + _line(name, digest, facts))
            self._digests[name].append(digest)
            self.facts[name] = facts

    @contextmanager
    def writing(self, name: str, facts: dict[str, Any] | None = None) -> Iterator[Path]:
        """As `replacing`. The file is checked at the last moment, since it may have been edited during a long run."""

        def enter(draft: Path) -> None:
            self.check([name])
            self._append(name, digest_of(draft), facts or {})

        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path / name, enter) as draft:
            yield draft

    def note(self, name: str, facts: dict[str, Any]) -> None:
        """Record facts about a file that has just been written, such as what it was made from."""
        self._append(name, self._digests[name][-1], facts)

    def move_aside(self, names: list[str], folder: str) -> str:
        """Move files of `folder` into the first `earlier-N` in it where all their names are free. Return that."""
        with self._lock:
            for number in itertools.count(1):
                aside = f"{folder}/earlier-{number}"
                moves = {name: aside + name.removeprefix(folder) for name in names}
                if not any(os.path.lexists(self.path / target) for target in moves.values()):
                    break
            for name, target in moves.items():
                (self.path / target).parent.mkdir(parents=True, exist_ok=True)
                self._append(target, digest_of(self.path / name), {})
                once_let_go(os.rename)(self.path / name, self.path / target)
        return aside

    def tidy(self) -> None:
        """Keeps only the last line for each file that is still there. All that was begun must have been written."""
        there = [name for name in self._digests if (self.path / name).exists()]
        lines = [_line(name, self._digests[name][-1], self.facts[name]) for name in there]
        if self._digests:
            with replacing(self.path / JOURNAL) as draft:
                draft.write_text("".join(lines), "ascii")
