"""Define the commands `export`, `report`, `score` and `schema`."""

import json
from typing import TYPE_CHECKING, Any

import click

from frft_dask.cli.common import Command, config_option, examples, json_option, print_result

if TYPE_CHECKING:
    from frft_dask.service.file_functions import Exported

_overwrite_option = click.option(
    "--overwrite",
    is_flag=True,
    help="Replace an existing file even if you have edited it or frft-dask did not write it.",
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
@click.option(
    "--name",
    help="The name of the saved array, or of the step whose table to export. Default: the only saved array, or "
    "the first table.",
)
@click.option(
    "--distinct",
    is_flag=True,
    help="Write one row for each pulse or ring pattern, even if it was detected in several frames or tiles.",
)
@click.option(
    "--format",
    metavar="KIND",
    help="Write the chirps as a Raven selection table (raven) or as Audacity labels (audacity). Or, for a result "
    "of many input files, write the saved array of each as wav, flac, sigmf, tif, png or npy.",
)
@_overwrite_option
@config_option
@json_option
def export(output: str, file: str, as_json: bool, **options: Any) -> None:
    """Export a result's table of chirps, or one of its arrays.

    OUTPUT is the path or URL of the result's Zarr store. The extension of FILE says what to write: .csv or .parquet for
    the table; .wav, .flac, .sigmf, .tif or .npy for an array that the workflow saved; or a folder, for that array as
    PNG images.

    With --format and a result of many input files, FILE is a folder that gets one file for each input. For a single
    Raven table of all inputs, end FILE in .txt.
    """
    from frft_dask.service import file_functions

    _print_exported(file_functions.export(output, file, **options), as_json)


@click.command(cls=Command, epilog=examples("report results.zarr report.html"))
@click.argument("output")
@click.argument("file")
@click.option(
    "--labels",
    metavar="FILE",
    help="Your own annotations, in any form that score takes. The report scores the detections against them, and "
    "draws both.",
)
@_overwrite_option
@config_option
@json_option
def report(output: str, file: str, as_json: bool, **options: Any) -> None:
    """Write an HTML report with plots of a result.

    OUTPUT is the path or URL of the result's Zarr store. FILE is the page to write, and ends in .html. The page is
    self-contained, and needs no network.
    """
    from frft_dask.service import file_functions

    _print_exported(file_functions.report(output, file, **options), as_json)


@click.command(
    cls=Command,
    epilog=examples("score found/result.zarr marks.csv", "score found/result.zarr tables/ --min-overlap 0.5"),
)
@click.argument("output")
@click.argument("labels")
@click.option(
    "--min-overlap",
    type=float,
    default=0,
    metavar="SHARE",
    help="The overlap in time that a detection and an annotation need to match, as intersection over union from "
    "0 to 1. Default: any overlap.",
)
@click.option("--name", help="The name of the step whose detections to score. Default: the first with a table.")
@config_option
@json_option
def score(output: str, labels: str, as_json: bool, **options: Any) -> None:
    """Compare a result's detections with your own annotations.

    This prints recall, precision and F1, the --min-snr that gives the best F1, and the annotations that were missed.

    OUTPUT is the result's Zarr store, or the folder that find wrote. LABELS is a Raven selection table, an Audacity
    label file, a folder of those, or a CSV file with the columns file, start_time and end_time.
    """
    from frft_dask.service import file_functions

    scored = file_functions.score(output, labels, **options)
    tables = {
        name: json.loads(scored[name].to_json(orient="records", date_format="iso")) for name in ("missed", "false")
    }
    print_result(as_json, {**scored, **tables} if as_json else scored)


@click.command(cls=Command, epilog=examples("schema > workflow.schema.json"))
def schema() -> None:
    """Print the JSON Schema of workflow files.

    An editor can use it to check and complete a workflow's YAML.
    """
    from frft_dask.service import workflow_functions

    click.echo(json.dumps(workflow_functions.schema(), indent=1))
