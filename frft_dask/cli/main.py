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
    """Fractional Fourier transforms and chirp removal for Zarr archives.

    Exit status: 0 done, 1 the run or the verification failed, 2 the input was refused, 3 done but for some files of
    a collection, which were set aside.
    """
