"""Tell how far a job has come. That is stored in the heartbeat, so that nobody need list a million records."""

from dataclasses import dataclass, field, fields
from itertools import islice
from typing import Any, NamedTuple

from frft_dask.storage.results.lease import Holder
from frft_dask.storage.results.ledger import Ledger

FAILURES_LISTED = 20


class UnitAtWork(NamedTuple):
    """A unit that is still being computed is reported with its worker, and the time that it has taken so far."""

    unit: int
    worker: str
    seconds: float

    def in_words(self, usual: float | None) -> str:
        """Return a sentence that compares its time with the `usual` seconds of a unit."""
        return f"Unit {self.unit} has taken {self.seconds:.0f} s on {self.worker}; most take {usual:.2g} s."


@dataclass(frozen=True)
class Progress:
    """A job reports its progress, with these fields, in each heartbeat of its lease."""

    result: str  # The manifest's id.
    units_done: int
    nan_signals: int
    phase: str = "computing"
    phase_done: int = 0
    phase_total: int = 0
    usual_seconds: float | None = None  # The usual time of one unit of this phase.
    slow: list[UnitAtWork] = field(default_factory=list)
    files: list[int] | None = None  # For a collection, the numbers of all, of finished and of failed members.
    failures: list[list[str]] = field(default_factory=list)  # The name and the reason of the first failed members.
    filled: int = 0  # The items that reached `max_chirps`.
    units_total: int = 0  # For a collection, this grows as its large members are found.

    @classmethod
    def from_holder(cls, holder: Holder | None, manifest: dict[str, Any]) -> "Progress | None":
        """Return the progress in a holder's last heartbeat, or None if it has none for this manifest's result."""
        if holder is None or not holder.progress or holder.progress.get("result") != manifest["id"]:
            return None
        names = [declared.name for declared in fields(cls)]
        known = {name: holder.progress[name] for name in names if name in holder.progress}
        known["slow"] = [UnitAtWork(*entry) for entry in known.get("slow", ())]
        return cls(**known)


class DoneCount(NamedTuple):
    """A count of finished units comes with the number of signals with NaN in them, and says whether it is exact."""

    units: int
    nan_signals: int
    exact: bool  # Otherwise it is as of the last heartbeat, and more may be done.


def count_done(ledger: Ledger, total: int, reported: Progress | None) -> DoneCount:
    """Count the finished units from their records, or from the heartbeat if it reports too many to list quickly."""
    quick = ledger.files.quick_listing
    if reported is None:
        pending, spoiled = ledger.pending(total)
        return DoneCount(total - int(pending.sum()), spoiled, exact=True)
    if reported.units_done <= quick:
        listed = dict(islice(ledger.done(), quick + 1))
        return DoneCount(len(listed), sum(listed.values()), exact=len(listed) <= quick)
    dropped = dict(ledger.dropped.done())
    return DoneCount(reported.units_done - len(dropped), reported.nan_signals - sum(dropped.values()), exact=False)
