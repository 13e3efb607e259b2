"""Where tasks run: the interface, and Dask's local schedulers on this process's threads."""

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

# In one graph. Its memory is bounded, and the threads idle for half a unit at its end: 0.2% of the time.
_UNITS_FOR_EACH_THREAD = 256
# A unit syncs several times in turn, and a journal commits those of many units at once. More gained nothing on ext4.
_UNITS_BEING_SYNCED = 8


class Pool(Protocol):
    shared_memory: bool
    """Whether tasks run in this process."""

    def wait(self) -> None:
        """Until there are workers, of the right versions."""

    def memory(self) -> int:
        """What one task may use unless the user says otherwise. It waits for workers."""

    def probe(self, look: Callable[[], Any], program: Program) -> set[str]:
        """Check that the workers can `look` at the input and do the job, and name what they will run its FFTs on."""

    def run(self, phase: Phase) -> None:
        """Raises the first error of a task, or the lease's reason to stop."""

    def at_work(self) -> list[tuple[str, UnitAtWork]]:
        """The units that are under way, with their phases. Any thread may ask, and it waits for nothing."""


class Threads:
    """`count` threads, or with 0 the calling thread itself."""

    shared_memory = True

    def __init__(self, count: int) -> None:
        self._count = count
        self._worker = f"process {os.getpid()} on {socket.gethostname()}"

    def wait(self) -> None:
        """Threads are there at once."""

    def memory(self) -> int:
        return machine.memory() // (2 * max(1, self._count))

    def probe(self, look: Callable[[], Any], program: Program) -> set[str]:
        return {backend.name_for(program.fft_work)}

    def at_work(self) -> list[tuple[str, UnitAtWork]]:
        return activity.under_way()

    def run(self, phase: Phase) -> None:
        abandoned = threading.Event()

        def heedfully(call: Callable[[], Any]) -> Any:
            with stopping.heeding(phase.held.check), stopping.heeding(stopping.unless(abandoned)):
                return call()

        with one_blas_thread():
            if not self._count:
                self._run_graphs(phase, dask.local.get_sync, heedfully)
                return
            # More threads than may compute: the others are waiting for the disk to take their units.
            waiting = ThreadPoolExecutor(self._count + max(self._count, _UNITS_BEING_SYNCED), "frft-dask")
            computing = ThreadPoolExecutor(self._count, "frft-dask-compute")
            try:
                get = partial(dask.threaded.get, pool=waiting)
                self._run_graphs(phase, get, lambda call: computing.submit(heedfully, call).result())
            finally:
                abandoned.set()
                for executor in (computing, waiting):
                    executor.shutdown(cancel_futures=True)

    def _run_graphs(self, phase: Phase, get: Callable[..., Any], on_a_core: Callable[[Any], Any]) -> None:
        def before(*_: Any) -> None:
            phase.held.check()

        def after(key: Any, done: list[Timed], *_: Any) -> None:
            phase.pacer.learn([done[0].seconds])
            phase.tell(done[0].result)

        def task(argument: Any) -> Any:
            return (partial(activity.perform, phase.task, Share(phase.name, (argument,), 0), self._worker, on_a_core),)

        left, digits = phase.count, len(str(phase.count))
        while some := list(islice(phase.arguments, _UNITS_FOR_EACH_THREAD * max(1, self._count))):
            # Dask starts with the highest key, so they count down, and the input is read from its start.
            graph = {f"{phase.label}-{phase.name}-{left - j:0{digits}}": task(each) for j, each in enumerate(some)}
            get(graph, list(graph), callbacks=[*Callback.active, (None, None, before, after, None)], chunksize=1)
            left -= len(some)
        before()
