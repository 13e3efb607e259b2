"""The command `demo`."""

from pathlib import Path

import click

from frft_dask.cli.common import Command, examples
from frft_dask.cli.display import progress


@click.command(cls=Command, epilog=examples("demo", "demo /tmp/try"))
@click.argument("folder", default="frft-demo", metavar="[DIR]")
def demo(folder: str) -> None:
    """Make sample data and workflows in DIR, and run them."""
    from frft_dask.cli import demo_data
    from frft_dask.outputs import page
    from frft_dask.outputs.reading import OpenResult
    from frft_dask.service.workflow_functions import run

    root = Path(folder)
    demo_data.prepare(root)
    for name, findings in demo_data.WORKFLOWS.items():
        click.echo(f"\nfrft-dask run {root / name}.yaml")
        with progress() as display:
            summary = run(root / f"{name}.yaml", overwrite=True, progress=display)
        result = OpenResult(summary.output)
        for line in findings(result):
            click.echo(f"  {line}")
        page.write(result, str(root / f"{name}.html"))
    click.echo(f"\nThe report on the images is {root / 'images.html'}")
    click.echo(f"Open the report on the pings: {root / 'pings.html'}")
