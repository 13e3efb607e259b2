"""Print each part's figures as a Markdown table. A part is a module whose function `rows` yields them."""

import importlib

import click
from threadpoolctl import threadpool_limits

PARTS = (
    "transforms",
    "sweeps",
    "uses",
    "chirps",
    "images",
    "peers",
    "gpu",
    "runs",
    "startup",
    "scale",
    "passes",
    "listings",
    "files",
    "members",
)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
def main(parts: tuple[str, ...]) -> None:
    """Run the named parts, or all.

    `peers`, `gpu` and `runs` need torch-frft, `gpu` a CUDA device, and `scale` 21 GiB of disk.
    """
    for part in parts or PARTS:
        module = importlib.import_module(f"benchmarks.{part}")
        click.echo(f"\n### {part}\n\n| work | measure | value | goal |\n| --- | --- | ---: | --- |")
        with threadpool_limits(1):
            for row in module.rows():
                click.echo(row)


if __name__ == "__main__":
    main()
