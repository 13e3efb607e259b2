"""Runs a task's units one after another, and keeps note of which ones this process is at."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from frft_dask.engine.work.tasks import finished
from frft_dask.storage.results.progress import UnitAtWork


class Share(NamedTuple):
    """What one task is to do."""

    phase: str  # Unique among all jobs.
    arguments: tuple[Any, ...]
    seconds: float  # Once these have passed, it begins no further argument, and leaves the rest to another task.


class Timed(NamedTuple):
    result: Any
    seconds: float


class _Begun(NamedTuple):
    phase: str
    argument: Any
    worker: str
    moment: float


_begun: dict[int, _Begun] = {}


def perform(
    task: Callable[[Any], Any], share: Share, worker: str, on_a_core: Callable[[Any], Any] = lambda call: call()
) -> list[Timed]:
    """The results for the first arguments, at least one. `on_a_core` makes a call once a core is free for it."""
    thread, began, results = threading.get_ident(), time.monotonic(), list[Timed]()

    def begin() -> Any:
        _begun[thread] = _Begun(share.phase, share.arguments[len(results)], worker, time.monotonic())
        return task(_begun[thread].argument)

    try:
        while len(results) < len(share.arguments) and (not results or time.monotonic() - began < share.seconds):
            result = finished(on_a_core(begin))
            results.append(Timed(result, time.monotonic() - _begun[thread].moment))
    finally:
        _begun.pop(thread, None)
    return results


def under_way() -> list[tuple[str, UnitAtWork]]:
    """Each unit that this process is at, with its phase."""
    now, units = time.monotonic(), [each for each in _begun.copy().values() if isinstance(each.argument, int)]
    return [(each.phase, UnitAtWork(each.argument, each.worker, now - each.moment)) for each in units]
