"""Looks after a job through its output alone: status and cancel."""

import time
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts, failure_lines, filled_note, lines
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
    """How a job stands."""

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
    """The first of those by name, with their reasons."""
    filled_max_chirps: int = 0
    """As in a run's summary, by the job's last heartbeat."""

    def __str__(self) -> str:
        bound = "" if self.units_counted else "at least "
        return lines(
            f"{self.state}: {bound}{self.units_done:,} of {counted(self.units_total, 'unit')}",
            self.files_total and f"Files: {self.files_done:,} of {self.files_total:,} done.",
            *failure_lines(self.files_failed, self.failures),
            self.filled_max_chirps and filled_note(self.filled_max_chirps),
            self.staging and f"Staging the input: {self.staging[0]:,} of {counted(self.staging[1], 'block')}",
            *(UnitAtWork(**each).in_words(self.usual_seconds) for each in self.slow_units),
            self.error,
        )


def own_plan(manifest: dict[str, Any]) -> dict[str, Any] | None:
    """Return what a manifest keeps of the arrays in the result's own group: one array's, or a collection's stack."""
    return manifest.get(STACK) if COLLECTION in manifest else manifest


def _counted(store: ResultStore, manifest: dict[str, Any], reported: Progress | None, is_running: bool) -> Status:
    """Count from the records where they are few and still, and otherwise go by the last heartbeat."""
    if reported and reported.files and not store.damaged():
        total, done, failed = reported.files
        if is_running or reported.units_done > store.files.quick_listing // _READS_FOR_A_LISTING:
            units = (reported.units_done, max(reported.units_done, reported.units_total))
            failures = {pair[0]: pair[1] for pair in reported.failures}
            beaten = Status("", *units, None, reported.nan_signals, None, units_counted=False)
            return replace(beaten, files_total=total, files_done=done, files_failed=failed, failures=failures)
    inventory, own, total = Inventory(store, manifest), DoneCount(0, 0, exact=True), 0
    if plan := own_plan(manifest):
        own = count_done(store.ledger(plan), total := plan["units_total"], reported if plan is manifest else None)
    files, failures, left = len(inventory.roster.present), inventory.failures(), len(inventory.left())
    total += inventory.units_done()
    if left > len(failures) or inventory.lacks_its_roster:
        total = max(total + 1, reported.units_total if reported else 0)
    return Status(
        state="",
        units_done=own.units + inventory.units_done(),
        units_total=total,
        error=None,
        nan_signals=own.nan_signals if plan is manifest else inventory.counts().spoiled,
        missing_chunks=manifest.get("input", {}).get("absent"),
        units_counted=own.exact,
        files_total=files,
        files_done=files - left,
        files_failed=len(failures),
        failures=dict(islice(failures.items(), FAILURES_LISTED)),
    )


def status(output: str) -> Status:
    """Return how the job that writes `output` stands."""
    store = ResultStore.at(locate(output))
    holder, manifest = lease.current(store.files), store.manifest()
    if holder is None and manifest is None:
        raise store.not_a_result()
    found, reported = Status("", 0, 0, None, 0, None), Progress.of(holder, manifest) if manifest else None
    if manifest:
        found = _counted(store, manifest, reported, bool(holder and holder.active))
    elif holder and holder.progress and not holder.progress["result"]:  # An ingest.
        found = replace(found, units_done=holder.progress["phase_done"], units_total=holder.progress["phase_total"])
    state, error = (holder.state, holder.error) if holder else ("done", None)
    if holder and state in lease.ACTIVE and not holder.active:
        state, error = ("interrupted", f"Its process on {holder.host} is gone. Run or submit it again to do the rest.")
    elif state == "done" and (found.units_done < found.units_total or not manifest or store.damaged()):
        state, error = "interrupted", "Some units must be done again. Run or submit the workflow again."
    found = replace(found, state=state, error=error, units_counted=found.units_counted or state == "done")
    found = replace(found, filled_max_chirps=reported.filled if reported else 0)
    if state != "running" or reported is None:
        return found
    staging = (reported.phase_done, reported.phase_total) if reported.phase == "staging" else None
    slow = [each._asdict() for each in reported.slow]
    return replace(found, staging=staging, slow_units=slow, usual_seconds=reported.usual_seconds)


def cancel(output: str) -> Status:
    """Ask the job to stop, and wait a little for it to do so. A job that has ended stays as it is."""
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
