"""What the commands share: exit statuses, JSON, and the progress bar."""

import json
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import click

from frft_dask.errors import InputError, RunError

FAILED, REFUSED = 1, 2
_QUIET_SECONDS = 10

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of words.")


class Command(click.Command):
    """Turns our errors into a plain message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():
            # Schedulers and containers stop a process with SIGTERM, which should be as tidy as Ctrl-C.
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            message, status = "Interrupted. Run the command again to go on.", FAILED
        except (InputError, RunError, OSError) as error:
            message, status = str(error), REFUSED if isinstance(error, InputError) else FAILED
        if ctx.params.get("as_json"):
            click.echo(json.dumps({"error": message}))
        click.echo(f"Error: {message}", err=True)
        ctx.exit(status)


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  frft-dask {line}" for line in lines)


def say(as_json: bool, facts: Mapping[str, Any], *lines: str | None) -> None:
    click.echo(json.dumps(dict(facts)) if as_json else "\n".join(filter(None, lines)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal; elsewhere, a line now and then. Both go to standard error."""
    if not sys.stderr.isatty():
        last = -float("inf")

        def line(phase: str, done: int, total: int) -> None:
            nonlocal last
            if done == total or time.monotonic() - last > _QUIET_SECONDS:
                last = time.monotonic()
                click.echo(f"{phase}: {done}/{total} units", err=True)

        yield line
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        tasks: dict[str, Any] = {}

        def advance(phase: str, done: int, total: int) -> None:
            if phase not in tasks:
                tasks[phase] = bar.add_task(phase, total=total, completed=done)
            bar.update(tasks[phase], completed=done)

        yield advance
