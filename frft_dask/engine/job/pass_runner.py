"""Runs what is left of a job's passes, one after the other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import RunError
from frft_dask.engine.executors.phase import Phase, PhaseCounter
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job.preparation import Job
from frft_dask.engine.job.scratch import ScratchSpace
from frft_dask.engine.work.evaluation import Evaluator
from frft_dask.engine.work.tasks import Compute, UnitCounts, Writer
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.result_store import STAGE, ResultStore
from frft_dask.storage.sources.source import Source, UnreadableError
from frft_dask.workflow.planning.placement import PlacedPass


@dataclass
class Tally:
    computed: int = 0
    skipped: int = 0
    spoiled: int = 0
    filled: int = 0
    unfocused: int = 0
    basis_builds: int = 0
    basis_loads: int = 0
    missing: int | None = 0  # The samples that are NaN or infinite, if their number is known.

    def add(self, outcome: UnitCounts) -> None:
        self.computed += 1
        self.spoiled += outcome.spoiled
        self.filled += outcome.filled
        self.unfocused += outcome.unfocused
        self.missing = None if self.missing is None else self.missing + outcome.missing
        self.basis_builds += outcome.basis_builds
        self.basis_loads += outcome.basis_loads


class PassRunner:
    def __init__(self, job: Job, held: Lease, pool: Pool, counter: PhaseCounter, phase: str = "computing") -> None:
        self._job, self._held, self._pool, self._counter, self._name = job, held, pool, counter, phase
        self._store, self._space = ResultStore(held.files), ScratchSpace(job, held.files)
        self._ledger = self._store.ledger(job.manifest)
        self._bases = BasisStore(job.cache, None if pool.shared_memory else held.files)
        self.current: Phase | None = None

    def run(self, pending: Array, tally: Tally) -> None:
        if keys := self._job.program.bases:
            built: list[bool] = []
            self._pool.run(Phase(self._held, self._bases.provide, iter(keys), len(keys), built.append))
            tally.basis_builds += sum(built)
        try:
            self._run_passes(pending, tally)
        except UnreadableError as error:
            if error.location != self._job.output:
                raise
            raise self._drop_the_damaged(error) from None

    def _run_passes(self, pending: Array, tally: Tally) -> None:
        space, passes = self._space, self._job.placement.passes
        space.remove_others()
        left, sources = space.units_left(pending), space.sources(for_other_processes=not self._pool.shared_memory)
        to_stage = [int(each.for_scratch.sum()) for each in left]
        staged = sum(count if each.numbers else len(each.grid) for count, each in zip(to_stage, passes, strict=True))
        for at, (placed, (counted, for_scratch)) in enumerate(zip(passes, left, strict=True)):
            if counted.any() or for_scratch.any():
                space.describe(placed)
            if for_scratch.any():
                task = self._task(placed, sources, is_counted=False)
                self._phase("staging", task, for_scratch, staged - sum(to_stage[at:]), staged)
            if counted.any():
                task = self._task(placed, sources, is_counted=True)
                self._phase(self._name, task, counted, tally.skipped + tally.computed, len(pending), tally.add)
            space.remove_after(at)

    def _task(self, placed: PlacedPass, sources: dict[str, Source], is_counted: bool) -> Compute:
        """Units that are not counted write their scratch values alone."""
        arrays = {array.name: array for array in placed.arrays * is_counted} | self._space.arrays(placed)
        numbering = {"scratch": self._space.ledger(placed), "first": placed.numbers.start}
        writer = Writer.of(self._store.files, self._ledger if is_counted else None, arrays.values(), **numbering)
        evaluator = Evaluator.of(placed, sources, self._job.program.fft_work, self._job.cache)
        return Compute(evaluator, writer, {name: array.name for name, array in arrays.items()}, self._bases)

    def _phase(
        self, name: str, task: Compute, chosen: Array, done: int, total: int, take: Callable[[Any], None] | None = None
    ) -> None:
        """`done` of the phase's `total` units came before the `chosen` ones of this pass."""
        units = (unit for unit, is_chosen in enumerate(chosen, task.writer.first) if is_chosen)
        self.current = Phase(self._held, task, units, int(chosen.sum()), self._counter.begin(name, done, total, take))
        self._pool.run(self.current)
        self.current = None

    def _drop_the_damaged(self, error: UnreadableError) -> RunError:
        """For an array that an earlier pass wrote."""
        if error.path.startswith(STAGE):
            self._store.remove_scratch()
            return RunError(f"The staging copy was damaged, and has been dropped. Run again. ({error})")
        if manifest := self._store.manifest():
            self._store.check_description(manifest)
        ledger, passes = self._ledger, self._job.placement.passes
        (placed,) = (each for each in passes if error.path in (array.name for array in each.arrays))
        for record in [each for each in ledger.done() if each[0] in placed.numbers and ledger.faults(*each)]:
            ledger.forget(*record)
        return RunError(f"{error.path} was damaged, and those units of it have been dropped. Run again. ({error})")
