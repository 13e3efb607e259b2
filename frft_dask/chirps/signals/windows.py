"""Propose loud chirps from short windows at several scales, with a few rates each.

After a subtraction only the windows that it touched are looked at again, so a pulse costs the same however long
the signal is.
"""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Line, Seed, no_seed, sidebands
from frft_dask.chirps.signals.noise import energy
from frft_dask.chirps.signals.residual import Residual, mean_power
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import dechirped_peaks
from frft_dask.kernels.schedule import Schedule

SHORTEST_WINDOW, SCALE_FACTOR = 16, 4
# Rates lie 4 / length^2 apart, which loses 1 dB at worst. Sixteen reach as far as the next scale's first step.
_RATES, _RATE_STEP = 16, 4.0
# Windows up to this length are looked at only if they are louder than the rest...
_LONGEST_SKIPPED = 256
# ...but one in so many always is, since a train of sweeps is equally loud throughout.
_SAMPLED = 8
# In a signal of up to this many samples that would be too few, so all its windows are examined.
_ALL_SAMPLED = 512
_GOLDEN = (math.sqrt(5) - 1) / 2


class Scale(NamedTuple):
    """A scale holds the windows of one length, which overlap by half. An energy of -1 means that it is not known."""

    length: int
    rates: Array
    schedule: Schedule
    energies: Array
    explained: Array  # The energy of each window's best chirp, or 0 where that may be noise.
    best_rates: Array
    frequencies: Array


