"""Show a run's progress on standard error: as bars on a terminal, and elsewhere as an occasional line."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from frft_dask.common.garbage import collect_as_usual

if TYPE_CHECKING:
    from frft_dask.storage.results.progress import Progress

_QUIET_SECONDS = 10
_FEW_UNITS = 8


def _before_long_work(units: int) -> None:
    """Go back to the usual pace of garbage collection if a phase has more than a few units."""
    if units > _FEW_UNITS:
        collect_as_usual()


class ProgressLines:
    """This display prints a line of progress at intervals and at the end of each phase, which suits a log file."""

    def __init__(self) -> None:
        self._last_printed = -float("inf")
        self._reported: set[tuple[int, str]] = set()

    def __call__(self, phase: str, done: int, total: int) -> None:
        _before_long_work(total)
        if done == total or time.monotonic() - self._last_printed > _QUIET_SECONDS:
            self._last_printed = time.monotonic()
            click.echo(f"{phase}: {done}/{total} units", err=True)

    def watch(self, progress: "Progress") -> None:
        """Print a line for each slow unit that has not been reported yet."""
        for slow in progress.slow:
            if (slow.unit, slow.worker) not in self._reported:
                click.echo(slow.in_words(progress.usual_seconds), err=True)
        self._reported = {(slow.unit, slow.worker) for slow in progress.slow}


class ProgressBars:
    """This display draws a bar for each phase, and below the bars a line for each slow unit."""

    def __init__(self) -> None:
        from rich.progress import MofNCompleteColumn, Progress

        self._bars = Progress(*Progress.get_default_columns(), MofNCompleteColumn())
        self._tasks: dict[str, Any] = {}
        self._slow: list[str] = []

    def __call__(self, phase: str, done: int, total: int) -> None:
        _before_long_work(total)
        if phase not in self._tasks:
            self._tasks[phase] = self._bars.add_task(phase, total=total, completed=done)
        self._bars.update(self._tasks[phase], total=total, completed=done)

    def watch(self, progress: "Progress") -> None:
        """Update the lines about slow units."""
        self._slow = [slow.in_words(progress.usual_seconds) for slow in progress.slow]

    def __rich__(self) -> Any:
        from rich.console import Group
        from rich.text import Text

        return Group(self._bars, *(Text(line, "yellow") for line in self._slow))


@contextmanager
def progress() -> Iterator[ProgressLines | ProgressBars]:
    """Yield a progress listener for a job: bars if standard error is a terminal, and otherwise lines."""
    if not sys.stderr.isatty():
        yield ProgressLines()
        return
    from rich.console import Console
    from rich.live import Live

    with Live(bars := ProgressBars(), console=Console(stderr=True), transient=True):
        yield bars
