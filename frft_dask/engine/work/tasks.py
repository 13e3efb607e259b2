"""Define a worker's tasks. It reads a unit's blocks, runs every step, and writes chunks that it alone owns."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from frft_dask.common import stopping
from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import RunError
from frft_dask.engine.work.evaluation import Evaluator
from frft_dask.storage.files import Content, Drafts, Files
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.ledger import ItemCounts, Ledger, digests
from frft_dask.storage.results.result_store import STAGE
from frft_dask.storage.zarr_writing import StoredArray, encode_in_batches
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.bases.library import BasisKey


class Outcome(NamedTuple):
    """An outcome is what the driver learns of a finished unit."""

    counts: ItemCounts
    bases_built: list[bool]  # For each eigenbasis that it had to load, whether it built that.
    details: Any = None


@dataclass(frozen=True)
class Writer:
    """A writer says where the units of one phase write, and where they are recorded."""

    files: Files  # The output, behind the job's fence.
    ledger: Ledger | None  # None for units that the result does not count.
    bases: BasisStore
    group: str = ""  # The folder of their arrays, with a slash. Their records name the files from there.
    scratch: Ledger | None = None  # For the files of scratch arrays. It counts the units from `first`.
    first: int = 0

    @contextlib.contextmanager
    def unit(self, number: int) -> Iterator["Unit"]:
        """Begin a unit. If that fails, or the job ends meanwhile, its drafts are discarded."""
        unit = Unit(self, number)
        try:
            with stopping.checking_with(_lease_check(self.files)):
                yield unit
        except BaseException:
            self.files.discard(unit.drafts)
            raise


@dataclass
class Unit:
    """A unit holds its files from their drafts to its record. A task returns it for its pool to `finish`."""

    writer: Writer
    number: int
    counts: ItemCounts = field(default_factory=ItemCounts)
    facts: dict[str, Any] = field(default_factory=dict)  # For its record.
    details: Any = None  # For the driver.
    drafts: Drafts = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    bases_built: list[bool] = field(default_factory=list)

    def load_basis(self, key: BasisKey) -> Basis:
        """Return an eigenbasis, and note whether it had to be built."""
        basis, is_new = self.writer.bases.load(key)
        self.bases_built.append(is_new)
        return basis

    def draft(self, contents: Mapping[str, Content]) -> None:
        """Write files as drafts and note their digests. Keys start from the writer's group, except scratch files'."""
        group = self.writer.group
        self.drafts |= self.writer.files.draft(
            {key if key.startswith(STAGE) else group + key: contents[key] for key in contents}
        )
        self.digests |= digests(contents)

    def finish(self) -> Outcome:
        """Put its files in place, and record it. This waits for the disk, and needs neither a core nor much memory."""
        writer = self.writer
        scratch = {key: digest for key, digest in self.digests.items() if key.startswith(STAGE)}
        lasting = {key: digest for key, digest in self.digests.items() if key not in scratch}
        writer.files.publish(self.drafts)
        if writer.scratch:
            writer.scratch.record(self.number - writer.first, ItemCounts(), scratch)
        if writer.ledger:
            writer.ledger.record(self.number, self.counts, lasting, **self.facts)
        return Outcome(self.counts, self.bases_built, self.details)


def finished(result: Any) -> Any:
    """Return a task's result. If that is a `Unit`, finish it and return its outcome instead."""
    return result.finish() if isinstance(result, Unit) else result


def _lease_check(files: Files) -> Callable[[], None]:
    """Return a function that raises once the job has ended.

    A worker on another host learns that only from the lease. A short unit never reads the lease.
    """
    last_check = time.monotonic()

    def check() -> None:
        nonlocal last_check
        if time.monotonic() - last_check > files.poll_seconds:
            with contextlib.suppress(OSError):  # Its writes meet a lasting fault too, and report it.
                files.guard.check_if_due()
            last_check = time.monotonic()

    return check


@dataclass(frozen=True)
class Compute:
    """This task computes the units of one pass. It is called with a unit's number among its member's."""

    evaluator: Evaluator
    writer: Writer
    arrays: dict[str, StoredArray]  # For each output that is to be written.

    def __call__(self, number: int) -> Unit:
        def receive(*parts: tuple[str, Box, Array]) -> None:
            summaries: dict[str, Content] = {}  # They are small, and go together.
            for name, region, values in parts:
                if name not in self.arrays:
                    continue
                for batch in encode_in_batches(self.arrays[name], region, values):
                    if len(parts) == 1:
                        unit.draft(batch)
                    else:
                        summaries.update(batch)
                    del batch
            if summaries:
                unit.draft(summaries)

        with self.writer.unit(number) as unit:
            unit.counts = self.evaluator.evaluate(number - self.writer.first, receive, unit.load_basis)
        return unit


def copy_files(files: Files, written: Mapping[str, str], source: str, target: str) -> None:
    """Copy the files of `written` between two folders, and check each against its digest.

    Both folders end in a slash.
    """
    for key, digest in written.items():
        content = files.read(source + key) or b""
        if digests({key: content})[key] != digest:
            raise RunError(f"{files.location}/{source}{key} was damaged. Run again.")
        files.write_all({target + key: content})


class Move(NamedTuple):
    """A move names one finished unit whose files were written apart from their group."""

    ledger: str
    record: tuple[int, int]  # The unit's number, and its count of items with NaN.
    source: str
    target: str


@dataclass(frozen=True)
class MoveUnit:
    """This task copies a unit's files to their places. A damaged unit loses its record."""

    files: Files

    def __call__(self, move: Move) -> None:
        ledger = Ledger(self.files, move.ledger)
        number, spoiled = move.record
        try:
            copy_files(self.files, ledger.written(number, spoiled), move.source, move.target)
        except RunError:
            ledger.forget_all(lambda unit: unit == number)
            raise
