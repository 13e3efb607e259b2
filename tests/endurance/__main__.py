"""Run a seeded campaign of searches: `python -m tests.endurance --signals 100000 --images 2000`.

No search may crash, give an unsound result, or cost over 200 times the median of its family. Costs are processor time,
so other work on the machine does not count.
"""

import faulthandler
import sys
import time
import traceback
from collections import defaultdict
from typing import NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

from tests.endurance.cases import KINDS, numbered

_MOST_TIMES_THE_MEDIAN = 200
# A search that has not ended after this long ends the campaign. It allows for the compiler on a busy machine.
_HUNG_SECONDS = 400


class _Timing(NamedTuple):
    seconds: float
    kind: str
    number: int


def _cost(case):
    """Run a case, and return its processor time in seconds."""
    faulthandler.dump_traceback_later(_HUNG_SECONDS, exit=True)
    began = time.process_time()
    case.run()
    return time.process_time() - began


def _slowest_timed_again(timings, limit, seed):
    """Run the three slowest cases again, and any other that took over `limit`. Return the lower timing of each.

    The first case of a length also pays for the compiler and for tables.
    """
    slowest = []
    for rank, timing in enumerate(sorted(timings, reverse=True)):
        if rank < 3 or timing.seconds > limit:
            seconds_again = _cost(KINDS[timing.kind](seed, timing.number))
            slowest.append(timing._replace(seconds=min(timing.seconds, seconds_again)))
    return slowest


@click.command()
@click.option("--signals", default=100_000, help="How many.")
@click.option("--images", default=2000, help="How many.")
@click.option("--first", default=0, help="The number of the first case, to repeat one that failed.")
@click.option("--seed", default=1)
@click.option("--verbose", is_flag=True, help="Name each case as it begins, to find one that kills the process.")
def endure(signals, images, first, seed, verbose):
    """Search the numbered signals and images, and print a table of each family's costs."""
    costs, failed = defaultdict(list), []
    threadpool_limits(1)
    for kind, number in numbered(signals, images, first):
        case = KINDS[kind](seed, number)
        if verbose:
            click.echo(f"{kind} {number}: {case.family}", err=True)
        try:
            costs[case.group].append(_Timing(_cost(case), kind, number))
        except Exception:
            failed.append(f"{kind} {number}")
            click.echo(f"{failed[-1]}: {case.family}, {case.options}\n{traceback.format_exc()}", err=True)
    click.echo("| family | search | cases | median, ms | most, times the median | its number |")
    click.echo("| --- | --- | ---: | ---: | ---: | ---: |")
    for (family, search), timings in sorted(costs.items()):
        median = np.median([timing.seconds for timing in timings])
        limit = _MOST_TIMES_THE_MEDIAN * median
        slowest = _slowest_timed_again(timings, limit, seed)
        failed += [f"{timing.kind} {timing.number}" for timing in slowest if timing.seconds > limit]
        worst = max(slowest)
        figures = f"{len(timings):,} | {1e3 * median:.1f} | {worst.seconds / median:.0f} | {worst.number}"
        click.echo(f"| {family} | {search} | {figures} |")
    click.echo(f"Failed cases: {', '.join(failed) or 'none'}")
    sys.exit(bool(failed))


endure()
