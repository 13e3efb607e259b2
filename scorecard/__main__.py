"""Print the scorecard as a Markdown table, and fail if a figure is worse than the baseline's beyond chance."""

import json
import os
import re
import secrets
import sys
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.signals.thresholds import T
from scorecard.card import entries
from scorecard.figures import COST, MEASURES, Figure, change

BASELINE = Path(__file__).with_name("baseline.json")
_MARKS = {1: " (better)", 0: "", -1: " (WORSE)"}


def _set_thresholds(settings):
    """Change the searches' thresholds for this run. Each setting is NAME=VALUE."""
    for setting in settings:
        name, _, value = setting.partition("=")
        owner = next((thresholds for thresholds in (T, R) if hasattr(thresholds, name)), None)
        if owner is None:
            raise click.BadParameter(
                f"Neither chirps/signals/thresholds.py nor chirps/images/thresholds.py has '{name}'."
            )
        value_type = type(getattr(owner, name))
        setattr(owner, name, value_type(value))


def _baseline_text(card):
    """Return the figures as JSON: a line for each family and detector, to four digits, and without the costs."""
    lines = []
    for key, row in card.items():
        rounded = {name: [float(f"{number:.4g}") for number in figure] for name, figure in row.items() if name != COST}
        lines.append(f"{json.dumps(key)}: {json.dumps(rounded)}")
    return "{\n" + ",\n".join(lines) + "\n}\n"


@click.command()
@click.option("--seed", type=int, help="The seed of the made signals. Default: a random one.")
@click.option("--only", default="", metavar="PATTERN", help="Score only the families whose names match.")
@click.option("--quick", is_flag=True, help="Take a quarter of the signals, and skip the costs and other detectors.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Change a threshold for this run.")
@click.option("--save", is_flag=True, help="Write these figures into the baseline.")
def score(seed, only, quick, settings, save):
    """Score the searches, and exit with 1 if a figure is worse than the baseline's beyond chance."""
    _set_thresholds(settings)
    threadpool_limits(1)
    if seed is None:
        seed = secrets.randbelow(10**6)
    data_folder = os.environ.get("FRFT_DASK_TEST_DATA")
    data = Path(data_folder) if data_folder else None
    baseline = json.loads(BASELINE.read_text())
    note = "" if data else " FRFT_DASK_TEST_DATA is not set, so no real file is scored."
    click.echo(f"Seed {seed}.{note}\n")
    click.echo(f"| family | detector | {' | '.join(MEASURES)} |\n| --- | --- |{' ---: |' * len(MEASURES)}")
    card, worse = {}, []
    for family, detector, figures in entries(seed, data, quick, re.compile(only).search):
        key = f"{family}: {detector}"
        before = {name: Figure(*saved) for name, saved in baseline.get(key, {}).items()}
        changes = {name: change(name, figure, before.get(name, figure)) for name, figure in figures.items()}
        cells = [figures[name].shown(name) + _MARKS[changes[name]] if name in figures else "" for name in MEASURES]
        click.echo(f"| {family} | {detector} | {' | '.join(cells)} |")
        card[key] = figures
        worse += [f"{key}: {name} was {before[name].shown(name)}" for name in figures if changes[name] < 0]
    if save:
        BASELINE.write_text(_baseline_text(baseline | card))
    click.echo("\nWorse than the baseline: " + ("".join(f"\n- {line}" for line in worse) or "none."))
    if worse and not save:
        sys.exit(1)


if __name__ == "__main__":
    score()
