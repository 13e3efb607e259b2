"""The search for what is long and faint: rates from the ambiguity function, and grids of rates that are asked for.

``x[t + lag] conj(x[t])`` turns a chirp into a tone at ``rate * lag``, so the spectra of a few such products, summed
along lines, rank every rate. The best are then tried on the signal itself.
"""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Line, Seed, no_seed
from frft_dask.chirps.signals.residual import Residual, mean_power
from frft_dask.chirps.signals.windows import window_count, window_start
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import MOST_LAGS, dechirped_peaks, lag_spectra
from frft_dask.kernels.schedule import Schedule

_WIDEST_VECTOR = 16
# The best guesses that a grid gives for each window, from as many parts of its rates.
_PICKS = 4


class LagPlan(NamedTuple):
    """`tables` makes it. For rate j and the i-th lag, the bin is ``bins[j * MOST_LAGS + i]`` of the flat spectra."""

    lags: Array
    rates: Array
    bins: Array
    groups: Array  # Where each group of rates starts. The best of each is tried.
    hilbert: Array  # The odd taps of a Hilbert transformer.


class RateGrids(NamedTuple):
    """The rates from ``starts[i]`` up to ``starts[i + 1]`` are tried in the windows of schedule i."""

    rates: Array
    starts: Array


@allocating
def _analytic(residual: Residual, plan: LagPlan) -> Array:
    """With zeros after it, and scaled to a mean power of 1. A real signal loses its negative frequencies."""
    n, samples = len(residual.samples), residual.samples
    found = np.zeros(n + plan.lags[-1] + _WIDEST_VECTOR, np.complex64)
    scale = 1 / np.sqrt(mean_power(residual))
    if not residual.real:
        for k in range(n):
            found[k] = complex(samples[k].real * scale, samples[k].imag * scale)
        return found
    reach = 2 * len(plan.hilbert)
    padded, turned = np.zeros(n + 2 * reach, np.float32), np.zeros(n, np.float32)
    middle = padded[reach:]
    for k in range(n):
        middle[k] = samples[k].real * scale
    for j in range(len(plan.hilbert)):
        earlier, later, tap = padded[reach - 2 * j - 1 :], padded[reach + 2 * j + 1 :], plan.hilbert[j]
        for k in range(n):
            turned[k] += tap * (earlier[k] - later[k])
    for k in range(n):
        found[k] = complex(middle[k], turned[k])
    return found


@allocating
def _likely_rates(residual: Residual, plan: LagPlan, workspace: Array, schedule: Schedule) -> Array:
    spectra = lag_spectra(_analytic(residual, plan), len(residual.samples), plan.lags, workspace, schedule)
    scores, bins = np.empty(len(plan.rates), np.float32), plan.bins
    for j in range(len(scores)):
        score = np.float32(0)
        for i in range(MOST_LAGS):
            score += spectra[bins[np.uintp(j * MOST_LAGS + i)]]
        scores[j] = score
        if score < 0:  # It never is. But with an exit the loop is not made into gathers, which are slower than loads.
            break
    # Positive floats rank as their bits do, and the highest of some integers is found in vectors.
    found, ranks = np.empty(len(plan.groups) - 1), scores.view(np.int32)
    for g in range(len(found)):
        group, highest, best = ranks[plan.groups[g] : plan.groups[g + 1]], np.int32(0), 0
        for j in range(len(group)):
            highest = max(highest, group[j])
        for j in range(len(group)):
            best = max(best, j if group[j] == highest else 0)
        found[g] = plan.rates[plan.groups[g] + best]
    return found


@allocating
def _try_rates(
    residual: Residual,
    start: int,
    stop: int,
    rates: Array,
    picks: int,
    workspace: Array,
    schedule: Schedule,
    seeds: list[Seed],
) -> None:
    powers, frequencies = dechirped_peaks(residual.samples[start:stop], rates, workspace, schedule, residual.stop)
    picks = min(picks, len(rates))
    for part in range(picks):
        first = part * len(rates) // picks
        best = first + np.argmax(powers[first : (part + 1) * len(rates) // picks])
        line = Line((start + stop - 1) / 2, 0.0, frequencies[best], rates[best])
        seeds.append(Seed(powers[best] * (1 + residual.real) / (stop - start), start, stop, line))


@allocating
def guesses(
    residual: Residual, plan: LagPlan, grids: RateGrids, workspace: Array, schedules: list[Schedule]
) -> list[Seed]:
    n, seeds = len(residual.samples), [no_seed()][:0]
    rates = _likely_rates(residual, plan, workspace, schedules[-1])
    _try_rates(residual, 0, n, rates, len(rates), workspace, schedules[-1], seeds)
    for i, schedule in enumerate(schedules):
        rates, length = grids.rates[grids.starts[i] : grids.starts[i + 1]], min(n, len(schedule.places))
        for j in range(window_count(n, length) if len(rates) else 0):
            start = window_start(n, length, j)
            _try_rates(residual, start, start + length, rates, _PICKS if length == n else 1, workspace, schedule, seeds)
    return seeds
