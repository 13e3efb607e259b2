"""Plans and runs workflows."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from frft_dask.common.errors import RunError
from frft_dask.engine.executors.pool_choice import pool_for, thread_count
from frft_dask.engine.executors.pools import Pool, Threads
from frft_dask.engine.job import claiming, preparation
from frft_dask.engine.job.driver import Driver, Listener, explain
from frft_dask.engine.job.summary import Plan, Summary, missing_note, unfocused_notes
from frft_dask.engine.settings import WITHOUT_ADDRESS, Settings
from frft_dask.storage.access import reaching
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.progress import DoneCount
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike

if TYPE_CHECKING:  # These load the readers of every format, so only a job on a collection imports them.
    from frft_dask.engine.collecting.plan import CollectionJob, CollectionPlan
    from frft_dask.workflow.collection.checking import CheckedCollection

AnyJob: TypeAlias = "preparation.Job | CollectionJob"
AnyPlan: TypeAlias = "preparation.Preparation | CollectionPlan"


def drive(job: AnyJob, held: Lease, pool: Pool, listener: Listener | None = None) -> Summary:
    """Its time, and the notes of its plan, are left to the caller."""
    if not isinstance(job, preparation.Job):
        from frft_dask.engine.collecting.driver import CollectionDriver

        return CollectionDriver(job, held, pool, listener).run()
    tally = Driver(job, held, pool, listener).run()
    return Summary(
        output=job.output,
        units_total=job.placement.units_total,
        units_computed=tally.computed,
        units_skipped=tally.skipped,
        basis_builds=tally.basis_builds,
        basis_loads=tally.basis_loads,
        nan_signals=tally.spoiled,
        missing_chunks=job.manifest["input"]["absent"],
        seconds=0.0,
        notes=(missing_note(tally.missing),) * bool(tally.spoiled and job.program.searches_signals)
        + unfocused_notes(tally.unfocused),
        filled_max_chirps=tally.filled,
    )


def _nothing_done(plan: AnyPlan, done: DoneCount) -> Summary:
    return Summary(
        output=plan.job.output,
        units_total=done.units,
        units_computed=0,
        units_skipped=done.units,
        basis_builds=0,
        basis_loads=0,
        nan_signals=done.nan_signals,
        missing_chunks=plan.job.manifest.get("input", {}).get("absent"),
        seconds=0.0,
        notes=(),
        files_total=0 if isinstance(plan, preparation.Preparation) else plan.checked.listing.count,
    )


@dataclass(frozen=True)
class Request:
    checked: "CheckedWorkflow | CheckedCollection"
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
        return cls(checked, settings, overwrite)

    def plan(self, budget: int) -> AnyPlan:
        given = (self.settings.memory or budget, self.overwrite, self.settings.cache, self.raises_max_chirps)
        with reaching(self.settings.access_rules()):
            if isinstance(self.checked, CheckedWorkflow):
                return preparation.make(self.checked, *given)
            from frft_dask.engine.collecting.plan import make

            return make(self.checked, *given)

    def preview(self, client: Any = None) -> Plan:
        """The plan, checked against the cluster if there is one already."""
        if client is None and self.settings.scheduler in WITHOUT_ADDRESS:
            plan = self.plan(Threads(thread_count(self.settings)).memory())
        else:
            with pool_for(self.settings, client) as pool:
                plan = self.plan(pool.memory())
                plan.probe(pool)
        return Plan.of(plan) if isinstance(plan, preparation.Preparation) else plan.described()

    def claim(self, plan: AnyPlan, pool: Pool) -> tuple[AnyPlan, Lease]:
        """Check the pool's workers, and only then touch the output."""
        try:
            if isinstance(plan, preparation.Preparation):
                return claiming.claim(plan, self.overwrite, plan.probe(pool))
            return plan.claim(pool, self.overwrite)
        except OSError as error:
            raise RunError(f"{plan.job.output} cannot be written. {explain(error)}") from error

    def run(self, client: Any = None, listener: Listener | None = None) -> Summary:
        began = time.perf_counter()
        with pool_for(self.settings, client) as pool:
            summary = self.run_on(pool, listener)
        return replace(summary, seconds=time.perf_counter() - began)  # With the start of any local cluster.

    def run_on(self, pool: Pool, listener: Listener | None) -> Summary:
        began = time.perf_counter()
        plan = self.plan(pool.memory())
        if plan.closed:
            summary = _nothing_done(plan, plan.closed)
        else:
            plan, held = self.claim(plan, pool)
            summary = drive(plan.job, held, pool, listener)
        return replace(summary, seconds=time.perf_counter() - began, notes=plan.notes + summary.notes)
