"""Define the commands for a new installation: `demo` and `compile`."""

from pathlib import Path

import click

from frft_dask.cli.common import Command, examples
from frft_dask.cli.display import progress
from frft_dask.common import machine
from frft_dask.service import precompiling


@click.command(cls=Command, epilog=examples("demo", "demo /tmp/try"))
@click.argument("folder", default="frft-demo", metavar="[DIR]")
@click.option("--overwrite", is_flag=True, help="Replace files and results there that were changed since.")
def demo(folder: str, overwrite: bool) -> None:
    """Make sample data and workflows in DIR, and run them."""
    root = Path(folder)
    with precompiling.in_the_background("signals"):
        from frft_dask.cli import demo_data
        from frft_dask.results.collection import open_stored
        from frft_dask.service.workflow_functions import run

        demo_folder = demo_data.prepare(root, overwrite)
        for name, describe_result in demo_data.WORKFLOWS.items():
            click.echo(f"\nfrft-dask run {root / name}.yaml")
            with progress() as display:
                summary = run(root / f"{name}.yaml", overwrite=overwrite, progress=display)
            result = open_stored(summary.output)
            for line in describe_result(result.own):
                click.echo(f"  {line}")
            if name in demo_data.WITH_A_REPORT:
                from frft_dask.outputs import page

                with demo_folder.writing(f"{name}.html") as draft:
                    page.write(result, draft)
    demo_folder.tidy()
    click.echo(f"\nThe reports on removing chirps and rings are {root / 'pings.html'} and {root / 'images.html'}")
    click.echo(f"Open the report on the focusing: {root / 'focus.html'}")


@click.command("compile", cls=Command, epilog=examples("compile", "compile signals complex64"))
@click.argument("parts", nargs=-1, type=click.Choice(list(precompiling.PARTS)))
def compile_ahead(parts: tuple[str, ...]) -> None:
    """Compile for this processor now, so that no run waits for it.

    The parts are the searches in signals and in images, the sweeps, and the transforms in each precision. By default
    it takes all.
    """
    precompiling.compile_parts(parts or list(precompiling.PARTS))
    click.echo(f"The machine code is in {machine.cache_folder() / 'kernels'}")
