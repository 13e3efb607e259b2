"""Looks after a job through its output alone: status, cancel and verify."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

from frft_dask import machine
from frft_dask.errors import InputError
from frft_dask.storage.locations import locate
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore

_CANCEL_SECONDS = 20.0


@dataclass(frozen=True)
class Status:
    state: str
    units_done: int
    units_total: int
    error: str | None
    nan_signals: int
    missing_chunks: int | None


def status(output: str) -> Status:
    store = ResultStore(locate(output))
    holder, manifest = lease.current(store.files), store.manifest()
    if holder is None and manifest is None:
        raise store.not_a_result()
    done = dict(store.ledger(manifest).done()) if manifest else {}
    total, absent = (manifest["units_total"], manifest["input"]["absent"]) if manifest else (0, None)
    state, error = (holder.state, holder.error) if holder else ("done", None)
    if holder and state in ("queued", "running") and not holder.active:
        state, error = ("interrupted", f"Its process on {holder.host} is gone. Run or submit it again to do the rest.")
    elif state == "done" and (len(done) < total or not manifest or store.damaged()):
        state, error = "interrupted", "Some units must be done again. Run or submit the workflow again."
    return Status(state, len(done), total, error, sum(done.values()), absent)


def cancel(output: str) -> Status:
    """Ask the job to stop, and wait a little for it to do so. A job that has ended stays as it is."""
    files = ResultStore(locate(output)).files
    deadline = time.monotonic() + _CANCEL_SECONDS
    if (first := lease.current(files)) and first.state in ("queued", "running"):
        lease.request_cancel(files, first.job)
        while (holder := lease.current(files)) and holder.job == first.job and holder.state in ("queued", "running"):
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
class Verdict:
    units_total: int
    units_checked: int
    units_bad: int
    faults: list[str]

    @property
    def sound(self) -> bool:
        return not self.faults and self.units_checked == self.units_total


def verify(output: str) -> Verdict:
    """Check every stored file against its record, and drop the records of bad units."""
    store = ResultStore(locate(output))
    if (manifest := store.manifest()) is None:
        raise store.not_a_result()
    ledger, faults, checked, bad = store.ledger(manifest), store.check_description(manifest), 0, 0
    records = ledger.done()
    with ThreadPoolExecutor(2 * machine.cores()) as pool:
        while some := list(islice(records, 1000)):
            for record, found in zip(some, pool.map(lambda each: ledger.faults(*each), some), strict=True):
                checked, bad = checked + 1, bad + bool(found)
                if found:
                    faults += [f"unit {record[0]}: {fault}" for fault in found]
                    ledger.forget(*record)
    return Verdict(manifest["units_total"], checked, bad, faults)
