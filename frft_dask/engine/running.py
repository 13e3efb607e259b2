"""Plans and runs workflows."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.chirps.waves import MOST_MISSING
from frft_dask.common.errors import RunError, counted
from frft_dask.engine.executors.pool_choice import pool_for, thread_count
from frft_dask.engine.executors.pools import Pool, Threads
from frft_dask.engine.job import claiming, preparation
from frft_dask.engine.job.driver import Driver, Listener, explain
from frft_dask.engine.job.summary import Summary
from frft_dask.engine.settings import WITHOUT_ADDRESS, Settings
from frft_dask.storage.access import reaching
from frft_dask.storage.results.lease import Lease
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike, check


def _missing_note(count: int | None) -> str:
    some = "Some samples are" if count is None else f"{counted(count, 'sample')} {'is' if count == 1 else 'are'}"
    return (
        f"{some} missing (NaN or infinite), and left out of the fit. "
        f"A signal or frame that lacks over {MOST_MISSING:.0%} of its samples is not searched."
    )


@dataclass(frozen=True)
class Request:
    checked: CheckedWorkflow
    settings: Settings
    overwrite: bool = False
    redo_older: bool = False

    @classmethod
    def of(
        cls,
        workflow: WorkflowLike,
        overrides: Sequence[str],
        settings: Settings,
        overwrite: bool,
        redo_older: bool = False,
    ) -> "Request":
        with reaching(settings.access_rules()):
            return cls(check(workflow, overrides, memory=settings.memory), settings, overwrite, redo_older)

    def plan(self, budget: int) -> preparation.Preparation:
        with reaching(self.settings.access_rules()):
            budget = self.settings.memory or budget
            return preparation.make(self.checked, budget, self.overwrite, self.settings.cache, self.redo_older)

    def preview(self, client: Any = None) -> preparation.Preparation:
        """The plan, checked against the cluster if there is one already."""
        if client is None and self.settings.scheduler in WITHOUT_ADDRESS:
            return self.plan(Threads(thread_count(self.settings)).memory())
        with pool_for(self.settings, client) as pool:
            plan = self.plan(pool.memory())
            pool.probe(plan.job.source, plan.job.program)
            return plan

    def claim(self, pool: Pool) -> tuple[preparation.Preparation, Lease]:
        """Plan for this pool, check its workers, and only then touch the output."""
        plan = self.plan(pool.memory())
        fft = pool.probe(plan.job.source, plan.job.program)
        try:
            return claiming.claim(plan, self.overwrite, fft)
        except OSError as error:
            raise RunError(f"{plan.job.output} cannot be written. {explain(error)}") from error

    def run(self, client: Any = None, listener: Listener | None = None) -> Summary:
        began = time.perf_counter()
        with pool_for(self.settings, client) as pool:
            summary = self.run_on(pool, listener)
        return replace(summary, seconds=time.perf_counter() - began)  # With the start of any local cluster.

    def run_on(self, pool: Pool, listener: Listener | None) -> Summary:
        began = time.perf_counter()
        plan, held = self.claim(pool)
        tally = Driver(job := plan.job, held, pool, listener).run()
        return Summary(
            output=job.output,
            units_total=len(job.grid),
            units_computed=tally.computed,
            units_skipped=tally.skipped,
            basis_builds=tally.basis_builds,
            basis_loads=tally.basis_loads,
            nan_signals=tally.spoiled,
            missing_chunks=job.manifest["input"]["absent"],
            seconds=time.perf_counter() - began,
            notes=plan.notes + (_missing_note(tally.missing),) * bool(tally.spoiled and job.program.searches_signals),
        )
