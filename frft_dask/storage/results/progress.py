"""How far a job has come. It travels in the heartbeat, so that nobody need list a million records to know."""

from dataclasses import dataclass, field, fields
from itertools import islice
from typing import Any, NamedTuple

from frft_dask.storage.results.lease import Holder
from frft_dask.storage.results.ledger import Ledger

FAILURES_LISTED = 20


class UnitAtWork(NamedTuple):
    unit: int
    worker: str
    seconds: float

    def in_words(self, usual: float | None) -> str:
        return f"Unit {self.unit} has taken {self.seconds:.0f} s on {self.worker}; most take {usual:.2g} s."


@dataclass(frozen=True)
class Progress:
    result: str  # The manifest's id.
    units_done: int
    nan_signals: int
    phase: str = "computing"
    phase_done: int = 0
    phase_total: int = 0
    usual_seconds: float | None = None  # For a unit of this phase.
    slow: list[UnitAtWork] = field(default_factory=list)
    files: list[int] | None = None  # Of a collection: how many members it has, how many are done, and how many failed.
    failures: list[list[str]] = field(default_factory=list)  # The names of the first of those, with their reasons.
    filled: int = 0  # The items that filled `max_chirps`.
    units_total: int = 0  # A collection's grows as its large members are found.

    @classmethod
    def of(cls, holder: Holder | None, manifest: dict[str, Any]) -> "Progress | None":
        if holder is None or not holder.progress or holder.progress.get("result") != manifest["id"]:
            return None
        known = {each.name: holder.progress[each.name] for each in fields(cls) if each.name in holder.progress}
        known["slow"] = [UnitAtWork(*each) for each in known.get("slow", ())]
        return cls(**known)


class DoneCount(NamedTuple):
    units: int
    nan_signals: int
    exact: bool  # Otherwise it is as of the last heartbeat, and more may be done.


def count_done(ledger: Ledger, total: int, reported: Progress | None) -> DoneCount:
    """From the records where they are few, or where no heartbeat has counted them."""
    quick = ledger.files.quick_listing
    if reported is None:
        pending, spoiled = ledger.pending(total)
        return DoneCount(total - int(pending.sum()), spoiled, exact=True)
    if reported.units_done <= quick:
        listed = dict(islice(ledger.done(), quick + 1))
        return DoneCount(len(listed), sum(listed.values()), exact=len(listed) <= quick)
    dropped = dict(ledger.dropped.done())
    return DoneCount(reported.units_done - len(dropped), reported.nan_signals - sum(dropped.values()), exact=False)