@allocating
def window_count(n: int, length: int) -> int:
    """Return how many windows of that length, overlapping by half, cover `n` samples."""
    return -(-2 * (n - length) // length) + 1


@allocating
def window_start(n: int, length: int, j: int) -> int:
    """Return the first sample of window `j`. The last window is moved back, to end with the signal."""
    return min(j * (length // 2), n - length)


@allocating
def scales_for(n: int, schedules: list[Schedule]) -> list[Scale]:
    """Return a scale for each length of window, with no window examined yet.

    `schedules` has one for each length, from the shortest, and then that of the whole signal.
    """
    scales = []
    for schedule in schedules[:-1]:
        length = len(schedule.places)
        count = window_count(n, length)
        rates = np.empty(_RATES)
        for j in range(_RATES):
            rates[j] = (j - (_RATES - 1) / 2) * _RATE_STEP / length**2
        scales.append(
            Scale(length, rates, schedule, np.full(count, -1.0), np.empty(count), np.empty(count), np.empty(count))
        )
    return scales


@allocating
def invalidate_windows(scales: list[Scale], start: int, stop: int) -> None:
    """Mark the windows from `start` up to `stop` to be examined again, since their samples have changed."""
    for scale in scales:
        hop = scale.length // 2
        for j in range(max(0, start // hop - 1), min(len(scale.energies), stop // hop + 2)):
            scale.energies[j] = -1


@allocating
def skip_windows(scales: list[Scale], start: int, stop: int) -> None:
    """Skip the windows from `start` up to `stop` until their samples change, since what lies there is no chirp."""
    for scale in scales:
        hop = scale.length // 2
        if scale.length <= 4 * (stop - start):
            for j in range(max(0, start // hop - 1), min(len(scale.energies), stop // hop + 1)):
                scale.explained[j] = 0


@allocating
def _is_sampled(j: int, count: int) -> bool:
    """Tell whether window `j` is examined even if it is not loud.

    The choice goes by the golden ratio, so that no train's period puts them all on its jumps. The middle window is
    always chosen.
    """
    turns = (j - count // 2) * _GOLDEN
    return turns - np.floor(turns) < 1 / _SAMPLED


@allocating
def _examine(residual: Residual, scale: Scale, j: int, workspace: Array) -> None:
    """Find the best chirp in window `j`, and store it in `scale`."""
    length = scale.length
    real = residual.real
    start = window_start(len(residual.samples), length, j)
    powers, frequencies = dechirped_peaks(
        residual.samples[start : start + length], scale.rates, workspace, scale.schedule, residual.stop
    )
    best = np.argmax(powers)
    explained = min(powers[best] * sidebands(real) / length, scale.energies[j])
    # It is judged against the window's own energy, so that neither a click nor a burst of noise stands out.
    ratio = -(length / sidebands(real) - 1) * math.log(
        1 - explained / (scale.energies[j] + length * residual.floor) + 1e-12
    )
    is_rare = scale.energies[j] > T.rarely_so_loud * length * mean_power(residual)
    by_chance = math.log(_RATES * length * (1 if is_rare else len(scale.energies)) / T.futile)
    scale.explained[j] = explained if ratio > by_chance else 0
    scale.best_rates[j] = scale.rates[best]
    scale.frequencies[j] = frequencies[best]


@allocating
def _survey(residual: Residual, scale: Scale, workspace: Array) -> tuple[int, float, float]:
    """Examine the windows of one scale that need it.

    Return the best window's index, the energy that chirps explain at this scale, and how much of that is at the best
    window's rate.
    """
    n = len(residual.samples)
    length = scale.length
    count = len(scale.energies)
    # Loud is 1.5 standard deviations above the mean, plus half the energy of the faintest chirp that a window can show.
    loud = mean_power(residual) * (length + 1.5 * math.sqrt(length * sidebands(residual.real)) + 6)
    if length > _LONGEST_SKIPPED or n <= _ALL_SAMPLED:
        loud = 0.0
    best = 0
    for j in range(count):
        if scale.energies[j] < 0:
            start = window_start(n, length, j)
            scale.energies[j] = energy(residual.samples[start : start + length])
            scale.explained[j] = -1
        if scale.explained[j] < 0 and (scale.energies[j] > loud or _is_sampled(j, count)):
            _examine(residual, scale, j, workspace)
        if scale.explained[j] > scale.explained[best]:
            best = j
    total_explained, train_energy = 0.0, 0.0
    for j in range(count):
        if scale.explained[j] > 0:
            stands_for = _SAMPLED if scale.energies[j] <= loud and _is_sampled(j, count) else 1
            explained = scale.explained[j] * min(stands_for, count) / 2
            rate = scale.best_rates[j]
            best_rate = scale.best_rates[best]
            apart = abs(abs(rate) - abs(best_rate)) if residual.real else abs(rate - best_rate)
            in_the_train = (
                apart < 1.5 * _RATE_STEP / length**2 and scale.explained[j] > T.in_a_train * scale.energies[j]
            )
            total_explained += explained
            if in_the_train:
                train_energy += explained
    return best, total_explained, train_energy


@allocating
def _window_seed(n: int, scale: Scale, j: int) -> Seed:
    start = window_start(n, scale.length, j)
    line = Line(start + (scale.length - 1) / 2, 0.0, scale.frequencies[j], scale.best_rates[j])
    return Seed(scale.explained[j], start, start + scale.length, line)


@allocating
def list_similar_windows(best: Seed, n: int, scales: list[Scale], others: list[Seed]) -> None:
    """Append to `others` the windows of the same length as `best` that explain over half as much."""
    for scale in scales:
        if scale.length != best.stop - best.start:
            continue
        for j in range(len(scale.energies)):
            if scale.explained[j] > best.energy / 2 and window_start(n, scale.length, j) != best.start:
                others.append(_window_seed(n, scale, j))


@allocating
def is_untouched(window: Seed, scales: list[Scale]) -> bool:
    """Tell whether a window has been neither changed nor skipped since the last call of `loudest_window`."""
    for scale in scales:
        if scale.length == window.stop - window.start:
            j = -(-window.start // (scale.length // 2))
            return scale.energies[j] >= 0 and scale.explained[j] > 0
    return False


@allocating
def loudest_window(residual: Residual, scales: list[Scale], workspace: Array) -> tuple[Seed, float, float]:
    """Return the best window as a seed, the energy of all chirps like its own, and that of all that windows explain.

    To a long window a train of sweeps is a comb of tones, and one of those may well have more energy than one
    sweep. So scales are compared by what they explain over the whole signal.
    """
    seed = no_seed()
    train_energy = 0.0
    most_explained = 0.0
    for scale in scales:
        best, total_explained, at_best_rate = _survey(residual, scale, workspace)
        most_explained = max(most_explained, total_explained)
        if total_explained > T.nearly_as_much * most_explained:
            seed = _window_seed(len(residual.samples), scale, best)
            train_energy = at_best_rate
    return seed, train_energy, most_explained
