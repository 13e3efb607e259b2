"""Hand a job to a cluster, where one worker drives it while the client goes away."""

import pickle
import time
import uuid
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from distributed import Client, fire_and_forget, worker_client

from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.executors import worker
from frft_dask.engine.executors.activity import Share
from frft_dask.engine.executors.cluster import Cluster
from frft_dask.engine.executors.connection import connect
from frft_dask.engine.job.driver import Driver, Job, explain
from frft_dask.engine.job.summary import Submitted
from frft_dask.engine.running import Request
from frft_dask.engine.settings import WITHOUT_ADDRESS
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.version import __version__

_HANDOVER_SECONDS = 15.0
# A job that nobody watches should outwait the replacement of all its workers.
_LEAST_PATIENCE = 3600.0


@dataclass(frozen=True)
class DriverTask:
    """This task drives a job on a worker. Its argument is the generation of the lease that it expects to take over."""

    job: Job
    name: str
    timeout: float
    cache: str | None

    def send(self, client: Client, generation: int) -> Any:
        """Submit the task so that it outlives the client, and return its future."""
        key = f"frft-driver-{uuid.uuid4().hex}"
        share = pickle.dumps(Share(key, (generation,), 0))
        future = client.submit(worker.call, __version__, pickle.dumps(self), share, key=key, pure=False, priority=100)
        fire_and_forget(future)
        return future

    def __call__(self, generation: int) -> None:
        files = ResultStore.at(self.job.output, self.job.output_access).files
        if (holder := lease.current(files)) is None:
            raise RunError(
                f"A worker cannot see the output {self.job.output}. Every worker needs it at that path or URL."
            )
        if holder.job != self.name or holder.state not in lease.ACTIVE:
            return
        with worker_client() as client:
            if holder.generation != generation:
                # Dask has restarted this task because its worker died, and does so only a few times. A new
                # task starts with a clean count. Taking the lease stops a predecessor that still lives.
                held = lease.Lease.take(files, holder, "queued", self.name)
                self.send(client, held.holder.generation)
                return
            held = lease.Lease.take(files, holder, job=self.name)
            Driver(held, Cluster(client, self.timeout), None, self.cache).run(self.job)


def submit(request: Request, given_client: Client | None = None) -> Submitted:
    """Claim the output, and hand the job to a cluster.

    Return once a worker has taken the job, or it waits in the scheduler's queue.
    """
    if given_client is None and request.settings.scheduler in WITHOUT_ADDRESS:
        raise InputError(
            "submit needs a cluster that outlives this command. Give --scheduler tcp://HOST:8786, or use run."
        )
    with nullcontext(given_client) if given_client else connect(request.settings) as client:
        pool = Cluster(client, request.settings.timeout)
        pool.wait()
        prepared = request.prepare(pool)
        plan = prepared.plan
        submitted = Submitted(plan.output, plan.units_total, plan.units_done, plan.notes)
        if prepared.closed:
            return submitted
        job, held = request.claim(prepared, pool)
        submitted = replace(submitted, notes=plan.notes + held.notes)
        files, job_name = held.files, held.holder.job
        held = lease.Lease.take(files, held.holder, "queued", job_name)
        try:
            task = DriverTask(job, job_name, max(request.settings.timeout, _LEAST_PATIENCE), request.settings.cache)
            future = task.send(client, held.holder.generation)
            deadline = time.monotonic() + _HANDOVER_SECONDS
            while lease.current(files) == held.holder and time.monotonic() < deadline:
                if future.done():
                    future.result()
                time.sleep(0.1)
        except BaseException as error:
            if lease.current(files) != held.holder and isinstance(error, Exception):
                return submitted
            held.release("failed", explain(error))
            raise RunError(explain(error)) from error
    return submitted
