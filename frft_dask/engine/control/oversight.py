"""Report a job's status, or cancel it, through its output alone."""

import time
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts, failure_lines, filled_note, join_lines
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION, STACK
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.results import lease
from frft_dask.storage.results.progress import FAILURES_LISTED, DoneCount, Progress, UnitAtWork, count_done
from frft_dask.storage.results.result_store import ResultStore

_CANCEL_SECONDS = 20.0
_READS_FOR_A_LISTING = 50  # A record takes about as long to read as so many take to list.


@dataclass(frozen=True)
class Status(Facts):
    """A status says how a job stands: its state, its counts, and any error."""

    state: str
    units_done: int
    units_total: int
    error: str | None
    nan_signals: int
    missing_chunks: int | None
    units_counted: bool = True
    """False where `units_done` is that of the job's last heartbeat, and more may be done."""
    staging: tuple[int, int] | None = None
    """While a job stages its input: the blocks that are copied, and their total."""
    slow_units: list[dict[str, Any]] = field(default_factory=list)
    """The `unit`, its `worker` and its `seconds` so far, for those that take far longer than `usual_seconds`."""
    usual_seconds: float | None = None
    files_total: int = 0
    """The members of a collection, without those that have gone. 0 for one array."""
    files_done: int = 0
    files_failed: int = 0
    failures: dict[str, str] = field(default_factory=dict)
    """The first failed files by name, with their reasons."""
    filled_max_chirps: int = 0
    """The items that have as many chirps as `max_chirps` allows, by the job's last heartbeat."""

    def __str__(self) -> str:
        bound = "" if self.units_counted else "at least "
        return join_lines(
            f"{self.state}: {bound}{self.units_done:,} of {counted(self.units_total, 'unit')}",
            self.files_total and f"Files: {self.files_done:,} of {self.files_total:,} done.",
            *failure_lines(self.files_failed, self.failures),
            self.filled_max_chirps and filled_note(self.filled_max_chirps),
            self.staging and f"Staging the input: {self.staging[0]:,} of {counted(self.staging[1], 'block')}",
            *(UnitAtWork(**unit).in_words(self.usual_seconds) for unit in self.slow_units),
            self.error,
        )


def root_plan(manifest: dict[str, Any]) -> dict[str, Any] | None:
    """Return what a manifest keeps of the arrays in the result's root group: one array's, or a collection's stack."""
    return manifest.get(STACK) if COLLECTION in manifest else manifest


def _count_progress(
    store: ResultStore, manifest: dict[str, Any], reported: Progress | None, is_running: bool
) -> Status:
    """Return a status with only its counts filled in.

    They come from the records where those are few and no job adds to them, and otherwise from the last heartbeat.
    """
    if reported and reported.files and not store.damaged():
        files_total, files_done, files_failed = reported.files
        if is_running or reported.units_done > store.files.quick_listing // _READS_FOR_A_LISTING:
            return Status(
                state="",
                units_done=reported.units_done,
                units_total=max(reported.units_done, reported.units_total),
                error=None,
                nan_signals=reported.nan_signals,
                missing_chunks=None,
                units_counted=False,
                files_total=files_total,
                files_done=files_done,
                files_failed=files_failed,
                failures={pair[0]: pair[1] for pair in reported.failures},
            )
    inventory = Inventory(store, manifest)
    root_count = DoneCount(0, 0, exact=True)  # The units of the arrays in the result's root group.
    units_total = 0
    if plan := root_plan(manifest):
        units_total = plan["units_total"]
        root_count = count_done(store.ledger(plan), units_total, reported if plan is manifest else None)
    files_total = len(inventory.member_list.present)
    failures = inventory.failures()
    files_left = len(inventory.left())
    units_total += inventory.units_done()
    if files_left > len(failures) or inventory.lacks_member_list:
        units_total = max(units_total + 1, reported.units_total if reported else 0)
    return Status(
        state="",
        units_done=root_count.units + inventory.units_done(),
        units_total=units_total,
        error=None,
        nan_signals=root_count.nan_signals if plan is manifest else inventory.counts().spoiled,
        missing_chunks=manifest.get("input", {}).get("absent"),
        units_counted=root_count.exact,
        files_total=files_total,
        files_done=files_total - files_left,
        files_failed=len(failures),
        failures=dict(islice(failures.items(), FAILURES_LISTED)),
    )


def status(output: str) -> Status:
    """Return how the job that writes `output` stands."""
    store = ResultStore.at(locate(output))
    holder = lease.current(store.files)
    manifest = store.manifest()
    if holder is None and manifest is None:
        raise store.not_a_result_error()
    current = Status(state="", units_done=0, units_total=0, error=None, nan_signals=0, missing_chunks=None)
    reported = None
    if manifest:
        reported = Progress.from_holder(holder, manifest)
        current = _count_progress(store, manifest, reported, bool(holder and holder.active))
    elif holder and holder.progress and not holder.progress["result"]:  # Only an ingest reports no result's id.
        current = replace(current, units_done=holder.progress["phase_done"], units_total=holder.progress["phase_total"])
    state, error = (holder.state, holder.error) if holder else ("done", None)
    if holder and state in lease.ACTIVE and not holder.active:
        state, error = ("interrupted", f"Its process on {holder.host} is gone. Run or submit it again to do the rest.")
    elif state == "done" and (current.units_done < current.units_total or not manifest or store.damaged()):
        state, error = "interrupted", "Some units must be done again. Run or submit the workflow again."
    current = replace(current, state=state, error=error, units_counted=current.units_counted or state == "done")
    current = replace(current, filled_max_chirps=reported.filled if reported else 0)
    if state != "running" or reported is None:
        return current
    staging = (reported.phase_done, reported.phase_total) if reported.phase == "staging" else None
    slow = [unit._asdict() for unit in reported.slow]
    return replace(current, staging=staging, slow_units=slow, usual_seconds=reported.usual_seconds)


def cancel(output: str) -> Status:
    """Ask the job to stop, wait a little for it to do so, and return its status.

    A job that has ended stays as it is.
    """
    files = ResultStore.at(locate(output)).files
    deadline = time.monotonic() + _CANCEL_SECONDS
    if (first := lease.current(files)) and first.state in lease.ACTIVE:
        lease.request_cancel(files, first.job)
        while (holder := lease.current(files)) and holder.job == first.job and holder.state in lease.ACTIVE:
            if holder.state == "running" and holder.active and time.monotonic() < deadline:
                time.sleep(0.2)
                continue
            try:
                # Nobody is there to hear the request. Taking the lease stops the job, should it wake.
                lease.Lease.take(files, holder, "cancelled", first.job)
            except InputError:
                continue
    return status(output)
