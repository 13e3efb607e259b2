"""Provide what the commands share: exit statuses, options, error handling and printing."""

import atexit
import gc
import json
import signal
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import click

from frft_dask.common.charsets import printable
from frft_dask.common.errors import InputError, RunError
from frft_dask.common.facts import join_lines
from frft_dask.common.garbage import seldom_collecting

FAILED, REFUSED, SOME_FILES_FAILED = 1, 2, 3
# These commands spend most of a short run on imports, so they collect garbage seldom until their progress shows
# that there is more to do.
_MOSTLY_IMPORTS = ("demo", "compile", "find", "clean", "ingest", "run", "plan", "submit")

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object instead of text."
)


def combine_options(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return one decorator that applies several click options, in the order given."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


settings_options = combine_options(
    click.option(
        "--scheduler",
        metavar="WHERE",
        help="Where to compute: threads, sync (one thread), local (processes on this machine), or a Dask scheduler's "
        "address such as tcp://host:8786. Default: threads.",
    ),
    click.option(
        "--workers", type=int, metavar="N", help="The number of threads or local processes. Default: one for each core."
    ),
    click.option(
        "--memory",
        metavar="SIZE",
        help="The memory that each worker thread may use, such as 2GiB. Default: half of the available memory, "
        "divided among the threads.",
    ),
    click.option(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="Fail if the Dask cluster has no workers for this long. Default: 30.",
    ),
    click.option(
        "--config",
        metavar="FILE",
        help="A YAML file of settings: scheduler, workers, memory, timeout, storage (access to object stores), tls "
        "and cache. Flags override it.",
    ),
)


config_option = click.option(
    "--config",
    metavar="FILE",
    help="A YAML file of settings, whose `storage` section gives an object store's endpoint, region or profile.",
)


class Command(click.Command):
    """This command turns the library's errors and Ctrl-C into a plain message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():
            # Schedulers and containers stop a process with SIGTERM, which should be as tidy as Ctrl-C.
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        # The garbage collection at exit would take half a second, to free what is about to go anyway.
        atexit.unregister(gc.freeze)
        atexit.register(gc.freeze)
        try:
            with seldom_collecting() if self.name in _MOSTLY_IMPORTS else nullcontext():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            message, status = "Interrupted. Run the command again to resume.", FAILED
        except (InputError, RunError, OSError) as error:
            message = str(error)
            status = REFUSED if isinstance(error, InputError) else FAILED
        if ctx.params.get("as_json"):
            click.echo(json.dumps({"error": message}))
        click.echo(printable(f"Error: {message}"), err=True)
        ctx.exit(status)


def examples(*lines: str) -> str:
    """Return the section of a command's help that shows these example command lines."""
    return "\b\nExamples:\n" + "\n".join(f"  frft-dask {line}" for line in lines)


def print_result(as_json: bool, facts: Mapping[str, Any], *extra_lines: str | None) -> None:
    """Print a command's result, either as JSON or as `str(facts)` followed by any extra lines."""
    click.echo(json.dumps(dict(facts)) if as_json else printable(join_lines(str(facts), *extra_lines)))
