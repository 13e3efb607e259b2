"""Run a seeded campaign of faults: `python -m tests.campaign --faults 1000`.

Each trial disturbs one small job, on a disk or on S3, in real processes. It must end in the undisturbed result, bit for
bit, or in a clear error from which a rerun gets there. The seed fixes the trials, but not how the processes interleave.
"""

import sys
import time
import traceback
from collections import Counter

import click

from tests.campaign.faults import FAULTS, try_one
from tests.campaign.trials import SCENES, staged


@click.command()
@click.option("--faults", default=1000, help="How many.")
@click.option("--first", default=0, help="The number of the first trial, to repeat one that failed.")
@click.option("--seed", default=1)
@click.option("--scene", type=click.Choice(list(SCENES)), help="The job to disturb. By default, any.")
def campaign(faults, first, seed, scene):
    """Run the numbered trials, and print how often each kind of fault took a rerun."""
    counts, failed = Counter(), []
    with staged() as stage:
        for number in range(first, first + faults):
            began = time.monotonic()
            try:
                outcome = try_one(stage, seed, number, scene)
                counts[outcome] += 1
            except Exception:
                failed.append(number)
                outcome = traceback.format_exc()
            click.echo(f"{number} {time.monotonic() - began:.1f} s {outcome}", err=True)
    click.echo("| fault | right at once | right after a rerun |\n| --- | ---: | ---: |")
    for name in (fault.__name__ for fault in FAULTS):
        click.echo(f"| {name.replace('_', ' ')} | {counts[name, False]} | {counts[name, True]} |")
    click.echo(f"Failed trials: {failed or 'none'}")
    sys.exit(bool(failed))


campaign()
