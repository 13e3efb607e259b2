"""One phase of a job, such as staging or computing, as a pool gets it."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from frft_dask.engine.executors.pacing import Pacer
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.progress import UnitAtWork

_SLOWEST_SHOWN = 10


@dataclass
class Phase:
    """One task, to be called with each of `count` arguments. `tell` gets each result, in the calling thread."""

    held: Lease
    task: Callable[[Any], Any]
    arguments: Iterator[Any]
    count: int
    tell: Callable[[Any], None]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        self.pacer = Pacer(self.count)

    @property
    def label(self) -> str:
        """What Dask's dashboard and profilers call its tasks."""
        return f"frft-{type(self.task).__name__.lower()}"

    def slow(self, at_work: list[tuple[str, UnitAtWork]]) -> list[UnitAtWork]:
        """Those of its units that take far longer than the others."""
        found = [each for phase, each in at_work if phase == self.name and self.pacer.is_slow(each.seconds)]
        return sorted(found, key=lambda each: -each.seconds)[:_SLOWEST_SHOWN]


class PhaseCounter:
    """Counts the results of a job's phases, and tells `listener`. `standing` is a phase, its done and its total."""

    def __init__(self, listener: Callable[[str, int, int], None] | None, standing: tuple[str, int, int]) -> None:
        self._listener, self.standing = listener or (lambda *_: None), standing

    def begin(self, name: str, done: int, total: int, take: Callable[[Any], None] | None) -> Callable[[Any], None]:
        """Returns the phase's `tell`, which gives each result to `take` before it counts."""

        def reach(done: int) -> None:
            self.standing = (name, done, total)
            self._listener(name, done, total)

        def tell(result: Any) -> None:
            if take:
                take(result)
            reach(self.standing[1] + 1)

        reach(done)
        return tell
