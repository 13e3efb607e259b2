"""Use a Dask cluster as a pool: check its workers, hand them tasks, and watch them."""

import os
import pickle
import pkgutil
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from typing import Any

from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from frft_dask.common import machine
from frft_dask.common.errors import RunError
from frft_dask.engine.executors import frame_guard, worker
from frft_dask.engine.executors.activity import Share, Timed
from frft_dask.engine.executors.compatibility import version_fault
from frft_dask.engine.executors.connection import CONNECT_SECONDS, call_with_timeout
from frft_dask.engine.executors.dispatch import Dispatch, KilledTaskError, LostTaskError, Starter
from frft_dask.engine.executors.phase import Phase
from frft_dask.storage.results.progress import UnitAtWork
from frft_dask.transforms.fft import backend
from frft_dask.version import __version__
from frft_dask.workflow.program import Program

_PROBE_SECONDS = 60.0
# The scheduler describes every worker at each poll, so a large cluster is polled less often than once a second.
_WORKERS_SEEN_EACH_SECOND = 200
# A worker's heartbeat is at most twice as slow as those polls. After this many without one, it counts as frozen.
_MISSED_POLLS = 4


class Cluster:
    """This `Pool` runs tasks on a Dask cluster. It fails once that has had no workers for `timeout` seconds."""

    shared_memory = False

    def __init__(self, client: Client, timeout: float) -> None:
        frame_guard.install()  # A local cluster's scheduler, with its profiler, runs in this process.
        self.client, self._timeout = client, timeout
        self._workers: dict[str, Any] = {}
        self._polled_at = -float("inf")
        self._empty_since = float("inf")  # When the cluster was first seen without workers, if it has none.
        # Each worker's last heartbeat, and when we first saw that.
        self._heartbeats: dict[str, tuple[float, float]] = {}
        self._shares: dict[str, tuple[float, Share]] = {}  # By each task's key, when it is due and its share.
        self._at_work: list[tuple[str, UnitAtWork]] = []
        self._wake_up_task: Any = None

    def _ask_scheduler(self, method: str, **options: Any) -> Any:
        try:
            call = getattr(self.client.scheduler, method)
            return self.client.sync(call, callback_timeout=max(self._timeout, CONNECT_SECONDS), **options)
        except TypeError as error:
            raise RunError(
                f"The scheduler has another version of Dask ({error}). Install the same one there."
            ) from None
        except Exception:
            raise RunError("The connection to the scheduler was lost. Run again to do the rest.") from None

    def _on_each_worker(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call a function on every worker, and return each one's answer or error, by its address.

        A worker that dies just now gives none, and that is no fault.
        """
        try:
            answers = call_with_timeout(
                _PROBE_SECONDS + 5, lambda: self.client.run(function, *arguments, on_error="return")
            )
        except (OSError, AttributeError):  # A client that has lost its scheduler has None for it.
            raise RunError("A worker or the scheduler has stopped answering. Restart it, and run again.") from None
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def _check_versions(self) -> None:
        """Refuse workers with other versions of frft-dask or Zarr.

        They are asked through a function of the standard library, which even a worker without this package has.
        """
        ours, zarr = (
            self._on_each_worker(pkgutil.resolve_name, f"{name}:__version__") for name in ("frft_dask", "zarr")
        )
        for address in ours.keys() & zarr.keys():
            if fault := version_fault(__version__, ours[address], zarr[address]):
                raise RunError(f"The worker {address} {fault}")

    def _poll(self) -> None:
        """Ask the scheduler for its workers, and note the units that each is working on."""
        self._workers = self._ask_scheduler("identity", n_workers=-1)["workers"]
        self._polled_at = now = time.monotonic()
        self._empty_since = float("inf") if self._workers else min(now, self._empty_since)
        heartbeats, reported = {}, []
        for address, facts in self._workers.items():
            beat, since = self._heartbeats.get(address, (None, now))
            heartbeats[address] = (facts["last_seen"], since if beat == facts["last_seen"] else now)
            units = facts["metrics"].get(worker.METRIC, ())
            reported += [(phase, UnitAtWork(unit, address, seconds)) for phase, unit, seconds in units]
        longest_silence = _MISSED_POLLS * self._poll_seconds()
        silent = {address: now - since for address, (_, since) in heartbeats.items() if now - since > longest_silence}
        processing = self._ask_scheduler("processing", workers=None) if silent else {}
        at_work = [(phase, active) for phase, active in reported if active.worker not in silent]
        for address, silence in silent.items():
            at_work += self._units_of_a_frozen_worker(address, processing, reported, silence)
        self._heartbeats = heartbeats
        self._at_work = at_work

    def _poll_seconds(self) -> float:
        return max(1, len(self._workers) / _WORKERS_SEEN_EACH_SECOND)

    def _units_of_a_frozen_worker(
        self, address: str, processing: dict[str, Any], reported: list[tuple[str, UnitAtWork]], silence: float
    ) -> list[tuple[str, UnitAtWork]]:
        """Return the units that a frozen worker holds. It may have gone on to other tasks since its last heartbeat."""
        shares = [self._shares[key] for key in processing.get(address, ()) if key in self._shares]
        units = {(share.phase, unit) for _, share in shares for unit in share.arguments}
        known = [(phase, active) for phase, active in reported if (phase, active.unit) in units]
        if known or not shares:
            return [(phase, active._replace(seconds=active.seconds + silence)) for phase, active in known]
        _, first = min(shares, key=itemgetter(0))  # The one that was due first.
        return [(first.phase, UnitAtWork(first.arguments[0], address, silence))]

    def at_work(self) -> list[tuple[str, UnitAtWork]]:
        return self._at_work

    def threads(self) -> int:
        """Return the number of the workers' threads. Raise a RunError once there has been none for too long."""
        if time.monotonic() - self._polled_at > self._poll_seconds() or not self._workers:
            self._poll()
        if time.monotonic() - self._empty_since > self._timeout:
            raise RunError(
                f"The cluster has had no workers for {self._timeout:g} s. Start some with `dask worker ADDRESS` "
                "and run again, or raise `timeout` in the settings to wait longer."
            )
        return sum(facts["nthreads"] for facts in self._workers.values())

    def wait(self) -> None:
        # An adaptive cluster starts a worker only for a task, and keeps its last one while that holds a result.
        if not self._wake_up_task:
            self._wake_up_task = self.client.submit(os.getpid, key=f"frft-first-{uuid.uuid4().hex}", pure=False)
        while not self.threads():
            time.sleep(0.2)
        self._check_versions()

    def memory(self) -> int:
        """Return half of the least memory that any worker has for each of its threads. This waits for workers."""
        self.wait()
        allotted = self._on_each_worker(machine.allotment)
        workers = {
            address: facts for address, facts in self._workers.items() if isinstance(allotted.get(address), tuple)
        }
        # Dask knows nothing of Slurm's limits or nested cgroups, nor that several workers share one.
        sharing: Counter[Any] = Counter()
        for address, facts in workers.items():
            sharing[allotted[address]] += facts["nthreads"]
        budgets = [size // threads for (_, size), threads in sharing.items()]
        for facts in self._workers.values():
            if facts["memory_limit"]:
                budgets.append(facts["memory_limit"] // facts["nthreads"])
        return min(budgets, default=machine.memory()) // 2  # Dask starts to spill at 60% of a worker's limit.

    def probe(self, look: Callable[[], Any], program: Program) -> set[str]:
        fft_work = program.fft_work
        user_steps = pickle.dumps([each.step for each in program.steps if each.step.is_user_defined])
        answers = self._on_each_worker(worker.probe, look, fft_work, user_steps, _PROBE_SECONDS)
        for address, answer in answers.items():
            if isinstance(answer, Exception):
                fault = f"cannot run frft-dask: {answer!r}"
            else:
                _, fault = answer
            if fault:
                raise RunError(f"The worker {address} {fault}")
        return {name for name, _ in answers.values()} or {backend.name_for(fft_work)}

    def run(self, phase: Phase) -> None:
        Dispatch(self, self._starter(phase), phase).run()

    def _starter(self, phase: Phase) -> Starter:
        """Pack the phase's task, and return the function that submits a share of it."""
        packed = worker.pack(phase.task, phase.held.files)
        self._wake_up_task = None

        def start(share: Share, wait: float) -> Any:
            # Each task gets a new key, since the same call must run again when the store has changed.
            key = f"{phase.label}-{uuid.uuid4().hex}"
            # Its priority is the time at which it is due, so that one job's backlog does not hold up another.
            due = time.time() + wait
            self._shares[key] = (due, share)
            return self.client.submit(
                worker.call, __version__, packed, pickle.dumps(share), key=key, pure=False, priority=-due
            )

        return start

    def collect(self, future: Any) -> list[Timed]:
        try:
            return pickle.loads(future.result(timeout=CONNECT_SECONDS))
        except KilledWorker:
            raise KilledTaskError from None
        except CommClosedError:
            raise LostTaskError from None
        except TimeoutError:
            if future.status == "error":
                raise
            raise LostTaskError from None
        except (ImportError, AttributeError, TypeError):
            self._check_versions()  # A worker that joined late may not even have been able to load the task.
            raise
        finally:
            self.abandon([future])

    def abandon(self, futures: list[Any]) -> None:
        for future in futures:
            self._shares.pop(future.key, None)
            # Else Dask would compute it again, should its worker die.
            with suppress(Exception):
                future.release()
