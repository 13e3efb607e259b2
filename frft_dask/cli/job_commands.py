"""The commands `status`, `cancel` and `verify`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from frft_dask.cli.common import FAILED, Command, config_option, examples, json_option, say, slow_lines
from frft_dask.errors import counted

if TYPE_CHECKING:
    from frft_dask.engine.oversight import Status

_SHOWN = 20


def _show(found: "Status", as_json: bool) -> None:
    bound = "" if found.units_counted else "at least "
    say(
        as_json,
        asdict(found),
        f"{found.state}: {bound}{found.units_done:,} of {counted(found.units_total, 'unit')}",
        found.staging and f"Staging the input: {found.staging[0]:,} of {counted(found.staging[1], 'block')}",
        *slow_lines((tuple(each.values()) for each in found.slow_units), found.usual_seconds),
        found.error,
    )


@click.command(cls=Command, epilog=examples("status results.zarr", "status s3://survey/results.zarr --json"))
@click.argument("output")
@config_option
@json_option
def status(output: str, config: str | None, as_json: bool) -> None:
    """Show how the job that writes OUTPUT stands."""
    from frft_dask.service import job_functions

    _show(job_functions.status(output, config=config), as_json)


@click.command(cls=Command, epilog=examples("cancel results.zarr"))
@click.argument("output")
@config_option
@json_option
def cancel(output: str, config: str | None, as_json: bool) -> None:
    """Stop the job that writes OUTPUT. Finished units stay."""
    from frft_dask.service import job_functions

    found = job_functions.cancel(output, config=config)
    _show(found, as_json)
    if found.state not in ("cancelled", "running") and not as_json:
        click.echo("The job had already ended.")


@click.command(cls=Command, epilog=examples("verify results.zarr"))
@click.argument("output")
@config_option
@json_option
def verify(output: str, config: str | None, as_json: bool) -> None:
    """Check every stored unit, and mark bad ones to be redone."""
    from frft_dask.service import job_functions

    verdict = job_functions.verify(output, config=config)
    cure = "Run the workflow again to mend it."
    undone = verdict.units_total - verdict.units_checked
    say(
        as_json,
        asdict(verdict),
        *verdict.faults[:_SHOWN],
        f"... and {len(verdict.faults) - _SHOWN} more." if len(verdict.faults) > _SHOWN else None,
        f"Checked {counted(verdict.units_checked, 'unit')}: "
        + ("all are sound." if verdict.sound else f"{verdict.units_bad:,} bad, and {undone:,} more not done. {cure}"),
    )
    if not verdict.sound:
        raise SystemExit(FAILED)
