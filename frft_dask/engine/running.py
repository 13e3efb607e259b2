"""Plans and runs workflows."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from frft_dask.engine import claiming, preparation
from frft_dask.engine.driver import Driver, Listener, Watcher, explain
from frft_dask.engine.pool_choice import pool_for, thread_count
from frft_dask.engine.pools import Pool, Threads
from frft_dask.engine.settings import WITHOUT_ADDRESS, Settings, load
from frft_dask.engine.summary import Summary
from frft_dask.errors import RunError
from frft_dask.storage.access import reaching
from frft_dask.storage.results.lease import Lease
from frft_dask.workflow.program import CheckedWorkflow, WorkflowLike, check

__all__ = ["Summary", "run"]


@dataclass(frozen=True)
class Request:
    checked: CheckedWorkflow
    settings: Settings
    overwrite: bool = False

    @classmethod
    def of(cls, workflow: WorkflowLike, overrides: Sequence[str], settings: Settings, overwrite: bool) -> "Request":
        with reaching(settings.access_rules()):
            return cls(check(workflow, overrides), settings, overwrite)

    def plan(self, budget: int) -> preparation.Plan:
        with reaching(self.settings.access_rules()):
            return preparation.make(self.checked, self.settings.memory or budget, self.overwrite, self.settings.cache)

    def preview(self) -> preparation.Plan:
        """The plan, checked against the cluster if there is one already."""
        if self.settings.scheduler in WITHOUT_ADDRESS:
            return self.plan(Threads(thread_count(self.settings)).memory())
        with pool_for(self.settings) as pool:
            plan = self.plan(pool.memory())
            pool.probe(plan.job.source, plan.job.program.fft_work)
            return plan

    def claim(self, pool: Pool) -> tuple[preparation.Plan, Lease]:
        """Plan for this pool, check its workers, and only then touch the output."""
        plan = self.plan(pool.memory())
        fft = pool.probe(plan.job.source, plan.job.program.fft_work)
        try:
            return claiming.claim(plan, self.overwrite, fft)
        except OSError as error:
            raise RunError(f"{plan.job.output} cannot be written. {explain(error)}") from error

    def run(self, client: Any = None, listener: Listener | None = None, watcher: Watcher | None = None) -> Summary:
        began = time.perf_counter()
        with pool_for(self.settings, client) as pool:
            plan, held = self.claim(pool)
            tally = Driver(job := plan.job, held, pool, listener, watcher).run()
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
            notes=plan.notes,
        )


def run(
    workflow: WorkflowLike,
    *,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    timeout: float | None = None,
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    progress: Listener | None = None,
) -> Summary:
    """Run a workflow to its end. Run again, it does only what is missing.

    Parameters
    ----------
    workflow
        The path of a YAML file, or the same as a mapping, whose paths start from the working folder.
    client
        A `distributed.Client` to run on, in place of `scheduler`. It is left open.
    scheduler, workers, memory, config, overwrite
        As the command line's flags of those names.
    timeout
        How many seconds a cluster may be without workers.
    overrides
        Assignments such as ``"input.path=pings.zarr"``, as ``--set`` takes them.
    progress
        Called with the name of a phase, its finished units and their total, as each unit ends.

    Raises
    ------
    InputError
        The workflow, its input or its output was refused, and nothing was written.
    RunError
        The run stopped early. Finished units are kept.
    """
    settings = load(config, scheduler=scheduler, workers=workers, memory=memory, timeout=timeout)
    return Request.of(workflow, overrides, settings, overwrite).run(client, progress)
