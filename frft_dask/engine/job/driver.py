"""Drive a job from its lease to its end: run its phases, count their units, and report the progress."""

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

# A listener takes the name of a phase, its finished units, and their total.
# If it has a method `watch`, the heartbeat's thread now and then calls that with the job's `Progress`.
Listener = Callable[[str, int, int], None]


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
        return f"The storage failed: {error}. Fix that and run again; finished units are kept."
    return f"{type(error).__name__}: {error}"


def _state_after(error: BaseException) -> str:
    if isinstance(error, lease.CancelledJobError):
        return "cancelled"
    if isinstance(error, CancelledError) or not isinstance(error, Exception):
        return "interrupted"
    return "failed"


@dataclass
class Tally:
    """A tally holds a job's running counts.

    Units are those of the whole result, and files are a collection's members.
    """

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
        """Count one computed unit, and the eigenbases that it built or loaded."""
        self.computed += 1
        self.basis_builds += sum(outcome.bases_built)
        self.basis_loads += len(outcome.bases_built)

    def position(self) -> tuple[int, int]:
        """Return the number of finished units, and the total."""
        return self.skipped + self.computed, self.total

    def first_failures(self) -> dict[str, str]:
        """Return as many failures as a report lists, each as a member's name with the reason."""
        return dict(islice(self.failures.copy().items(), FAILURES_LISTED))


class Job(Protocol):
    """A job gives a driver all that it needs. It holds no open store, and can be sent to a worker."""

    @property
    def output(self) -> str:
        """Return the path or URL of the output."""

    @property
    def output_access(self) -> Access:
        """Return the settings with which the output's store is reached."""

    def work(self, driver: "Driver") -> None:
        """Give the driver each phase in turn."""


class Driver:
    """A driver runs one job on a pool. `cache` is the folder of the eigenbases."""

    def __init__(self, held: lease.Lease, pool: Pool, listener: Listener | None, cache: str | None) -> None:
        self.held = held
        self.pool = pool
        self.store = ResultStore(held.files)
        self.tally = Tally()
        self.bases = BasisStore(cache, None if pool.shared_memory else held.files)
        self._listener = listener or (lambda *_: None)
        self._phase_progress = ("computing", 0, 0)  # The latest phase's name, its finished units, and their total.
        self._running_phase: Phase | None = None

    def run(self, job: Job, passing: type[Exception] = RunError) -> Tally:
        """Run the job, and return its tally.

        Whatever happens, the lease ends up saying how the job ended. Errors become RunErrors, except those of the type
        `passing`.
        """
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
        """Report the tally from now on, for the result with that id.

        The tally already allows for the units that `verify` has `dropped`, so the ledger's notes of those are removed.
        """
        self._phase_progress = ("computing", *self.tally.position())
        self.tally.result = result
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
                finished, total = position() if position else (min(done, count), count)
                self._phase_progress = (name, finished, total)
                self._listener(name, finished, total)

        def tell(result: Any) -> None:
            nonlocal done
            take(result)
            done += 1
            announce()

        if count:
            announce()
            self._running_phase = Phase(self.held, task, iter(arguments), count, tell, **on_loss)
            self.pool.run(self._running_phase)
            self._running_phase = None

    def _report(self) -> dict[str, Any] | None:
        """Return the progress for the lease's heartbeat, or None before `begin`."""
        tally = self.tally
        if tally.result is None:
            return None
        units_done, _ = tally.position()
        progress = Progress(tally.result, units_done, tally.counts.spoiled, *self._phase_progress)
        progress = replace(progress, filled=tally.counts.filled, units_total=tally.total)
        if tally.files_total:
            files = [tally.files_total, tally.files_skipped + tally.files_computed, len(tally.failures)]
            failures = [[name, reason] for name, reason in tally.first_failures().items()]
            progress = replace(progress, files=files, failures=failures)
        phase = self._running_phase  # This is read once, since the job's own thread may clear it.
        if phase is not None:
            progress = replace(progress, usual_seconds=phase.pacer.usual_seconds, slow=phase.slow(self.pool.at_work()))
        if hasattr(self._listener, "watch"):
            self._listener.watch(progress)
        return asdict(progress)
