"""The commands `run`, `plan` and `submit`."""

import math
import shlex
from typing import TYPE_CHECKING, Any

import click

from frft_dask.cli.common import Command, examples, json_option, say, settings_options, together
from frft_dask.cli.display import progress
from frft_dask.errors import counted, size_text

if TYPE_CHECKING:
    from frft_dask.engine.running import Request
    from frft_dask.engine.summary import Summary

_workflow_options = together(
    click.argument("workflow"),
    settings_options,
    click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change a key of the workflow."),
    click.option("--overwrite", is_flag=True, help="Replace an earlier result. Nothing else is ever deleted."),
    json_option,
)


def _request(workflow: str, config: str | None, overrides: tuple[str, ...], overwrite: bool, **flags: Any) -> "Request":
    from frft_dask.engine import settings
    from frft_dask.engine.running import Request

    return Request.of(workflow, overrides, settings.load(config, **flags), overwrite)


def summary_lines(summary: "Summary") -> list[str | None]:
    skipped = f", {summary.units_skipped:,} already done" if summary.units_skipped else ""
    return [
        *summary.notes,
        f"Signals or images that hold NaN or infinity: {summary.nan_signals:,}." if summary.nan_signals else None,
        f"Done: {counted(summary.units_computed, 'unit')} computed{skipped}, in {summary.seconds:.1f} s.",
        f"Result: {summary.output}",
    ]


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
    """Run a workflow; run again, it does only what is missing."""
    request = _request(**options)
    with progress() as display:
        summary = request.run(listener=display.advance, watcher=display.watch)
    say(as_json, summary, *summary_lines(summary))


@click.command(cls=Command, epilog=examples("plan chirps.yaml --memory 512MiB"))
@_workflow_options
def plan(as_json: bool, **options: Any) -> None:
    """Check a workflow and show its size, without writing."""
    found = _request(**options).preview()
    job = found.job
    facts = {
        "units_total": len(job.grid),
        "units_done": found.units_done,
        "unit_shape": job.grid.step,
        "memory_per_task": found.memory_per_task,
        "bytes_read": found.bytes_read,
        "bytes_written": found.bytes_written,
        "files_written": found.files_written,
        "staged": bool(job.staging.passes),
        "staging": [
            {"files": files, "chunks": each.chunk, "file_bytes": math.prod(each.chunk) * job.source.dtype.itemsize}
            for each, files in zip(job.staging.passes, job.staging.files(job.source.shape), strict=True)
        ],
        "missing_chunks": job.manifest["input"]["absent"],
        "arrays": {
            each.name: {"shape": each.shape, "dtype": str(each.dtype), "chunks": each.chunks} for each in job.arrays
        },
        "notes": found.notes,
    }
    done = f", of which {found.units_done:,} done" if found.resumes else ""
    say(
        as_json,
        facts,
        f"Input:   {job.source.url}  {job.source.stored_dtype} {job.source.shape}, in chunks of {job.source.chunks}",
        f"Output:  {job.output}",
        *(f"           {each.name}  {each.dtype} {each.shape}" for each in job.arrays),
        f"Work:    {counted(len(job.grid), 'unit')} of {job.grid.step or 1}{done}",
        f"Bytes:   {size_text(found.bytes_read)} to read and {size_text(found.bytes_written)} to write, uncompressed",
        f"Files:   {found.files_written:,} to write, beside a small record for each unit",
        f"Memory:  {size_text(found.memory_per_task)} for each worker thread, beside Python and its libraries",
        *found.notes,
    )


@click.command(cls=Command, epilog=examples("submit chirps.yaml --scheduler tcp://scheduler:8786"))
@_workflow_options
def submit(as_json: bool, **options: Any) -> None:
    """Hand a workflow to a cluster, and return."""
    from frft_dask.engine import submission

    found = submission.submit(_request(**options))
    output, total = found.job.output, len(found.job.grid)
    facts = {"output": output, "units_total": total, "units_done": found.units_done, "notes": found.notes}
    say(
        as_json,
        facts,
        *found.notes,
        f"Submitted {counted(total - found.units_done, 'unit')}. Follow them with:",
        f"    frft-dask status {shlex.quote(output)}",
    )
