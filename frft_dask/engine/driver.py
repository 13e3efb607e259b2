"""Takes a job from its lease to its end, with a bounded window of tasks in flight."""

import errno
import json
import queue
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.storage import MemoryStore

from frft_dask.boxes import Grid
from frft_dask.engine.pools import LostTaskError, Pool
from frft_dask.engine.preparation import Job
from frft_dask.engine.tasks import Compute, Copy, Writer
from frft_dask.errors import InputError, RunError
from frft_dask.storage.results import lease
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.result_store import STAGE, ResultStore
from frft_dask.storage.retry import is_storage_error
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.source import Source, UnreadableError
from frft_dask.storage.zarr_reading import quietly
from frft_dask.storage.zarr_writing import StoredArray, contents

# Takes the name of a phase, its finished units, and their total.
Listener = Callable[[str, int, int], None]
# Dask itself gives a task up after its worker has died four times; this is how often we start it anew.
_RESTARTS = 2


@dataclass
class Tally:
    computed: int = 0
    skipped: int = 0
    spoiled: int = 0
    basis_builds: int = 0
    basis_loads: int = 0


def explain(error: BaseException) -> str:
    if isinstance(error, RunError | InputError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Run again to do the rest."
    if isinstance(error, CancelledError):
        return "The scheduler was lost, or dropped the tasks. Run again to do the rest."
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full, or a limit on it is reached ({error}). Free some space and run again."
    if is_storage_error(error):
        return f"The storage failed: {error}. Mend that and run again; finished units are kept."
    return f"{type(error).__name__}: {error}"


class Driver:
    def __init__(self, job: Job, held: lease.Lease, pool: Pool, listener: Listener | None = None) -> None:
        self.job, self.held, self.pool = job, held, pool
        self.store = ResultStore(job.output)
        self.listener = listener or (lambda *_: None)

    def run(self) -> Tally:
        """Whatever happens, the lease ends up saying how the job ended."""
        state, message = "done", None
        try:
            with self.held.beating():
                return self._work()
        except BaseException as error:
            interrupted = isinstance(error, CancelledError) or not isinstance(error, Exception)
            state = (
                "cancelled"
                if isinstance(error, lease.CancelledJobError)
                else "interrupted"
                if interrupted
                else "failed"
            )
            message = explain(error)
            if isinstance(error, RunError | KeyboardInterrupt | SystemExit):
                raise
            raise RunError(message) from error
        finally:
            self.held.release(state, message)

    def _work(self) -> Tally:
        job, tally = self.job, Tally()
        ledger = self.store.ledger(job.manifest)
        pending, tally.spoiled = self._pending(ledger, len(job.grid))
        tally.skipped = len(job.grid) - int(pending.sum())
        if pending.any():
            bases = BasisStore(job.cache, None if self.pool.shared_memory else self.store.files)
            for _, built in self._each(bases.provide, iter(job.program.bases)):
                tally.basis_builds += built
            source = self._stage() if job.staging else job.source
            writer = Writer(self.held, ledger, self._describe(job.arrays)[0])
            try:
                for outcome in self._phase(
                    "computing", Compute(source, job.grid, writer, job.program, job.slab, bases), pending
                ):
                    tally.computed += 1
                    tally.spoiled += outcome.spoiled
                    tally.basis_builds += outcome.basis_builds
                    tally.basis_loads += outcome.basis_loads
            except UnreadableError as error:
                if not job.staging:
                    raise
                self.store.files.remove(STAGE)
                raise RunError(f"The staging copy was damaged, and has been dropped. Run again. ({error})") from None
            if changes := fingerprint.changes(job.manifest["input"], fingerprint.take(job.source)):
                # Even the old input put back would not make these units trustworthy.
                for unit, spoiled in list(ledger.done()):
                    if pending[unit]:
                        ledger.forget(unit, spoiled)
                self.store.files.remove(STAGE)
                raise RunError(f"During the run, {'; '.join(changes)}. Run again with --overwrite once it is still.")
        self.held.check()
        self.store.tidy(everything=True)
        self.store.announce(job.source.location)
        return tally

    @staticmethod
    def _pending(ledger: Ledger, total: int) -> tuple[np.ndarray, int]:
        pending, spoiled = np.ones(total, bool), 0
        for unit, count in ledger.done():
            if unit < total and pending[unit]:
                pending[unit], spoiled = False, spoiled + count
        return pending, spoiled

    @staticmethod
    def _describe(arrays: tuple[StoredArray, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Zarr's metadata for each array, and the files that hold it."""
        buffers: dict[str, Any] = {}
        with quietly():
            return {array.name: array.create(MemoryStore(buffers)).metadata for array in arrays}, contents(buffers)

    def _stage(self) -> Source:
        """Make or finish the staging copy, and describe it."""
        job, files = self.job, self.store.files
        assert job.staging
        shape, name = job.source.shape, f"{STAGE}/data"
        dims = tuple(f"dim_{axis}" for axis in range(len(shape)))
        metadata, described = self._describe((StoredArray(name, shape, job.source.dtype, dims, job.staging.chunk),))
        # A copy that was begun with another memory setting has other blocks.
        blocks = json.dumps([job.staging.block, job.staging.chunk]).encode()
        if files.read(f"{STAGE}/blocks.json") != blocks:
            for key in (f"{STAGE}/blocks.json", STAGE):
                files.remove(key)
            files.write(f"{name}/zarr.json", described[f"{name}/zarr.json"])
            files.write(f"{STAGE}/blocks.json", blocks)
        grid, ledger = Grid(shape, job.staging.block), Ledger(files, f"{STAGE}/done")
        copy = Copy(job.source, grid, Writer(self.held, ledger, metadata))
        for _ in self._phase("staging", copy, self._pending(ledger, len(grid))[0]):
            pass
        return Source(job.output, name, shape, job.source.dtype, job.staging.chunk, job.staging.chunk, dims)

    def _phase(self, name: str, task: Any, pending: np.ndarray) -> Iterator[Any]:
        done = len(pending) - int(pending.sum())
        self.listener(name, done, len(pending))
        for _, outcome in self._each(task, (unit for unit, left in enumerate(pending) if left)):
            done += 1
            self.listener(name, done, len(pending))
            yield outcome

    def _each(self, task: Any, arguments: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
        """Each argument with its result, as they finish. A new task starts for each that ends."""
        start, flying = self.pool.starter(task), {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        restarts: Counter[Any] = Counter()

        def launch(argument: Any) -> None:
            future = start(argument)
            flying[future] = argument
            future.add_done_callback(finished.put)

        try:
            while True:
                if self.held.stop:
                    raise self.held.stop
                window = 2 * self.pool.threads() + 1
                while len(flying) < window and finished.empty() and (argument := next(arguments, None)) is not None:
                    launch(argument)
                if not flying:
                    return
                try:
                    future = finished.get(timeout=lease.POLL_SECONDS)
                except queue.Empty:
                    continue
                argument = flying.pop(future)
                try:
                    result = self.pool.collect(future)
                except LostTaskError:
                    restarts[argument] += 1
                    if restarts[argument] > _RESTARTS:
                        raise RunError(f"Workers keep dying on unit {argument}. Try a lower --memory.") from None
                    launch(argument)
                else:
                    yield argument, result
        finally:
            if flying:
                self.pool.abandon(list(flying))
