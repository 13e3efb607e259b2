"""Define what a run, a plan and a submission report."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from frft_dask.chirps.waves import MOST_MISSING
from frft_dask.common.errors import counted, size_text
from frft_dask.common.facts import Facts, failure_lines, filled_note, join_lines
from frft_dask.engine.job.driver import Tally
from frft_dask.storage.results.ledger import ItemCounts


def files_lines(total: int, computed: int, failed: int, failures: dict[str, str]) -> list[str]:
    """Return the lines that report a collection's failures and counts of files. One array gets none."""
    if not total:
        return []
    counts = f"Files: {computed:,} computed, {total - computed - failed:,} already done, {failed:,} failed."
    return [*failure_lines(failed, failures), counts]


def _notes_on(counts: ItemCounts, searches_signals: bool) -> Iterator[str]:
    if counts.spoiled and searches_signals:
        yield (
            f"{counted(counts.missing, 'sample')} {'is' if counts.missing == 1 else 'are'} missing "
            f"(NaN or infinite), and left out of the fit. A signal or frame that lacks over {MOST_MISSING:.0%} of its "
            "samples, apart from padding at its ends, is not searched."
        )
    if count := counts.unfocused:
        yield f"Signals or images that come out as NaN, since no order or distance was found for them: {count:,}."


@dataclass(frozen=True, eq=False)
class Summary(Facts):
    """A summary says what a run did.

    Its fields are the keys of ``frft-dask run --json``, and can also be read as keys.
    """

    output: str
    units_total: int
    units_computed: int
    units_skipped: int
    basis_builds: int
    basis_loads: int
    nan_signals: int
    """Signals, frames or images of the whole input that hold NaN or infinity."""
    missing_chunks: int | None
    """Chunks or shards that the input lacks; None where its store cannot be listed."""
    seconds: float
    notes: tuple[str, ...]
    files_total: int = 0
    """The members of a collection, without those that have gone. 0 for one array."""
    files_computed: int = 0
    files_failed: int = 0
    failures: dict[str, str] = field(default_factory=dict)
    """The first failed files by name, with their reasons. `open_result` has all."""
    filled_max_chirps: int = 0
    """Signals, frames or images of the whole input that have as many chirps as `max_chirps` allows."""

    @classmethod
    def from_tally(cls, plan: "Plan", tally: Tally, searches_signals: bool, seconds: float) -> "Summary":
        """Return the summary of a run that began with `plan` and ended with `tally`."""
        return cls(
            output=plan.output,
            units_total=tally.skipped + tally.computed,
            units_computed=tally.computed,
            units_skipped=tally.skipped,
            basis_builds=tally.basis_builds,
            basis_loads=tally.basis_loads,
            nan_signals=tally.counts.spoiled,
            missing_chunks=plan.missing_chunks,
            seconds=seconds,
            notes=(*plan.notes, *tally.notes, *_notes_on(tally.counts, searches_signals)),
            files_total=tally.files_total,
            files_computed=tally.files_computed,
            files_failed=len(tally.failures),
            failures=tally.first_failures(),
            filled_max_chirps=tally.counts.filled,
        )

    def __str__(self) -> str:
        skipped = f", {self.units_skipped:,} already done" if self.units_skipped else ""
        return join_lines(
            *self.notes,
            self.nan_signals and f"Signals or images that hold NaN or infinity: {self.nan_signals:,}.",
            self.filled_max_chirps and filled_note(self.filled_max_chirps),
            *files_lines(self.files_total, self.files_computed, self.files_failed, self.failures),
            f"Done: {counted(self.units_computed, 'unit')} computed{skipped}, in {self.seconds:.1f} s.",
            f"Result: {self.output}",
        )


@dataclass(frozen=True, eq=False)
class Plan(Facts):
    """A plan gives the size of a workflow's work. Its fields are the keys of `frft-dask plan --json`."""

    input: dict[str, Any]
    output: str
    units_total: int
    units_done: int
    unit_shape: tuple[int, ...]
    memory_per_task: int
    bytes_read: int
    bytes_written: int
    files_written: int
    staged: bool
    staging: list[dict[str, Any]]
    missing_chunks: int | None
    arrays: dict[str, dict[str, Any]]
    notes: tuple[str, ...]
    passes: list[dict[str, Any]] = field(default_factory=list)
    """The passes in sequence. Each has `name`, `units`, `unit_shape`, `bytes_read`, `bytes_written`, `files_written`
    and `memory`."""

    def _pass_lines(self) -> list[str]:
        if len(self.passes) <= 1:
            return []
        return [
            f"Pass {number}:".ljust(9) + f"{entry['name']}\n           {counted(entry['units'], 'unit')}, "
            f"{size_text(entry['bytes_read'])} to read, {size_text(entry['bytes_written'])} to write, "
            f"{size_text(entry['memory'])} of memory"
            for number, entry in enumerate(self.passes, 1)
        ]

    def __str__(self) -> str:
        done = f", of which {self.units_done:,} done" if self.units_done else ""
        units = counted(self.units_total, "unit")
        if "files" in self.input:
            files, size = counted(self.input["files"], "file"), size_text(self.input["bytes"])
            contents = "{} of {}, of which {files_left:,} to do".format(files, size, **self.input)
            work = f"about {units}{done}, estimated from {counted(len(self.input['sampled']), 'file')}"
            example = f", for {self.input['sampled'][0]}"
        else:
            contents = "{dtype} {shape}, in chunks of {chunks}".format(**self.input)
            has_one_pass = len(self.passes) - len(self.staging) == 1
            shape = f" of {self.unit_shape or 1}" if has_one_pass else ""
            work = f"{units}{shape}{done}"
            example = ""
        return join_lines(
            f"Input:   {self.input['path']}  {contents}",
            f"Output:  {self.output}{example}",
            *(f"           {name}  {array['dtype']} {array['shape']}" for name, array in self.arrays.items()),
            *self._pass_lines(),
            f"Work:    {work}",
            f"Bytes:   {size_text(self.bytes_read)} to read and {size_text(self.bytes_written)} to write, uncompressed",
            f"Files:   {self.files_written:,} to write, beside a small record for each unit",
            f"Memory:  {size_text(self.memory_per_task)} for each worker thread, beside Python and its libraries",
            *self.notes,
        )


@dataclass(frozen=True, eq=False)
class Submitted(Facts):
    """This reports a job that was handed to a cluster: its output, and how many of its units were already done."""

    output: str
    units_total: int
    units_done: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        follow = f"Submitted {counted(self.units_total - self.units_done, 'unit')}. Follow them with:"
        return join_lines(*self.notes, follow, f"    frft-dask status {shlex.quote(self.output)}")
