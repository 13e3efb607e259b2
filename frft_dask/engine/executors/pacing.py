"""Decide how many units a task takes, how many tasks are in flight, and which unit counts as slow."""

import statistics
from collections import deque
from collections.abc import Iterable

# A task costs the scheduler and the driver a few ms (`benchmarks/scale.py`). If it lasts this long for each thread
# of the cluster, they are busy for under half of the time, however many threads there are.
_SECONDS_FOR_EACH_THREAD = 0.02
_LEAST_TASK_SECONDS = 2.0
# With at least this many tasks each, the threads finish together.
_LEAST_TASKS_FOR_EACH_THREAD = 8
# An adaptive cluster asks for as many threads as would clear its queue within its target duration. This many waiting
# tasks last each thread a minute, so it continues growing with any target up to that.
BACKLOG_TASKS = round(60 / _SECONDS_FOR_EACH_THREAD)
_REMEMBERED_UNITS = 101
_SLOW_FACTOR = 10
# A shorter wait is no news: one retry can take as long.
_LEAST_SLOW_SECONDS = 5.0


class Pacer:
    """A pacer sizes the tasks of a phase from the times of its latest units.

    `units` is how many the phase has to do.
    """

    def __init__(self, units: int) -> None:
        self._units = units
        self._times: deque[float] = deque(maxlen=_REMEMBERED_UNITS)
        self.usual_seconds: float | None = None

    def learn(self, seconds: Iterable[float]) -> None:
        """Note the times of some finished units, and update `usual_seconds`, the median of the latest."""
        self._times.extend(seconds)
        self.usual_seconds = statistics.median(self._times)

    def task_seconds(self, threads: int) -> float:
        """Return how long a task should last on a cluster with so many threads."""
        return max(_LEAST_TASK_SECONDS, threads * _SECONDS_FOR_EACH_THREAD)

    def task_units(self, threads: int) -> int:
        """Return how many units a task should take. That is 1 until some have been timed."""
        if not self.usual_seconds:
            return 1
        fair = self._units // (_LEAST_TASKS_FOR_EACH_THREAD * max(1, threads))
        return max(1, min(fair, int(self.task_seconds(threads) / self.usual_seconds)))

    def window(self, threads: int) -> int:
        """Return how many tasks may be in flight.

        That is one at work and one waiting for each thread; and the backlog, once its tasks can be sized.
        """
        return 2 * threads + 1 + (BACKLOG_TASKS if self._times else 0)

    def is_slow(self, seconds: float) -> bool:
        """Tell whether a unit that has run for so long is far slower than usual."""
        return self.usual_seconds is not None and seconds > max(_LEAST_SLOW_SECONDS, _SLOW_FACTOR * self.usual_seconds)
