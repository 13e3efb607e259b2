"""The command `demo`."""

from pathlib import Path

import click

from frft_dask.cli.common import Command, examples
from frft_dask.cli.display import progress


@click.command(cls=Command, epilog=examples("demo", "demo /tmp/try"))
@click.argument("folder", default="frft-demo", metavar="[DIR]")
@click.option("--overwrite", is_flag=True, help="Replace files and results there that were changed since.")
def demo(folder: str, overwrite: bool) -> None:
    """Make sample data and workflows in DIR, and run them."""
    from frft_dask.cli import demo_data
    from frft_dask.outputs import page
    from frft_dask.outputs.reading import OpenResult
    from frft_dask.service.workflow_functions import run

    root = Path(folder)
    own = demo_data.prepare(root, overwrite)
    for name, findings in demo_data.WORKFLOWS.items():
        click.echo(f"\nfrft-dask run {root / name}.yaml")
        with progress() as display:
            summary = run(root / f"{name}.yaml", overwrite=overwrite, progress=display)
        result = OpenResult(summary.output)
        for line in findings(result):
            click.echo(f"  {line}")
        with own.writing(f"{name}.html") as draft:
            page.write(result, draft)
    own.tidy()
    click.echo(f"\nThe report on the images is {root / 'images.html'}")
    click.echo(f"Open the report on the pings: {root / 'pings.html'}")
