"""Assemble the program `frft-dask` from its commands."""

import click

from frft_dask.cli import demo, file_commands, job_commands, reading_commands, run_commands
from frft_dask.cli.common import examples
from frft_dask.version import __version__

_COMMANDS = [
    demo.demo,
    reading_commands.find,
    reading_commands.clean,
    reading_commands.ingest,
    run_commands.plan,
    run_commands.run,
    run_commands.submit,
    job_commands.status,
    job_commands.cancel,
    job_commands.verify,
    file_commands.export,
    file_commands.report,
    file_commands.score,
    file_commands.schema,
    demo.compile_ahead,
]


class _OrderedGroup(click.Group):
    """This group lists its commands in the order in which they were given, and not alphabetically."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    "frft-dask",
    cls=_OrderedGroup,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples("demo", "find recording.wav --out found", "clean frames/ --out clean", "run chirps.yaml"),
)
@click.version_option(__version__, prog_name="frft-dask")
def main() -> None:
    """Find and remove chirps, and run fractional Fourier transforms, on recordings, images and Zarr stores.

    Start with demo, or with find on a file of your own. Each command has its own --help.

    Exit status: 0 on success; 1 if the run or the verification failed; 2 if the input or the options were invalid; 3 if
    the run finished, but some of its input files failed and were skipped.
    """
