"""Define the commands `status`, `cancel` and `verify`."""

import click

from frft_dask.cli.common import FAILED, Command, config_option, examples, json_option, print_result


@click.command(cls=Command, epilog=examples("status results.zarr", "status s3://survey/results.zarr --json"))
@click.argument("output")
@config_option
@json_option
def status(output: str, config: str | None, as_json: bool) -> None:
    """Show the state and progress of a job.

    OUTPUT is the path or URL of the Zarr store that the job writes.
    """
    from frft_dask.service import job_functions

    print_result(as_json, job_functions.status(output, config=config))


@click.command(cls=Command, epilog=examples("cancel results.zarr"))
@click.argument("output")
@config_option
@json_option
def cancel(output: str, config: str | None, as_json: bool) -> None:
    """Stop a running job.

    OUTPUT is the path or URL of the Zarr store that the job writes. Finished work is kept, so you can resume the job by
    running it again.
    """
    from frft_dask.service import job_functions

    job_status = job_functions.cancel(output, config=config)
    note = None if job_status.state in ("cancelled", "running") else "The job had already ended."
    print_result(as_json, job_status, note)


@click.command(cls=Command, epilog=examples("verify results.zarr"))
@click.argument("output")
@config_option
@json_option
def verify(output: str, config: str | None, as_json: bool) -> None:
    """Check a result for missing or damaged data.

    OUTPUT is the path or URL of the result's Zarr store. Its files are compared with the checksums that were recorded
    when they were written. If any are bad, the exit status is 1, and the next run computes those parts again.
    """
    from frft_dask.service import job_functions

    verdict = job_functions.verify(output, config=config)
    print_result(as_json, verdict)
    if not verdict.sound:
        raise SystemExit(FAILED)
