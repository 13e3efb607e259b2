"""A seeded campaign of searches: `python -m tests.endurance --signals 100000 --images 2000`.

No search may crash, give an unsound result, or cost over 200 times the median of its family. Costs are processor time,
so other work on the machine does not count.
"""

import faulthandler
import sys
import time
import traceback
from collections import defaultdict

import click
import numpy as np
from threadpoolctl import threadpool_limits

from tests.endurance.cases import KINDS, numbered

_MOST_TIMES_THE_MEDIAN = 200
# A search that has not ended after this long ends the campaign. It allows for the compiler on a busy machine.
_HUNG_SECONDS = 400


def _cost(case):
    faulthandler.dump_traceback_later(_HUNG_SECONDS, exit=True)
    began = time.process_time()
    case.run()
    return time.process_time() - began


@click.command()
@click.option("--signals", default=100_000, help="How many.")
@click.option("--images", default=2000, help="How many.")
@click.option("--first", default=0, help="The number of the first case, to repeat one that failed.")
@click.option("--seed", default=1)
@click.option("--verbose", is_flag=True, help="Name each case as it begins, to find one that kills the process.")
def endure(signals, images, first, seed, verbose):
    costs, failed = defaultdict(list), []
    threadpool_limits(1)
    for kind, number in numbered(signals, images, first):
        case = KINDS[kind](seed, number)
        if verbose:
            click.echo(f"{kind} {number}: {case.family}", err=True)
        try:
            costs[case.group].append((_cost(case), kind, number))
        except Exception:
            failed.append(f"{kind} {number}")
            click.echo(f"{failed[-1]}: {case.family}, {case.options}\n{traceback.format_exc()}", err=True)
    click.echo("| family | search | cases | median, ms | most, times the median | its number |")
    click.echo("| --- | --- | ---: | ---: | ---: | ---: |")
    for (family, search), found in sorted(costs.items()):
        median = np.median([cost for cost, _, _ in found])
        # The first case of a length also pays for the compiler and for tables, so the dearest are timed again.
        limit, dearest = _MOST_TIMES_THE_MEDIAN * median, sorted(found, reverse=True)
        again = [each for j, each in enumerate(dearest) if j < 3 or each[0] > limit]
        timed = [(min(cost, _cost(KINDS[kind](seed, number))), kind, number) for cost, kind, number in again]
        failed += [f"{kind} {number}" for cost, kind, number in timed if cost > limit]
        most, _, number = max(timed)
        click.echo(f"| {family} | {search} | {len(found):,} | {1e3 * median:.1f} | {most / median:.0f} | {number} |")
    click.echo(f"Failed cases: {', '.join(failed) or 'none'}")
    sys.exit(bool(failed))


endure()
