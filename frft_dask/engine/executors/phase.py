"""Describe one phase of a job, such as staging or computing, as a pool gets it."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from frft_dask.common.errors import RunError
from frft_dask.engine.executors.pacing import Pacer
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.progress import UnitAtWork

_SLOWEST_SHOWN = 10
KILLS_ITS_WORKER = "Every worker that took it died. It may be damaged, or need more memory than the workers have."


class WorkersDieError(RunError):
    """One unit has killed every worker that took it."""


@dataclass
class Phase:
    """A phase is one task, to be called with each of `count` arguments.

    `tell` gets each result, in the calling thread. Where a worker dies on an argument, `split` cuts that into parts
    which are tried on their own. `give_up` returns the result for one that kills every worker. Without it, such an
    argument ends the job.
    """

    held: Lease
    task: Callable[[Any], Any]
    arguments: Iterator[Any]
    count: int
    tell: Callable[[Any], None]
    split: Callable[[Any], list[Any]] | None = None
    give_up: Callable[[Any], Any] | None = None
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        self.pacer = Pacer(self.count)

    @property
    def label(self) -> str:
        """Return the name under which Dask's dashboard and profilers show its tasks."""
        return f"frft-{type(self.task).__name__.lower()}"

    def slow(self, at_work: list[tuple[str, UnitAtWork]]) -> list[UnitAtWork]:
        """Return those of its units that take far longer than the others, the slowest first."""
        slow_units = [unit for phase, unit in at_work if phase == self.name and self.pacer.is_slow(unit.seconds)]
        return sorted(slow_units, key=lambda unit: -unit.seconds)[:_SLOWEST_SHOWN]
