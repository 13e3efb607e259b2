"""Plan and run workflows."""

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
from frft_dask.storage.access import using_access_rules
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.ledger import ItemCounts
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.planning import chunking
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike


@dataclass(frozen=True)
class Request:
    """A request holds a checked workflow, with where and how it is to run."""

    checked: CheckedWorkflow
    settings: Settings
    overwrite: bool = False
    raises_max_chirps: bool = False
    """`find` sets this. A higher `max_chirps` then counts as the same workflow, and what it affects is redone."""

    @classmethod
    def from_workflow(
        cls,
        workflow: WorkflowLike,
        overrides: Sequence[str],
        settings: Settings,
        overwrite: bool,
        only_plans: bool = False,
    ) -> "Request":
        """Read and check a workflow, and return the request for it. With `only_plans`, no list of members is kept."""
        with using_access_rules(settings.access_rules()):
            checked = check_any(workflow, overrides, memory=settings.memory, keep=not only_plans)
        try:
            chunking.check(checked.workflow.output, checked.program.outputs)
        except InputError as error:
            checked.document.fault(("output",), str(error))
            checked.document.refuse_faults()
        return cls(checked, settings, overwrite)

    def prepare(self, pool: Pool) -> Preparation:
        """Work out what is left to do, for one array or for a collection. This writes nothing."""
        prepare: Any = one_array.prepare
        if type(self.checked) is not CheckedWorkflow:
            # This loads pandas and the readers of every format, which a run on one array does without.
            from frft_dask.engine.collection.preparation import prepare
        with using_access_rules(self.settings.access_rules()):
            return prepare(self.checked, self.settings.memory or pool.memory(), self.overwrite, self.raises_max_chirps)

    def preview(self, client: Any = None) -> Plan:
        """Return the plan, checked against the cluster if there is one already."""
        if client is None and self.settings.scheduler in WITHOUT_ADDRESS:
            return self.prepare(Threads(thread_count(self.settings))).plan
        with pool_for(self.settings, client) as pool:
            pool.wait()
            prepared = self.prepare(pool)
            prepared.probe(pool)
        return prepared.plan

    def claim(self, prepared: Preparation, pool: Pool) -> tuple[Job, Lease]:
        """Take the output, and return the job that is ready to run, and its lease."""
        try:
            return prepared.claim(pool, self.overwrite)
        except OSError as error:
            raise RunError(f"{prepared.plan.output} cannot be written. {explain(error)}") from error

    def run(self, client: Any = None, listener: Listener | None = None) -> Summary:
        """Run the workflow on the `client`, or else on the scheduler that the settings name, and return the summary."""
        began = time.perf_counter()
        with pool_for(self.settings, client) as pool:
            summary = self.run_on(pool, listener)
        return replace(summary, seconds=time.perf_counter() - began)  # This includes the start of any local cluster.

    def run_on(self, pool: Pool, listener: Listener | None) -> Summary:
        """Run the workflow on a pool that is already open, and return the summary."""
        began = time.perf_counter()
        pool.wait()
        prepared = self.prepare(pool)
        plan = prepared.plan
        if closed := prepared.closed:
            files = plan.input.get("files", 0)
            tally = Tally(skipped=closed.units, counts=ItemCounts(closed.nan_signals), files_total=files)
        else:
            job, held = self.claim(prepared, pool)
            tally = Driver(held, pool, listener, self.settings.cache).run(job)
            tally.notes[:0] = held.notes
        searches_signals = self.checked.program.searches_signals and not closed
        return Summary.from_tally(plan, tally, searches_signals, time.perf_counter() - began)
