"""Run a task's units one after another, and keep note of which ones this process is working on."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from frft_dask.engine.work.tasks import finished
from frft_dask.storage.results.progress import UnitAtWork


class Share(NamedTuple):
    """A share is the part of a phase's arguments that one Dask task is to work through."""

    phase: str  # The phase's name, which is unique among all jobs.
    arguments: tuple[Any, ...]
    seconds: float  # Once these have passed, it begins no further argument, and leaves the rest to another task.


class Timed(NamedTuple):
    """This is the result for one argument, with the seconds that it took."""

    result: Any
    seconds: float


class _Begun(NamedTuple):
    phase: str
    argument: Any
    worker: str
    moment: float


_begun: dict[int, _Begun] = {}  # By thread, the argument that it is working on.


def perform(
    task: Callable[[Any], Any], share: Share, worker: str, on_a_core: Callable[[Any], Any] = lambda call: call()
) -> list[Timed]:
    """Call `task` with the share's arguments until its time is up, and return the results: at least one.

    `on_a_core` makes a call once a core is free for it.
    """
    thread = threading.get_ident()
    began = time.monotonic()
    results: list[Timed] = []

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
    """Return each unit that this process is working on, after the name of its phase."""
    now = time.monotonic()
    units = [begun for begun in _begun.copy().values() if isinstance(begun.argument, int)]
    return [(begun.phase, UnitAtWork(begun.argument, begun.worker, now - begun.moment)) for begun in units]
