"""Shows how a run goes: a bar on a terminal; elsewhere, a line now and then. Both go to standard error."""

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
    if units > _FEW_UNITS:
        collect_as_usual()


class ProgressLines:
    def __init__(self) -> None:
        self._last = -float("inf")
        self._told: set[tuple[int, str]] = set()

    def __call__(self, phase: str, done: int, total: int) -> None:
        _before_long_work(total)
        if done == total or time.monotonic() - self._last > _QUIET_SECONDS:
            self._last = time.monotonic()
            click.echo(f"{phase}: {done}/{total} units", err=True)

    def watch(self, progress: "Progress") -> None:
        for unit in (each for each in progress.slow if each[:2] not in self._told):
            click.echo(unit.in_words(progress.usual_seconds), err=True)
        self._told = {each[:2] for each in progress.slow}


class ProgressBars:
    """A bar for each phase, and below them a line for each slow unit."""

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
        self._slow = [each.in_words(progress.usual_seconds) for each in progress.slow]

    def __rich__(self) -> Any:
        from rich.console import Group
        from rich.text import Text

        return Group(self._bars, *(Text(line, "yellow") for line in self._slow))


@contextmanager
def progress() -> Iterator[ProgressLines | ProgressBars]:
    if not sys.stderr.isatty():
        yield ProgressLines()
        return
    from rich.console import Console
    from rich.live import Live

    with Live(bars := ProgressBars(), console=Console(stderr=True), transient=True):
        yield bars
