"""Hand a phase's units to a cluster, with a bounded window of tasks in flight."""

import queue
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, Protocol

from frft_dask.engine.executors.activity import Share, Timed
from frft_dask.engine.executors.phase import Phase, WorkersDieError

_RESTARTS = 2  # How often a task that runs alone is started again, when its result is lost on its way.
_POLL_SECONDS = 0.5

# A starter takes a share and the seconds that it may wait for its turn, starts it, and returns its future.
Starter = Callable[[Share, float], Any]


class LostTaskError(Exception):
    """A task, or its result, went down with its worker."""


class KilledTaskError(LostTaskError):
    """Dask has given a task up, because its worker died four times."""


class Workers(Protocol):
    """This is what a dispatch needs of a cluster."""

    def threads(self) -> int:
        """Return how many tasks can run at once. Raise a RunError once it is plain that none ever will."""

    def collect(self, future: Any) -> list[Timed]:
        """Return the results of a task that has ended, or raise its error or a LostTaskError."""

    def abandon(self, futures: list[Any]) -> None:
        """Drop the tasks that have not begun."""


class Dispatch:
    """A dispatch keeps a cluster supplied with the tasks of one phase, and restarts those that are lost.

    A suspect is an argument whose task was lost. Suspects are tried one at a time, once no other task is in flight.
    """

    def __init__(self, workers: Workers, start: Starter, phase: Phase) -> None:
        self._workers = workers
        self._start = start
        self._phase = phase
        self._pacer = phase.pacer
        self._in_flight: dict[Any, Share] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._suspects: list[tuple[Any, int]] = []  # Each argument, with how often its result has been lost.
        self._is_trying_a_suspect = False
        self._losses = 0  # How often the result of the suspect that is being tried has been lost.

    def _launch(self, arguments: Sequence[Any], threads: int, ahead: int = 0) -> None:
        """Start one task for these arguments. `ahead` counts the tasks that are to run before this one."""
        seconds = self._pacer.task_seconds(threads)
        share = Share(self._phase.name, tuple(arguments), 2 * seconds)
        future = self._start(share, ahead * seconds / max(1, threads))
        self._in_flight[future] = share
        future.add_done_callback(self._ended.put)

    def _fill(self, threads: int) -> None:
        """Start tasks until the window is full, a task has ended, or the job is to stop."""
        while len(self._in_flight) < self._pacer.window(threads) and self._ended.empty() and not self._phase.held.stop:
            arguments = list(islice(self._phase.arguments, self._pacer.task_units(threads)))
            if not arguments:
                return
            self._launch(arguments, threads, ahead=len(self._in_flight))

    def _restart(self, share: Share, threads: int, has_killed: bool) -> None:
        """Try the arguments of a lost task again, or give one up.

        A dying worker takes all its tasks along. So an argument counts as the cause only once it has run alone.
        """
        split = self._phase.split or (lambda argument: [argument])
        parts = [part for argument in share.arguments for part in split(argument)]
        if len(parts) > 1:
            for part in parts:
                self._launch([part], threads)
        elif not self._is_trying_a_suspect:
            self._suspects.append((parts[0], 0))
        elif not has_killed and self._losses < _RESTARTS:
            self._suspects.append((parts[0], self._losses + 1))
        elif self._phase.give_up:
            self._phase.tell(self._phase.give_up(parts[0]))
        else:
            raise WorkersDieError(f"Workers keep dying on unit {parts[0]}. Try a lower --memory.") from None

    def _take(self, future: Any, threads: int) -> None:
        """Report the results of a task that has ended, and start new tasks for the arguments that it left."""
        share = self._in_flight.pop(future)
        try:
            done = self._workers.collect(future)
        except LostTaskError as error:
            self._restart(share, threads, has_killed=isinstance(error, KilledTaskError))
            return
        self._pacer.learn(timed.seconds for timed in done)
        rest = share.arguments[len(done) :]
        size = self._pacer.task_units(threads)
        for start in range(0, len(rest), size):
            self._launch(rest[start : start + size], threads)
        for timed in done:
            self._phase.tell(timed.result)

    def run(self) -> None:
        """Run the phase to its end. If that fails, abandon the tasks in flight."""
        try:
            while True:
                threads = self._workers.threads()
                self._fill(threads)
                self._phase.held.check()
                if not self._in_flight:
                    if not self._suspects:
                        return
                    self._is_trying_a_suspect = True
                    argument, self._losses = self._suspects.pop()
                    self._launch([argument], threads)
                try:
                    future = self._ended.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                self._take(future, threads)
        finally:
            self._workers.abandon(list(self._in_flight))
