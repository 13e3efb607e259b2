"""Define the commands `export`, `report`, `score` and `schema`."""

import json
from typing import TYPE_CHECKING, Any

import click

from frft_dask.cli.common import Command, config_option, examples, json_option, print_result

if TYPE_CHECKING:
    from frft_dask.service.file_functions import Exported

_overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Also replace files that were edited, or not written by frft-dask."
)


def _print_exported(exported: "Exported", as_json: bool) -> None:
    if exported.warning:
        click.echo(f"Warning: {exported.warning}", err=True)
    print_result(as_json, exported)


@click.command(
    cls=Command,
    epilog=examples(
        "export results.zarr pulses.csv --distinct",
        "export results.zarr tables/ --distinct --format raven",
        "export results.zarr cleaned.wav --name cleaned",
        "export results.zarr pictures/ --name cleaned",
    ),
)
@click.argument("output")
@click.argument("file")
@click.option("--name", help="The saved array, or the step whose chirps to take. Default: the only one, or the first.")
@click.option(
    "--distinct", is_flag=True, help="One row for each pulse or pattern, however many frames or tiles see it."
)
@click.option(
    "--format", metavar="KIND", help="raven or audacity. For a collection's arrays: wav, flac, sigmf, tif, png or npy."
)
@_overwrite_option
@config_option
@json_option
def export(output: str, file: str, as_json: bool, **options: Any) -> None:
    """Write the chirps of OUTPUT as a table, or a saved array as a file.

    FILE ends in .csv or .parquet; or in .wav, .flac, .sigmf, .tif or .npy; or is a folder, for .png files.
    With --format, a collection gives a folder with a file for each member; or one Raven table, if FILE ends in .txt.
    """
    from frft_dask.service import file_functions

    _print_exported(file_functions.export(output, file, **options), as_json)


@click.command(cls=Command, epilog=examples("report results.zarr report.html"))
@click.argument("output")
@click.argument("file")
@click.option("--labels", metavar="FILE", help="Your own marks, as for score, to draw beside the rows.")
@_overwrite_option
@config_option
@json_option
def report(output: str, file: str, as_json: bool, **options: Any) -> None:
    """Write one self-contained page of plots about OUTPUT."""
    from frft_dask.service import file_functions

    _print_exported(file_functions.report(output, file, **options), as_json)


@click.command(
    cls=Command,
    epilog=examples("score found/result.zarr marks.csv", "score found/result.zarr tables/ --min-overlap 0.5"),
)
@click.argument("output")
@click.argument("labels")
@click.option(
    "--min-overlap", type=float, default=0, metavar="SHARE", help="The least intersection over union, in time."
)
@click.option("--name", help="The step whose rows to take. Default: the first.")
@config_option
@json_option
def score(output: str, labels: str, as_json: bool, **options: Any) -> None:
    """Score the rows of OUTPUT against your own marks.

    LABELS is a Raven table, Audacity's labels, a folder of those, or a CSV file with file, start_time and end_time.
    """
    from frft_dask.service import file_functions

    scored = file_functions.score(output, labels, **options)
    tables = {
        name: json.loads(scored[name].to_json(orient="records", date_format="iso")) for name in ("missed", "false")
    }
    print_result(as_json, {**scored, **tables} if as_json else scored)


@click.command(cls=Command, epilog=examples("schema > workflow.schema.json"))
def schema() -> None:
    """Print the JSON Schema of workflows, for editors."""
    from frft_dask.service import workflow_functions

    click.echo(json.dumps(workflow_functions.schema(), indent=1))
