"""Define the interface of a pool, and the pool that uses Dask's local schedulers on this process's threads."""

import os
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, Protocol

import dask.local
import dask.threaded
from dask.callbacks import Callback

from frft_dask.common import machine, stopping
from frft_dask.common.one_core import one_blas_thread
from frft_dask.engine.executors import activity
from frft_dask.engine.executors.activity import Share, Timed
from frft_dask.engine.executors.phase import Phase
from frft_dask.storage.results.progress import UnitAtWork
from frft_dask.transforms.fft import backend
from frft_dask.workflow.program import Program

# This bounds the memory of one graph. The threads idle for half a unit at its end, which is 0.2% of the time.
_UNITS_FOR_EACH_THREAD = 256
# A unit syncs several times in turn, and a journal commits those of many units at once. More gained nothing on ext4.
_UNITS_BEING_SYNCED = 8


class Pool(Protocol):
    """A pool runs the tasks of a job's phases, in this process or on a cluster."""

    shared_memory: bool
    """Whether tasks run in this process."""

    def wait(self) -> None:
        """Wait until there are workers, and check their versions."""

    def memory(self) -> int:
        """Return the bytes that one task may use unless the user says otherwise. This waits for workers."""

    def probe(self, look: Callable[[], Any], program: Program) -> set[str]:
        """Check that the workers can `look` at the input and do the job. Return the names of their FFT backends."""

    def run(self, phase: Phase) -> None:
        """Run a phase to its end. Raise the first error of a task, or the lease's reason to stop."""

    def at_work(self) -> list[tuple[str, UnitAtWork]]:
        """Return the units that are under way, with their phases' names. Any thread may ask, and it never blocks."""


class Threads:
    """This pool runs tasks on `count` threads, or with 0 in the calling thread itself."""

    shared_memory = True

    def __init__(self, count: int) -> None:
        self._count = count
        self._worker = f"process {os.getpid()} on {socket.gethostname()}"

    def wait(self) -> None:
        """Return at once, since threads need no waiting for."""

    def memory(self) -> int:
        return machine.memory() // (2 * max(1, self._count))

    def probe(self, look: Callable[[], Any], program: Program) -> set[str]:
        return {backend.name_for(program.fft_work)}

    def at_work(self) -> list[tuple[str, UnitAtWork]]:
        return activity.under_way()

    def run(self, phase: Phase) -> None:
        abandoned = threading.Event()

        def call_until_stopped(call: Callable[[], Any]) -> Any:
            with stopping.checking_with(phase.held.check), stopping.checking_with(stopping.stop_when_set(abandoned)):
                return call()

        with one_blas_thread():
            if not self._count:
                self._run_graphs(phase, dask.local.get_sync, call_until_stopped)
                return
            # There are more threads than may compute: the others are waiting for the disk to take their units.
            waiting = ThreadPoolExecutor(self._count + max(self._count, _UNITS_BEING_SYNCED), "frft-dask")
            computing = ThreadPoolExecutor(self._count, "frft-dask-compute")
            try:
                get = partial(dask.threaded.get, pool=waiting)
                self._run_graphs(phase, get, lambda call: computing.submit(call_until_stopped, call).result())
            finally:
                abandoned.set()
                for executor in (computing, waiting):
                    executor.shutdown(cancel_futures=True)

    def _run_graphs(self, phase: Phase, get: Callable[..., Any], on_a_core: Callable[[Any], Any]) -> None:
        """Run the phase as a series of bounded Dask graphs, with one task for each argument."""

        def before(*_: Any) -> None:
            phase.held.check()

        def after(key: Any, done: list[Timed], *_: Any) -> None:
            (timed,) = done
            phase.pacer.learn([timed.seconds])
            phase.tell(timed.result)

        def task(argument: Any) -> Any:
            return (partial(activity.perform, phase.task, Share(phase.name, (argument,), 0), self._worker, on_a_core),)

        left, digits = phase.count, len(str(phase.count))
        graph_size = _UNITS_FOR_EACH_THREAD * max(1, self._count)
        while arguments := list(islice(phase.arguments, graph_size)):
            # Dask starts with the highest key, so they count down, and the input is read from its start.
            graph = {
                f"{phase.label}-{phase.name}-{left - index:0{digits}}": task(argument)
                for index, argument in enumerate(arguments)
            }
            get(graph, list(graph), callbacks=[*Callback.active, (None, None, before, after, None)], chunksize=1)
            left -= len(arguments)
        before()
