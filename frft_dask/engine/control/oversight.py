"""Looks after a job through its output alone: status, cancel and verify."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from frft_dask.common import machine
from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts, failure_lines, filled_note, lines
from frft_dask.storage.collected.inventory import Inventory
from frft_dask.storage.collected.roster import ROSTER, Roster
from frft_dask.storage.locations import locate
from frft_dask.storage.marks import COLLECTION, STACK
from frft_dask.storage.results import lease
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.progress import FAILURES_LISTED, Progress, UnitAtWork, count_done
from frft_dask.storage.results.result_store import STAGE, ResultStore

_CANCEL_SECONDS = 20.0
_FAULTS_SHOWN = 20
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


def _of_an_array(store: ResultStore, manifest: dict[str, Any], reported: Progress | None) -> Status:
    total = manifest["units_total"]
    done = count_done(store.ledger(manifest), total, reported)
    return Status("", done.units, total, None, done.nan_signals, manifest["input"]["absent"], done.exact)


def _of_a_collection(
    store: ResultStore, manifest: dict[str, Any], reported: Progress | None, is_running: bool
) -> Status:
    """From the records where they are few and still, and otherwise from the last heartbeat."""
    ledger = store.ledger(manifest)
    is_quick = not (
        reported and (is_running or reported.units_done > store.files.quick_listing // _READS_FOR_A_LISTING)
    )
    if reported and reported.files and not is_quick and not any(ledger.dropped.done()):
        total, done, failed = reported.files
        units = (reported.units_done, max(reported.units_done, reported.phase_total * (reported.phase == "computing")))
        found = Status("", *units, None, reported.nan_signals, None, units_counted=False)
        failures = {each[0]: each[1] for each in reported.failures}
        return replace(found, files_total=total, files_done=done, files_failed=failed, failures=failures)
    if (roster := Roster.read(store.files)) is None:
        return Status("", 0, 1, None, 0, None)
    inventory = Inventory(ledger)
    counts, failures = inventory.counts(roster), dict(islice(inventory.failures(roster), FAILURES_LISTED))
    done, is_unfinished = (
        len(inventory.needed_units(Roster(roster.root, tuple(roster.present)))),
        counts.done + counts.failed < counts.total,
    )
    total = max(done + 1, reported.phase_total if reported else 0) if is_unfinished else done
    found = Status("", done, total, None, counts.nan_signals, None)
    return replace(
        found, files_total=counts.total, files_done=counts.done, files_failed=counts.failed, failures=failures
    )


def status(output: str) -> Status:
    store = ResultStore.at(locate(output))
    holder, manifest = lease.current(store.files), store.manifest()
    if holder is None and manifest is None:
        raise store.not_a_result()
    found, reported = Status("", 0, 0, None, 0, None), Progress.of(holder, manifest) if manifest else None
    if manifest and COLLECTION in manifest:
        found = _of_a_collection(store, manifest, reported, bool(holder and holder.active))
        if stack := manifest.get(STACK):
            done = count_done(store.ledger(stack), stack["units_total"], None).units
            found = replace(
                found, units_done=found.units_done + done, units_total=found.units_total + stack["units_total"]
            )
    elif manifest:
        found = _of_an_array(store, manifest, reported)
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


@dataclass(frozen=True)
class Verdict(Facts):
    """What `verify` found."""

    units_total: int
    units_checked: int
    units_bad: int
    faults: list[str]

    @property
    def sound(self) -> bool:
        return not self.faults and self.units_checked == self.units_total

    def __str__(self) -> str:
        unsound = f"{self.units_bad:,} bad, and {self.units_total - self.units_checked:,} more not done."
        return lines(
            *self.faults[:_FAULTS_SHOWN],
            len(self.faults) > _FAULTS_SHOWN and f"... and {len(self.faults) - _FAULTS_SHOWN} more.",
            f"Checked {counted(self.units_checked, 'unit')}: "
            + ("all are sound." if self.sound else f"{unsound} Run the workflow again to mend it."),
        )


def _checked(ledger: Ledger, noun: str) -> tuple[int, int, list[str]]:
    """The number of its records, that of the bad ones, which it drops, and their faults."""
    records, checked, bad, faults = ledger.done(), 0, 0, []
    with ThreadPoolExecutor(2 * machine.cores()) as pool:
        while some := list(islice(records, 1000)):
            for record, found in zip(some, pool.map(lambda each: ledger.faults(*each), some), strict=True):
                checked, bad = checked + 1, bad + bool(found)
                if found:
                    faults += [f"{noun} {record[0]}: {fault}" for fault in found]
                    ledger.forget(*record)
    return checked, bad, faults


def verify(output: str) -> Verdict:
    """Check every stored file against its record, and drop the records of bad units."""
    store = ResultStore.at(locate(output))
    if (manifest := store.manifest()) is None:
        raise store.not_a_result() if lease.current(store.files) is None else store.without_records()
    ledger, faults, holder = store.ledger(manifest), store.check_description(manifest), lease.current(store.files)
    checked, bad, of_units = _checked(ledger, "unit")
    faults += of_units
    for name in () if holder and holder.active else store.files.names(STAGE):  # A job removes them as it goes.
        faults += [fault for each in store.scratch_ledgers(name) for fault in _checked(each, "scratch unit")[2]]
    if COLLECTION not in manifest:
        return Verdict(manifest["units_total"], checked, bad, faults)
    total = checked
    if stack := manifest.get(STACK):
        more, worse, of_units = _checked(store.ledger(stack), "unit of the stack")
        total, checked, bad, faults = total + stack["units_total"], checked + more, bad + worse, faults + of_units
    if (roster := Roster.read(store.files)) is None:
        return Verdict(total, checked, bad, [*faults, f"{ROSTER} is missing or altered"])
    counts = Inventory(ledger).counts(roster)
    left = counts.total - counts.done - counts.failed
    return Verdict(total, checked, bad, faults + [f"Not done: {counted(left, 'file')}."] * bool(left))
