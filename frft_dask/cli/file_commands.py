"""The commands `export`, `report` and `schema`."""

import json
from typing import TYPE_CHECKING

import click

from frft_dask.cli.common import Command, config_option, examples, json_option, say
from frft_dask.errors import counted

if TYPE_CHECKING:
    from frft_dask.outputs.reading import OpenResult


def _result(output: str) -> "OpenResult":
    from frft_dask.engine import oversight
    from frft_dask.outputs.reading import OpenResult

    result, found = OpenResult(output), oversight.status(output)
    if found.state != "done":
        click.echo(
            f"Warning: the job is {found.state}, with {found.units_done} of {found.units_total} units done.", err=True
        )
    return result


@click.command(
    cls=Command, epilog=examples("export results.zarr chirps.csv", "export results.zarr pulses.parquet --distinct")
)
@click.argument("output")
@click.argument("file")
@click.option("--name", help="The step whose chirps to take. Default: the first find_chirps, else remove_chirps.")
@click.option("--distinct", is_flag=True, help="One row for a pulse that several frames see, whole or in pieces.")
@config_option
@json_option
def export(output: str, file: str, name: str | None, distinct: bool, as_json: bool) -> None:
    """Write the chirps of OUTPUT as a .csv or .parquet table."""
    from frft_dask.outputs import export as exporting

    result = _result(output)
    rows = exporting.export(result, file, name, distinct)
    others = [] if name else result.chirp_groups()[1:]
    say(
        as_json,
        {"file": file, "rows": rows},
        f"Wrote {counted(rows, 'chirp')} to {file}.",
        *(f"The result also holds '{other}'; --name {other} exports those." for other in others),
    )


@click.command(cls=Command, epilog=examples("report results.zarr report.html"))
@click.argument("output")
@click.argument("file")
@config_option
@json_option
def report(output: str, file: str, as_json: bool) -> None:
    """Write one self-contained page of plots about OUTPUT."""
    from frft_dask.outputs import page

    page.write(_result(output), file)
    say(as_json, {"file": file}, f"Wrote {file}.")


@click.command(cls=Command, epilog=examples("schema > workflow.schema.json"))
def schema() -> None:
    """Print the JSON Schema of workflows, for editors."""
    from frft_dask.workflow.schema import json_schema

    click.echo(json.dumps(json_schema(), indent=1))
