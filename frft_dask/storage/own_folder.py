"""Files that are written outside a result, among a user's own.

A command replaces only what it wrote itself and what is still as it wrote it, unless it is told to overwrite. So a
folder that it writes into has a journal, with a line for each file and its digest. The line comes before the file, so
that a killed command still knows its own.
"""

import contextlib
import json
import os
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xxhash

from frft_dask.common.errors import InputError
from frft_dask.storage.locations import check_names
from frft_dask.storage.retry import once_let_go

JOURNAL = ".frft-dask.jsonl"
TABLE, WORKFLOW = "chirps.csv", "workflow.yaml"
OWN_ENTRIES = (TABLE, WORKFLOW, "input.zarr", "result.zarr", "report.html", "cleaned")
# Release 0.2.0 kept no journal. Its folders are known by this comment in their workflow.
WORKFLOW_MARK = f"After a change: frft-dask run {WORKFLOW}"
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


def _digest(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with once_let_go(open)(path, "rb") as file:
        while part := file.read(_HASHED_AT_ONCE):
            digest.update(part)
    return digest.hexdigest()


def _line(name: str, digest: str, origin: str | None = None) -> str:
    entry = {"format_version": _JOURNAL_VERSION, "file": name, "xxh3": digest}
    return json.dumps(entry | ({"of": origin} if origin else {})) + "\n"


def some_of(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


class OwnFolder:
    """Names are paths from the folder, with `/`."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self._overwrite, self._lock = path, overwrite, threading.Lock()
        self._digests: dict[str, list[str]] = defaultdict(list)
        self._origins: dict[str, str | None] = {}
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for line in (path / JOURNAL).read_bytes().splitlines():
                with contextlib.suppress(ValueError, KeyError, TypeError):  # A killed command may leave half a line.
                    entry = json.loads(line)
                    self._digests[entry["file"]].append(entry["xxh3"])
                    self._origins[entry["file"]] = entry.get("of")

    def lists(self, name: str) -> bool:
        """Whether a command wrote a file of that name, which may have been changed since."""
        return name in self._digests

    def is_as_written(self, name: str) -> bool:
        path = self.path / name
        return self.lists(name) and path.is_file() and not path.is_symlink() and _digest(path) in self._digests[name]

    @property
    def is_from_before_journals(self) -> bool:
        """Whether the `find` or `clean` of release 0.2.0 wrote here."""
        with contextlib.suppress(OSError):
            return not self.lists(WORKFLOW) and WORKFLOW_MARK.encode() in (self.path / WORKFLOW).read_bytes()
        return False

    def is_unknown(self, name: str) -> bool:
        """Whether it exists, and no command that kept a journal wrote it."""
        return not self.lists(name) and os.path.lexists(self.path / name)

    def check(self, names: Iterable[str]) -> None:
        """Refuses unless each of these may be written."""
        if self._overwrite:
            return
        if taken := [name for name in names if os.path.lexists(self.path / name) and not self.is_as_written(name)]:
            why = (
                "changed since it was written" if all(map(self.lists, taken)) else "not known to be this command's own"
            )
            raise InputError(
                f"{self.path} holds {some_of(taken)}, {why}. Choose another folder, or replace that with --overwrite."
            )

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """As `replacing`. The file is checked at the last moment, since it may have been edited during a long run."""

        def note(draft: Path) -> None:
            self.check([name])
            digest = _digest(draft)
            with self._lock, (self.path / JOURNAL).open("a", encoding="ascii") as journal:
                journal.write("\n" + _line(name, digest))
                self._digests[name].append(digest)
                self._origins[name] = None

        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path / name, note) as draft:
            yield draft

    def note_origin(self, names: list[str], origin: str) -> None:
        """What these files, which have just been written, were made from. A later command then need not make them."""
        with self._lock, (self.path / JOURNAL).open("a", encoding="ascii") as journal:
            journal.write("".join(_line(name, self._digests[name][-1], origin) for name in names))
            self._origins |= dict.fromkeys(names, origin)

    def names_by_origin(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name, origin in self._origins.items():
            found[origin or ""].append(name)
        return dict(found)

    def clear_out(self, folder: str, kept: set[str]) -> list[str]:
        """Removes from `folder` what an earlier command wrote, unless it is `kept`. Returns what else is left there."""
        left = []
        for above, _, files in os.walk(self.path / folder, topdown=False):
            names = [Path(above, each).relative_to(self.path).as_posix() for each in sorted(files) if each[0] != "."]
            stale = [name for name in names if name not in kept and self.is_as_written(name)]
            left += sorted(set(names) - kept - set(stale))
            for name in stale:
                once_let_go(os.unlink)(self.path / name)
            if stale and not os.listdir(above) and not os.path.islink(above):
                os.rmdir(above)
        return left

    def tidy(self) -> None:
        """Keeps only the last line for each file that is still there. All that was begun must have been written."""
        there = [name for name in self._digests if (self.path / name).exists()]
        lines = [_line(name, self._digests[name][-1], self._origins.get(name)) for name in there]
        if self._digests:
            with replacing(self.path / JOURNAL) as draft:
                draft.write_text("".join(lines), "ascii")


def table_of_ours(folder: Path) -> Path | None:
    """The table of chirps that a command left in a folder. It is never taken for one of that folder's recordings."""
    own = OwnFolder(folder)
    return folder / TABLE if own.lists(TABLE) or own.is_from_before_journals else None
