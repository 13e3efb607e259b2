"""Define a figure with its standard error, and judge it against the baseline's."""

import math
from typing import NamedTuple

import numpy as np

# Of several hundred figures, chance moves one by this many standard errors once in about a hundred runs.
_BEYOND_CHANCE = 4.0
COST = "cost"
"""Costs differ twofold between processors, so they are shown, but neither saved nor judged."""
# For each measure, this tells whether more is better, its format, and the least change that counts.
# docs/scorecard.md says what each one means.
MEASURES = {
    "found": (True, ".1%", 0.002),
    "false": (False, ".3f", 0.001),
    "cleaned": (True, ".0%", 0.002),
    "depth": (True, ".0%", 0.002),
    "listed": (False, ".0%", 0.002),
    "F1": (True, ".2f", 0.01),
    "F1 by half": (True, ".2f", 0.01),
    "error": (False, ".2f", 0.03),
    "left": (False, ".1f", 0.5),
    COST: (False, ",.0f", 0.0),
}


class Figure(NamedTuple):
    """A figure is a measured value with its standard error."""

    value: float
    error: float = 0.0

    def shown(self, measure):
        """Return the figure as text, in the format of that measure."""
        style = MEASURES[measure][1]
        if self.error:
            return f"{self.value:{style}} ± {self.error:{style}}"
        return f"{self.value:{style}}"


def mean_of(values):
    """Return the mean of independent trials, as a `Figure`.

    Its error is never 0: where all trials agree, one more might still have differed by 1.
    """
    values = np.asarray(values, float)
    return Figure(values.mean(), math.hypot(values.std() / len(values) ** 0.5, 1 / len(values)))


def by_resampling(statistic, values):
    """Return a statistic of the values, with the bootstrap's standard error. `statistic` takes an `axis`."""
    values = np.asarray(values)
    draws = values[np.random.default_rng(0).integers(len(values), size=(200, len(values)))]
    return Figure(float(statistic(values, axis=0)), float(statistic(draws, axis=1).std()))


def change(measure, now, before):
    """Return 1 if the figure `now` is better than `before` beyond chance, -1 if it is worse, and else 0."""
    more_is_better, _, least = MEASURES[measure]
    allowed = _BEYOND_CHANCE * math.hypot(now.error, before.error) + least
    gain = now.value - before.value if more_is_better else before.value - now.value
    if gain > allowed:
        return 1
    return -1 if gain < -allowed else 0
