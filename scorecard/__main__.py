"""Prints the scorecard as a Markdown table, and fails if a figure is worse than the baseline's beyond chance."""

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


def _adjust(settings):
    for name, _, value in (each.partition("=") for each in settings):
        if not (owners := [each for each in (T, R) if hasattr(each, name)]):
            raise click.BadParameter(
                f"Neither chirps/signals/thresholds.py nor chirps/images/thresholds.py has '{name}'."
            )
        setattr(owners[0], name, type(getattr(owners[0], name))(value))


def _saved(card):
    rounded = {
        key: {name: [float(f"{each:.4g}") for each in figure] for name, figure in row.items() if name != COST}
        for key, row in card.items()
    }
    return "{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in rounded.items()) + "\n}\n"


@click.command()
@click.option("--seed", type=int, help="By default a fresh one.")
@click.option("--only", default="", metavar="PATTERN", help="The families whose names match.")
@click.option("--quick", is_flag=True, help="A quarter of the signals, and no costs or other detectors.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="A threshold, for this run.")
@click.option("--save", is_flag=True, help="Make these figures the baseline's.")
def score(seed, only, quick, settings, save):
    _adjust(settings)
    threadpool_limits(1)
    seed, data = secrets.randbelow(10**6) if seed is None else seed, os.environ.get("FRFT_DASK_TEST_DATA")
    baseline, card, worse = json.loads(BASELINE.read_text()), {}, []
    click.echo(f"Seed {seed}." + " FRFT_DASK_TEST_DATA is not set, so no real file is scored." * (not data) + "\n")
    click.echo(f"| family | detector | {' | '.join(MEASURES)} |\n| --- | --- |{' ---: |' * len(MEASURES)}")
    for family, detector, figures in entries(seed, data and Path(data), quick, re.compile(only).search):
        key = f"{family}: {detector}"
        before = {name: Figure(*each) for name, each in baseline.get(key, {}).items()}
        changes = {name: change(name, each, before.get(name, each)) for name, each in figures.items()}
        cells = [figures[name].shown(name) + _MARKS[changes[name]] if name in figures else "" for name in MEASURES]
        click.echo(f"| {family} | {detector} | {' | '.join(cells)} |")
        card[key] = figures
        worse += [f"{key}: {name} was {before[name].shown(name)}" for name in figures if changes[name] < 0]
    if save:
        BASELINE.write_text(_saved(baseline | card))
    click.echo("\nWorse than the baseline: " + ("".join(f"\n- {each}" for each in worse) or "none."))
    sys.exit(bool(worse) and not save)


score()
