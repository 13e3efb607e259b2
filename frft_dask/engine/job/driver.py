"""Takes any job from its lease to its end: it runs the job's phases, counts them, and reports how far they are."""

import errno
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from typing import Any, Protocol

from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.executors.phase import Phase
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.work.tasks import Outcome
from frft_dask.storage.access import Access
from frft_dask.storage.results import lease
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.ledger import ItemCounts, Ledger
from frft_dask.storage.results.progress import FAILURES_LISTED, Progress
from frft_dask.storage.results.result_store import ResultStore

# Takes the name of a phase, its finished units, and their total.
Listener = Callable[[str, int, int], None]
# If it has a method `watch`, the heartbeat's thread now and then calls that with the job's `Progress`.


def explain(error: BaseException) -> str:
    """Return the cause of an error and its cure, in words."""
    if isinstance(error, RunError | InputError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Run again to do the rest."
    if isinstance(error, CancelledError):
        return "The scheduler was lost, or dropped the tasks. Run again to do the rest."
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full, or a limit on it is reached ({error}). Free some space and run again."
    if isinstance(error, OSError):
        return f"The storage failed: {error}. Mend that and run again; finished units are kept."
    return f"{type(error).__name__}: {error}"


def _state_after(error: BaseException) -> str:
    if isinstance(error, lease.CancelledJobError):
        return "cancelled"
    return "interrupted" if isinstance(error, CancelledError) or not isinstance(error, Exception) else "failed"


@dataclass
class Tally:
    """What a job has counted. Units are those of the whole result, and files the members of a collection."""

    result: str | None = None  # The manifest's id, once the records have been counted.
    skipped: int = 0
    computed: int = 0
    total: int = 0
    counts: ItemCounts = field(default_factory=ItemCounts)
    basis_builds: int = 0
    basis_loads: int = 0
    files_total: int = 0
    files_skipped: int = 0
    files_computed: int = 0
    failures: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, outcome: Outcome) -> None:
        self.computed += 1
        self.basis_builds += sum(outcome.bases_built)
        self.basis_loads += len(outcome.bases_built)

    def position(self) -> tuple[int, int]:
        return self.skipped + self.computed, self.total

    def first_failures(self) -> dict[str, str]:
        return dict(islice(self.failures.copy().items(), FAILURES_LISTED))


class Job(Protocol):
    """All that a driver needs. It holds no open store, and can be sent to a worker."""

    @property
    def output(self) -> str: ...

    @property
    def output_access(self) -> Access: ...

    def work(self, driver: "Driver") -> None:
        """Give the driver each phase in turn."""


class Driver:
    """Runs one job on a pool. `cache` is the folder of the eigenbases."""

    def __init__(self, held: lease.Lease, pool: Pool, listener: Listener | None, cache: str | None) -> None:
        self.held, self.pool, self.store, self.tally = held, pool, ResultStore(held.files), Tally()
        self.bases = BasisStore(cache, None if pool.shared_memory else held.files)
        self._listener = listener or (lambda *_: None)
        self._standing, self._current = ("computing", 0, 0), list[Phase]()

    def run(self, job: Job, passing: type[Exception] = RunError) -> Tally:
        """Whatever happens, the lease ends up saying how the job ended. Errors become RunErrors, but for `passing`."""
        state, message = "done", None
        try:
            with self.held.beating(self._report):
                job.work(self)
                self.store.files.guard.check_now()
                self.store.tidy(everything=True)
        except BaseException as error:
            state, message = _state_after(error), explain(error)
            if isinstance(error, passing | RunError | KeyboardInterrupt | SystemExit):
                raise
            raise RunError(message) from error
        finally:
            self.held.release(state, message)
        return self.tally

    def begin(self, result: str, ledger: Ledger, dropped: set[int]) -> None:
        """Report the tally from now on. It knows of the units that `verify` had `dropped`, so their notes can go."""
        self.tally.result, self._standing = result, ("computing", *self.tally.position())
        if dropped:
            self.held.beat(self._report())
            ledger.dropped.forget_all(dropped.__contains__)

    def phase(
        self,
        name: str | None,
        task: Callable[[Any], Any],
        arguments: Iterable[Any],
        count: int,
        take: Callable[[Any], Any] = lambda _: None,
        position: Callable[[], tuple[int, int]] | None = None,
        **on_loss: Any,
    ) -> None:
        """Call `task` with each of `count` arguments, and give each result to `take`.

        The listener hears of a phase that has a name. `position` gives it the finished units and their total,
        where those are not the phase's own. `on_loss` has the `split` and `give_up` of a `Phase`.
        """
        done = 0

        def announce() -> None:
            if name:
                self._standing = (name, *(position() if position else (min(done, count), count)))
                self._listener(*self._standing)

        def tell(result: Any) -> None:
            nonlocal done
            take(result)
            done += 1
            announce()

        if count:
            announce()
            self._current = [Phase(self.held, task, iter(arguments), count, tell, **on_loss)]
            self.pool.run(self._current[0])
            self._current = []

    def _report(self) -> dict[str, Any] | None:
        if (tally := self.tally).result is None:
            return None
        progress = Progress(tally.result, tally.position()[0], tally.counts.spoiled, *self._standing)
        progress = replace(progress, filled=tally.counts.filled, units_total=tally.total)
        if tally.files_total:
            files = [tally.files_total, tally.files_skipped + tally.files_computed, len(tally.failures)]
            progress = replace(progress, files=files, failures=list(map(list, tally.first_failures().items())))
        for phase in self._current:
            progress = replace(progress, usual_seconds=phase.pacer.usual_seconds, slow=phase.slow(self.pool.at_work()))
        getattr(self._listener, "watch", lambda _: None)(progress)
        return asdict(progress)
