"""Plans and runs workflows."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.executors.pool_choice import pool_for, thread_count
from frft_dask.engine.executors.pools import Pool, Threads
from frft_dask.engine.job import one_array
from frft_dask.engine.job.claiming import Preparation
from frft_dask.engine.job.driver import Driver, Job, Listener, Tally, explain
from frft_dask.engine.job.summary import Plan, Summary
from frft_dask.engine.settings import WITHOUT_ADDRESS, Settings
from frft_dask.storage.access import reaching
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.ledger import ItemCounts
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.planning import chunking
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike


@dataclass(frozen=True)
class Request:
    """A checked workflow, with where and how it is to run."""

    checked: CheckedWorkflow
    settings: Settings
    overwrite: bool = False
    raises_max_chirps: bool = False
    """For `find`: a higher `max_chirps` is then no other workflow, and what it affects is computed again."""

    @classmethod
    def of(
        cls,
        workflow: WorkflowLike,
        overrides: Sequence[str],
        settings: Settings,
        overwrite: bool,
        only_plans: bool = False,
    ) -> "Request":
        with reaching(settings.access_rules()):
            checked = check_any(workflow, overrides, memory=settings.memory, keep=not only_plans)
        try:
            chunking.check(checked.workflow.output, checked.program.outputs)
        except InputError as error:
            checked.document.fault(("output",), str(error))
            checked.document.refuse_faults()
        return cls(checked, settings, overwrite)

    def prepare(self, pool: Pool) -> Preparation:
        prepare: Any = one_array.prepare
        if type(self.checked) is not CheckedWorkflow:
            # This loads pandas and the readers of every format, which a run on one array does without.
            from frft_dask.engine.collection.preparation import prepare
        with reaching(self.settings.access_rules()):
            return prepare(self.checked, self.settings.memory or pool.memory(), self.overwrite, self.raises_max_chirps)

    def preview(self, client: Any = None) -> Plan:
        """Return the plan, checked against the cluster if there is one already."""
        if client is None and self.settings.scheduler in WITHOUT_ADDRESS:
            return self.prepare(Threads(thread_count(self.settings))).plan
        with pool_for(self.settings, client) as pool:
            pool.wait()
            (prepared := self.prepare(pool)).probe(pool)
        return prepared.plan

    def claim(self, prepared: Preparation, pool: Pool) -> tuple[Job, Lease]:
        try:
            return prepared.claim(pool, self.overwrite)
        except OSError as error:
            raise RunError(f"{prepared.plan.output} cannot be written. {explain(error)}") from error

    def run(self, client: Any = None, listener: Listener | None = None) -> Summary:
        began = time.perf_counter()
        with pool_for(self.settings, client) as pool:
            summary = self.run_on(pool, listener)
        return replace(summary, seconds=time.perf_counter() - began)  # With the start of any local cluster.

    def run_on(self, pool: Pool, listener: Listener | None) -> Summary:
        began = time.perf_counter()
        pool.wait()
        plan = (prepared := self.prepare(pool)).plan
        if closed := prepared.closed:
            files = plan.input.get("files", 0)
            tally = Tally(skipped=closed.units, counts=ItemCounts(closed.nan_signals), files_total=files)
        else:
            job, held = self.claim(prepared, pool)
            tally = Driver(held, pool, listener, self.settings.cache).run(job)
            tally.notes[:0] = held.notes
        return Summary.of(
            plan, tally, self.checked.program.searches_signals and not closed, time.perf_counter() - began
        )
