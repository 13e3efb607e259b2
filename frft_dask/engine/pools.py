"""Where tasks run: the interface, and this process's own threads."""

import os
import socket
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from frft_dask import machine
from frft_dask.engine import activity
from frft_dask.engine.activity import Share, Timed
from frft_dask.storage.files import Files
from frft_dask.storage.results.progress import UnitAtWork
from frft_dask.storage.sources.source import Source
from frft_dask.transforms.fft import backend

# Takes a share and the seconds that it may wait for its turn, starts it, and returns its future.
Starter = Callable[[Share, float], Any]


class LostTaskError(Exception):
    """A task, or its result, went down with its worker."""


class Pool(Protocol):
    shared_memory: bool
    """Whether tasks run in this process."""

    def threads(self) -> int:
        """How many tasks can run at once. Raises RunError once it is plain that none ever will."""

    def memory(self) -> int:
        """What one task may use unless the user says otherwise."""

    def probe(self, source: Source, fft_work: int) -> set[str]:
        """Check that the workers can do the job, and name what they will run its FFTs on."""

    def starter(self, task: Callable[[Any], Any], files: Files) -> Starter:
        """For a task that takes one argument at a time. It may be left in `files` for the workers."""

    def at_work(self, phase: str) -> list[UnitAtWork]:
        """The units that are under way, as far as is known without waiting."""

    def collect(self, future: Any) -> list[Timed]:
        """The results of a task that has ended. Raises its error, or LostTaskError."""

    def abandon(self, futures: list[Any]) -> None:
        """Drop the tasks that have not begun."""


class Threads:
    """`count` threads, or with 0 the calling thread itself."""

    shared_memory = True

    def __init__(self, count: int) -> None:
        self._count = max(1, count)
        # Twice as many threads as may compute: the others are waiting for the disk to take their units.
        self._executor = ThreadPoolExecutor(2 * count, "frft-dask") if count else None
        self._computing = ThreadPoolExecutor(count, "frft-dask-compute") if count else None

    def __enter__(self) -> "Threads":
        # Each task has one core. Left alone, BLAS would start all its threads in each.
        self._limits = threadpool_limits(1)
        return self

    def __exit__(self, *details: object) -> None:
        self.abandon([])
        self._limits.restore_original_limits()

    def threads(self) -> int:
        return self._count

    def memory(self) -> int:
        return machine.memory() // (2 * self._count)

    def probe(self, source: Source, fft_work: int) -> set[str]:
        return {backend.name_for(fft_work)}

    def starter(self, task: Callable[[Any], Any], files: Files) -> Starter:
        worker = f"process {os.getpid()} on {socket.gethostname()}"

        def start(share: Share, wait: float) -> Future[Any]:
            if self._executor and (computing := self._computing):
                return self._executor.submit(
                    activity.perform, task, share, worker, lambda call: computing.submit(call).result()
                )
            future: Future[Any] = Future()
            future.set_result(activity.perform(task, share, worker))
            return future

        return start

    def at_work(self, phase: str) -> list[UnitAtWork]:
        return [each for own, each in activity.under_way() if own == phase]

    def collect(self, future: Any) -> list[Timed]:
        return future.result()

    def abandon(self, futures: list[Any]) -> None:
        for executor in filter(None, (self._computing, self._executor)):
            executor.shutdown(cancel_futures=True)
