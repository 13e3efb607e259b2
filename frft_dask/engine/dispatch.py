"""Hands one phase's units to a pool, with a bounded window of tasks in flight."""

import queue
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import islice
from typing import Any

from frft_dask.engine.activity import Share
from frft_dask.engine.pacing import Pacer
from frft_dask.engine.pools import LostTaskError, Pool
from frft_dask.errors import RunError
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.progress import UnitAtWork

# Dask itself gives a task up after its worker has died four times; this is how often we start it anew.
_RESTARTS = 2
_POLL_SECONDS = 0.5
_SLOWEST_SHOWN = 10


class Dispatch:
    def __init__(
        self, pool: Pool, held: Lease, task: Callable[[Any], Any], arguments: Iterator[Any], count: int
    ) -> None:
        self._pool, self._held, self._arguments = pool, held, arguments
        self._start, self._phase = pool.starter(task, held.files), uuid.uuid4().hex
        self.pacer = Pacer(count, scheduler=not pool.shared_memory)
        self._flying: dict[Any, Share] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._restarts: Counter[Any] = Counter()

    def slow(self) -> list[UnitAtWork]:
        """The units that take far longer than the others. Any thread may ask, and it waits for nothing."""
        found = [each for each in self._pool.at_work(self._phase) if self.pacer.is_slow(each.seconds)]
        return sorted(found, key=lambda each: -each.seconds)[:_SLOWEST_SHOWN]

    def _launch(self, arguments: Sequence[Any], threads: int, ahead: int = 0) -> None:
        """`ahead` counts the tasks that are to run before this one."""
        seconds = self.pacer.task_seconds(threads)
        share = Share(self._phase, tuple(arguments), 2 * seconds)
        future = self._start(share, ahead * seconds / max(1, threads))
        self._flying[future] = share
        future.add_done_callback(self._ended.put)

    def _fill(self, threads: int) -> None:
        while len(self._flying) < self.pacer.window(threads) and self._ended.empty() and not self._held.stop:
            if not (arguments := list(islice(self._arguments, self.pacer.task_units(threads)))):
                return
            self._launch(arguments, threads, ahead=len(self._flying))

    def _restart(self, share: Share, threads: int) -> None:
        """One by one, so that the unit which kills its workers is found."""
        for argument in share.arguments:
            self._restarts[argument] += 1
            if self._restarts[argument] > _RESTARTS:
                raise RunError(f"Workers keep dying on unit {argument}. Try a lower --memory.") from None
            self._launch([argument], threads)

    def results(self) -> Generator[Any]:
        """One for each argument, as they finish."""
        try:
            while True:
                self._fill(threads := self._pool.threads())
                if self._held.stop:
                    raise self._held.stop
                if not self._flying:
                    return
                try:
                    future = self._ended.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                share = self._flying.pop(future)
                try:
                    done = self._pool.collect(future)
                except LostTaskError:
                    self._restart(share, threads)
                    continue
                self.pacer.learn(each.seconds for each in done)
                rest, size = share.arguments[len(done) :], self.pacer.task_units(threads)
                for at in range(0, len(rest), size):
                    self._launch(rest[at : at + size], threads)
                yield from (each.result for each in done)
        finally:
            if self._flying:
                self._pool.abandon(list(self._flying))
