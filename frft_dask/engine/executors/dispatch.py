"""Hands a phase's units to a cluster, with a bounded window of tasks in flight."""

import queue
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, Protocol

from frft_dask.engine.executors.activity import Share, Timed
from frft_dask.engine.executors.phase import Phase, WorkersDieError

_RESTARTS = 2  # Of a task that runs alone, and whose result is lost on its way.
_POLL_SECONDS = 0.5

# Takes a share and the seconds that it may wait for its turn, starts it, and returns its future.
Starter = Callable[[Share, float], Any]


class LostTaskError(Exception):
    """A task, or its result, went down with its worker."""


class KilledTaskError(LostTaskError):
    """Dask has given a task up, because its worker died four times."""


class Workers(Protocol):
    def threads(self) -> int:
        """How many tasks can run at once. Raises RunError once it is plain that none ever will."""

    def collect(self, future: Any) -> list[Timed]:
        """The results of a task that has ended. Raises its error, or LostTaskError."""

    def abandon(self, futures: list[Any]) -> None:
        """Drop the tasks that have not begun."""


class Dispatch:
    def __init__(self, workers: Workers, start: Starter, phase: Phase) -> None:
        self._workers, self._start, self._phase, self._pacer = workers, start, phase, phase.pacer
        self._flying: dict[Any, Share] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._suspects: list[tuple[Any, int]] = []  # Each with how often its result has been lost.
        self._is_trying_a_suspect, self._losses = False, 0

    def _launch(self, arguments: Sequence[Any], threads: int, ahead: int = 0) -> None:
        """`ahead` counts the tasks that are to run before this one."""
        seconds = self._pacer.task_seconds(threads)
        share = Share(self._phase.name, tuple(arguments), 2 * seconds)
        future = self._start(share, ahead * seconds / max(1, threads))
        self._flying[future] = share
        future.add_done_callback(self._ended.put)

    def _fill(self, threads: int) -> None:
        while len(self._flying) < self._pacer.window(threads) and self._ended.empty() and not self._phase.held.stop:
            if not (arguments := list(islice(self._phase.arguments, self._pacer.task_units(threads)))):
                return
            self._launch(arguments, threads, ahead=len(self._flying))

    def _restart(self, share: Share, threads: int, has_killed: bool) -> None:
        """A dying worker takes all its tasks along. So an argument is blamed only once it has been the only one."""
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
        share = self._flying.pop(future)
        try:
            done = self._workers.collect(future)
        except LostTaskError as error:
            self._restart(share, threads, has_killed=isinstance(error, KilledTaskError))
            return
        self._pacer.learn(each.seconds for each in done)
        rest, size = share.arguments[len(done) :], self._pacer.task_units(threads)
        for at in range(0, len(rest), size):
            self._launch(rest[at : at + size], threads)
        for each in done:
            self._phase.tell(each.result)

    def run(self) -> None:
        try:
            while True:
                self._fill(threads := self._workers.threads())
                self._phase.held.check()
                if not self._flying:
                    if not self._suspects:
                        return
                    self._is_trying_a_suspect, (argument, self._losses) = True, self._suspects.pop()
                    self._launch([argument], threads)
                try:
                    future = self._ended.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                self._take(future, threads)
        finally:
            self._workers.abandon(list(self._flying))
