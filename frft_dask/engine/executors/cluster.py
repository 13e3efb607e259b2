"""A Dask cluster as a pool: checking its workers, handing them tasks, and watching them."""

import os
import pickle
import pkgutil
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from frft_dask.common import machine
from frft_dask.common.errors import RunError
from frft_dask.engine.executors import frame_guard, worker
from frft_dask.engine.executors.activity import Share, Timed
from frft_dask.engine.executors.compatibility import version_fault
from frft_dask.engine.executors.connection import CONNECT_SECONDS, within
from frft_dask.engine.executors.dispatch import Dispatch, KilledTaskError, LostTaskError, Starter
from frft_dask.engine.executors.phase import Phase
from frft_dask.storage.results.progress import UnitAtWork
from frft_dask.transforms.fft import backend
from frft_dask.version import __version__
from frft_dask.workflow.program import Program

_PROBE_SECONDS = 60.0
# The scheduler describes every worker at each look, so a large cluster is looked at less often than once a second.
_WORKERS_SEEN_EACH_SECOND = 200
# A worker's heartbeat is at most twice as slow as those looks. After this many without one, it counts as frozen.
_MISSED_LOOKS = 4


class Cluster:
    shared_memory = False

    def __init__(self, client: Client, timeout: float) -> None:
        frame_guard.install()  # A local cluster's scheduler, with its profiler, runs in this process.
        self.client, self._timeout = client, timeout
        self._workers: dict[str, Any] = {}
        self._looked, self._deserted = -float("inf"), float("inf")
        self._heard: dict[str, tuple[float, float]] = {}  # Each worker's last heartbeat, and when we first saw that.
        self._shares: dict[str, tuple[float, Share]] = {}  # For the key of each task in flight, with when it is due.
        self._at_work: list[tuple[str, UnitAtWork]] = []
        self._lure: Any = None

    def _ask(self, method: str, **options: Any) -> Any:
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
        """Each answer, or the error in its place. A worker that dies just now gives none, and that is no fault."""
        try:
            answers = within(_PROBE_SECONDS + 5, lambda: self.client.run(function, *arguments, on_error="return"))
        except (OSError, AttributeError):  # A client that has lost its scheduler has None for it.
            raise RunError("A worker or the scheduler has stopped answering. Restart it, and run again.") from None
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def _check_versions(self) -> None:
        """With a function of the standard library, which even a worker without this package has."""
        ours, zarr = (
            self._on_each_worker(pkgutil.resolve_name, f"{name}:__version__") for name in ("frft_dask", "zarr")
        )
        for address in ours.keys() & zarr.keys():
            if fault := version_fault(__version__, ours[address], zarr[address]):
                raise RunError(f"The worker {address} {fault}")

    def _look(self) -> None:
        self._workers, now = self._ask("identity", n_workers=-1)["workers"], time.monotonic()
        self._looked, self._deserted = now, float("inf") if self._workers else min(now, self._deserted)
        heard, at_work = {}, []
        for address, facts in self._workers.items():
            beat, since = self._heard.get(address, (None, now))
            heard[address] = (facts["last_seen"], since if beat == facts["last_seen"] else now)
            units = facts["metrics"].get(worker.METRIC, ())
            at_work += [(phase, UnitAtWork(unit, address, seconds)) for phase, unit, seconds in units]
        missed = _MISSED_LOOKS * self._look_seconds()
        silent = {address: now - since for address, (_, since) in heard.items() if now - since > missed}
        processing = self._ask("processing", workers=None) if silent else {}
        held = [each for address in silent for each in self._held(address, processing, at_work, silent[address])]
        self._heard, self._at_work = heard, [each for each in at_work if each[1].worker not in silent] + held

    def _look_seconds(self) -> float:
        return max(1, len(self._workers) / _WORKERS_SEEN_EACH_SECOND)

    def _held(
        self, address: str, processing: dict[str, Any], reported: list[tuple[str, UnitAtWork]], silence: float
    ) -> list[tuple[str, UnitAtWork]]:
        """What a frozen worker is at. It may have gone on to other tasks since its last heartbeat."""
        shares = [self._shares[key] for key in processing.get(address, ()) if key in self._shares]
        units = {(share.phase, unit) for _, share in shares for unit in share.arguments}
        known = [(phase, each) for phase, each in reported if (phase, each.unit) in units]
        if known or not shares:
            return [(phase, each._replace(seconds=each.seconds + silence)) for phase, each in known]
        _, first = min(shares, key=lambda each: each[0])
        return [(first.phase, UnitAtWork(first.arguments[0], address, silence))]

    def at_work(self) -> list[tuple[str, UnitAtWork]]:
        return self._at_work

    def threads(self) -> int:
        if time.monotonic() - self._looked > self._look_seconds() or not self._workers:
            self._look()
        if time.monotonic() - self._deserted > self._timeout:
            raise RunError(
                f"The cluster has had no workers for {self._timeout:g} s. Start some with `dask worker ADDRESS` "
                "and run again, or raise `timeout` in the settings to wait longer."
            )
        return sum(each["nthreads"] for each in self._workers.values())

    def wait(self) -> None:
        # An adaptive cluster starts a worker only for a task, and keeps its last one while that holds a result.
        self._lure = self._lure or self.client.submit(os.getpid, key=f"frft-first-{uuid.uuid4().hex}", pure=False)
        while not self.threads():
            time.sleep(0.2)
        self._check_versions()

    def memory(self) -> int:
        self.wait()
        allotted = self._on_each_worker(machine.allotment)
        workers = {
            address: facts for address, facts in self._workers.items() if isinstance(allotted.get(address), tuple)
        }
        # Dask knows nothing of Slurm's limits or nested cgroups, nor that several workers share one.
        sharing: Counter[Any] = Counter()
        for address, facts in workers.items():
            sharing[allotted[address]] += facts["nthreads"]
        shares = [size // threads for (_, size), threads in sharing.items()]
        shares += [each["memory_limit"] // each["nthreads"] for each in self._workers.values() if each["memory_limit"]]
        return min(shares, default=machine.memory()) // 2  # Dask starts to spill at 60% of a worker's limit.

    def probe(self, look: Callable[[], Any], program: Program) -> set[str]:
        fft_work, steps = program.fft_work, pickle.dumps([each.step for each in program.steps if each.step.is_a_users])
        answers = self._on_each_worker(worker.probe, look, fft_work, steps, _PROBE_SECONDS)
        for address, answer in answers.items():
            if fault := f"cannot run frft-dask: {answer!r}" if isinstance(answer, Exception) else answer[1]:
                raise RunError(f"The worker {address} {fault}")
        return {name for name, _ in answers.values()} or {backend.name_for(fft_work)}

    def run(self, phase: Phase) -> None:
        Dispatch(self, self._starter(phase), phase).run()

    def _starter(self, phase: Phase) -> Starter:
        packed, self._lure = worker.pack(phase.task, phase.held.files), None

        def start(share: Share, wait: float) -> Any:
            # A new key each time: the same call must run again when the store has changed.
            key = f"{phase.label}-{uuid.uuid4().hex}"
            # By the time at which it is due, so that one job's backlog does not hold up another job.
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
