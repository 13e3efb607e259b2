"""What a worker does: it reads a unit's blocks, runs every step, and writes chunks that it alone owns."""

import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from frft_dask.common import stopping
from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.engine.work.evaluation import Evaluator
from frft_dask.storage.files import Content, Drafts, Files
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.ledger import Ledger, digests
from frft_dask.storage.results.result_store import STAGE
from frft_dask.storage.zarr_writing import StoredArray, encode_in_batches, metadata_from
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.bases.library import BasisKey


class UnitCounts(NamedTuple):
    spoiled: int = 0
    basis_builds: int = 0
    basis_loads: int = 0
    missing: int = 0  # The samples that spoil its items.
    filled: int = 0  # The items that filled `max_chirps`.
    unfocused: int = 0


@dataclass(frozen=True)
class Writer:
    files: Files  # Behind the job's fence.
    ledger: Ledger | None  # None for units that the result does not count.
    descriptions: dict[str, bytes]  # Each array's zarr.json. Zarr's own objects differ from version to version.
    scratch: Ledger | None = None  # For the files of scratch arrays. It counts the units from `first`.
    first: int = 0

    @classmethod
    def of(cls, files: Files, ledger: Ledger | None, arrays: Iterable[StoredArray], **more: Any) -> "Writer":
        return cls(files, ledger, {array.name: array.description() for array in arrays}, **more)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return {name: metadata_from(description) for name, description in self.descriptions.items()}


@dataclass
class Unit:
    """A unit's files, from their drafts to its record. A task returns it for its pool to `finish`."""

    writer: Writer
    number: int
    outcome: Any = field(default_factory=UnitCounts)  # With `spoiled` and `missing`.
    facts: dict[str, Any] = field(default_factory=dict)  # For its record.
    drafts: Drafts = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)

    def __enter__(self) -> "Unit":
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if kind:
            self.writer.files.discard(self.drafts)

    def write(self, *parts: tuple[str, Box, Array]) -> None:
        contents: dict[str, Content] = {}
        for name, region, values in parts:
            for batch in encode_in_batches(name, self.writer.metadata[name], region, values):
                if len(parts) == 1:
                    self.draft(batch)
                else:  # Summaries are small, and go together.
                    contents |= batch
                del batch
        if contents:
            self.draft(contents)

    def draft(self, contents: dict[str, Content]) -> None:
        self.drafts |= self.writer.files.draft(contents)
        self.digests |= digests(contents)

    def finish(self) -> Any:
        """Waits for the disk, and needs neither a core nor the unit's memory."""
        writer, outcome = self.writer, self.outcome
        scratch = {key: digest for key, digest in self.digests.items() if key.startswith(STAGE)}
        lasting = {key: digest for key, digest in self.digests.items() if key not in scratch}
        with self:
            writer.files.publish(self.drafts)
            if writer.scratch:
                writer.scratch.record(self.number - writer.first, 0, scratch)
            if writer.ledger:
                writer.ledger.record(self.number, outcome.spoiled, lasting, outcome.missing, **self.facts)
        return self.outcome


def finished(result: Any) -> Any:
    return result.finish() if isinstance(result, Unit) else result


def still_wanted(files: Files) -> Callable[[], None]:
    """A worker on another host learns only from the lease that its job has ended. A short unit never asks."""
    asked = time.monotonic()

    def question() -> None:
        nonlocal asked
        if time.monotonic() - asked > files.poll_seconds:
            with contextlib.suppress(OSError):  # Its writes meet a lasting fault too, and report it.
                files.guard.check_if_due()
            asked = time.monotonic()

    return question


@dataclass(frozen=True)
class Compute:
    """It is called with a unit's number among the result's."""

    evaluator: Evaluator
    writer: Writer
    places: dict[str, str]  # For each output that is to be written, its array in the store.
    bases: BasisStore

    def __call__(self, number: int) -> Unit:
        built = []

        def load(key: BasisKey) -> Basis:
            basis, is_new = self.bases.load(key)
            built.append(is_new)
            return basis

        def receive(*parts: tuple[str, Box, Array]) -> None:
            unit.write(*((self.places[name], region, values) for name, region, values in parts if name in self.places))

        with Unit(self.writer, number) as unit, stopping.heeding(still_wanted(self.writer.files)):
            counts = self.evaluator.evaluate(number - self.writer.first, receive, load)
        unit.outcome = UnitCounts(
            counts.spoiled, sum(built), len(built), counts.missing, counts.filled, counts.unfocused
        )
        unit.facts = {"filled": counts.filled, "unfocused": counts.unfocused}
        return unit
