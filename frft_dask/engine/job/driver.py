"""Takes a job from its lease to its end."""

import errno
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.executors.phase import PhaseCounter
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job.pass_runner import PassRunner, Tally
from frft_dask.engine.job.preparation import Job
from frft_dask.storage.results import lease
from frft_dask.storage.results.progress import Progress
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.source import RegionReader, UnreadableError

# Takes the name of a phase, its finished units, and their total.
Listener = Callable[[str, int, int], None]
# If it has a method `watch`, the heartbeat's thread now and then calls that with the job's `Progress`.


def explain(error: BaseException) -> str:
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


@contextmanager
def holding(
    held: lease.Lease, report: Callable[[], dict[str, Any] | None], passing: type[Exception] = RunError
) -> Iterator[None]:
    """Whatever happens, the lease ends up saying how the job ended. Errors become RunErrors, but for `passing`."""
    state, message = "done", None
    try:
        with held.beating(report):
            yield
    except BaseException as error:
        state, message = _state_after(error), explain(error)
        if isinstance(error, passing | RunError | KeyboardInterrupt | SystemExit):
            raise
        raise RunError(message) from error
    finally:
        held.release(state, message)


class Driver:
    def __init__(self, job: Job, held: lease.Lease, pool: Pool, listener: Listener | None = None) -> None:
        self.job, self.held, self.pool = job, held, pool
        self.store = ResultStore(held.files)
        self.ledger = self.store.ledger(job.manifest)
        self.watcher = getattr(listener, "watch", lambda _: None)
        self._tally: Tally | None = None  # Once the records have been counted.
        self._counter = PhaseCounter(listener, ("computing", 0, 0))
        self._runner = PassRunner(job, held, pool, self._counter)

    def run(self) -> Tally:
        with holding(self.held, self._report):
            return self._work()

    def _report(self) -> dict[str, Any] | None:
        if (tally := self._tally) is None:
            return None
        progress = Progress(
            self.job.manifest["id"],
            tally.skipped + tally.computed,
            tally.spoiled,
            *self._counter.standing,
            filled=tally.filled,
        )
        if phase := self._runner.current:
            progress = replace(progress, usual_seconds=phase.pacer.usual_seconds, slow=phase.slow(self.pool.at_work()))
        self.watcher(progress)
        return asdict(progress)

    def _work(self) -> Tally:
        job, dropped = self.job, {unit for unit, _ in self.ledger.dropped.done()}
        pending, spoiled = self.ledger.pending(job.placement.units_total)
        tally = self._tally = Tally(skipped=len(pending) - int(pending.sum()), spoiled=spoiled)
        if spoiled and job.program.searches_signals:
            tally.missing = self.ledger.missing_samples()
        if job.program.searches:
            tally.filled = self.ledger.total("filled")
        if job.program.focuses:
            tally.unfocused = self.ledger.total("unfocused")
        if dropped:
            self.held.beat(self._report())  # This count knows of them.
            self.ledger.dropped.forget_all(dropped.__contains__)
        if pending.any():
            before = replace(tally)
            self._runner.run(pending, tally)
            self._check_the_input(pending, before)
        self.store.files.guard.check_now()
        self.store.tidy(everything=True)
        self.store.announce(job.source.location, job.output_access)
        return tally

    def _check_the_input(self, computed: Array, before: Tally) -> None:
        job, taken = self.job, fingerprint.survey(self.job.source).fingerprint
        if (changes := fingerprint.changes(job.manifest["input"], taken)) and not self._has_only_grown(taken):
            # Even the old input put back would not make this run's work trustworthy. Deleting it may fail.
            self.store.vouch(job.manifest, trusted=False)
            self._tally = before
            self.ledger.forget_all(lambda unit: unit < len(computed) and computed[unit])
            self.store.remove_scratch()
            self.store.vouch(job.manifest, trusted=True)
            raise RunError(f"During the run, {'; '.join(changes)}. Run again with --overwrite once it is still.")
        job.source.reader()  # It refuses other metadata.

    def _has_only_grown(self, taken: dict[str, Any]) -> bool:
        """The next run then computes what that touches."""
        source = self.job.source
        with suppress(UnreadableError):
            now = taken | {"shape": RegionReader(source.whole).shape_now}
            return fingerprint.unchanged_shape(self.job.manifest["input"], now, source) is not None
        return False
