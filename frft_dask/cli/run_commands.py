"""Define the commands `run`, `plan` and `submit`."""

from typing import Any

import click

from frft_dask.cli.common import (
    SOME_FILES_FAILED,
    Command,
    combine_options,
    examples,
    json_option,
    print_result,
    settings_options,
)
from frft_dask.cli.display import progress

_workflow_options = combine_options(
    click.argument("workflow"),
    settings_options,
    click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY=VALUE",
        help="Override one key of the workflow, such as input.path=monday.zarr. May be repeated.",
    ),
    click.option(
        "--overwrite",
        is_flag=True,
        help="Replace an earlier result at the workflow's output path, instead of resuming it. Nothing else is ever "
        "deleted.",
    ),
    json_option,
)


@click.command(
    cls=Command,
    epilog=examples(
        "run chirps.yaml",
        "run chirps.yaml --scheduler local --workers 8 --memory 2GiB",
        "run chirps.yaml --set input.path=monday.zarr --set output.path=monday-chirps.zarr",
    ),
)
@_workflow_options
def run(as_json: bool, **options: Any) -> None:
    """Run a workflow, or resume an unfinished one.

    WORKFLOW is a YAML file that names the input, the steps and the output. If you run it again, only what is missing
    from the output is computed.
    """
    from frft_dask.service import workflow_functions

    with progress() as display:
        summary = workflow_functions.run(progress=display, **options)
    print_result(as_json, summary)
    if summary.files_failed:
        raise SystemExit(SOME_FILES_FAILED)


@click.command(cls=Command, epilog=examples("plan chirps.yaml --memory 512MiB"))
@_workflow_options
def plan(as_json: bool, **options: Any) -> None:
    """Check a workflow and show its size, without running it.

    WORKFLOW is a YAML file, as for run. This shows the amount of work, the size of the output and the memory needed.
    Nothing is written.
    """
    from frft_dask.service import workflow_functions

    print_result(as_json, workflow_functions.plan(**options))


@click.command(cls=Command, epilog=examples("submit chirps.yaml --scheduler tcp://scheduler:8786"))
@_workflow_options
def submit(as_json: bool, **options: Any) -> None:
    """Start a workflow on a Dask cluster, without waiting for it.

    WORKFLOW is a YAML file, as for run. Give the address of a running cluster with --scheduler or --config. Follow the
    job with status, and stop it with cancel.
    """
    from frft_dask.service import workflow_functions

    print_result(as_json, workflow_functions.submit(**options))
