"""Define the commands for a new installation: `demo` and `compile`."""

from pathlib import Path

import click

from frft_dask.cli.common import Command, examples
from frft_dask.cli.display import progress
from frft_dask.common import machine
from frft_dask.service import precompiling


@click.command(cls=Command, epilog=examples("demo", "demo /tmp/try"))
@click.argument("folder", default="frft-demo", metavar="[DIR]")
@click.option(
    "--overwrite",
    is_flag=True,
    help="Replace files and results in DIR that you have changed, or that the demo did not write.",
)
def demo(folder: str, overwrite: bool) -> None:
    """Create sample data and workflows, and run the workflows.

    The data, the results and three HTML reports go into DIR, which is frft-demo by default.
    """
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
            for line in describe_result(result.top_level):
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
    """Compile the numerical code now, instead of on first use.

    The code is compiled for this processor and cached, so that later runs need not wait for it. Name the parts to
    compile, or none for all: signals and images are the chirp searches, sweeps is the sweep over transform orders, and
    complex64 and complex128 are the transforms in single and double precision.
    """
    precompiling.compile_parts(parts or list(precompiling.PARTS))
    click.echo(f"The machine code is in {machine.cache_folder() / 'kernels'}")
