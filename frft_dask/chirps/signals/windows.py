"""The search for what is loud: short windows at several scales, with a few rates each.

After a subtraction only the windows that it touched are looked at again, so a pulse costs the same however long
the signal is.
"""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Line, Seed, no_seed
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
# In a signal as short as this, that would be too few.
_ALL_SAMPLED = 512
_GOLDEN = (math.sqrt(5) - 1) / 2


class Scale(NamedTuple):
    """Windows of one length that overlap by half. An energy of -1 means that it is not known."""

    length: int
    rates: Array
    schedule: Schedule
    energies: Array
    explained: Array  # By its best chirp, or 0 where that may be noise.
    best_rates: Array
    frequencies: Array


@allocating
def window_count(n: int, length: int) -> int:
    return -(-2 * (n - length) // length) + 1


@allocating
def window_start(n: int, length: int, j: int) -> int:
    return min(j * (length // 2), n - length)


@allocating
def scales_for(n: int, schedules: list[Schedule]) -> list[Scale]:
    """`schedules` has one for each length of window, from the shortest, and then that of the whole signal."""
    scales = []
    for schedule in schedules[:-1]:
        length = len(schedule.places)
        count, rates = window_count(n, length), np.empty(_RATES)
        for j in range(_RATES):
            rates[j] = (j - (_RATES - 1) / 2) * _RATE_STEP / length**2
        scales.append(
            Scale(length, rates, schedule, np.full(count, -1.0), np.empty(count), np.empty(count), np.empty(count))
        )
    return scales


@allocating
def forget(scales: list[Scale], start: int, stop: int) -> None:
    """The samples from `start` up to `stop` have changed."""
    for scale in scales:
        hop = scale.length // 2
        for j in range(max(0, start // hop - 1), min(len(scale.energies), stop // hop + 2)):
            scale.energies[j] = -1


@allocating
def pass_over(scales: list[Scale], start: int, stop: int) -> None:
    """What lies there is no chirp. It is left alone until it changes."""
    for scale in scales:
        hop = scale.length // 2
        if scale.length <= 4 * (stop - start):
            for j in range(max(0, start // hop - 1), min(len(scale.energies), stop // hop + 1)):
                scale.explained[j] = 0


@allocating
def _is_sampled(j: int, count: int) -> bool:
    """By the golden ratio, so that no train's period puts them all on its jumps. The middle window always is."""
    turns = (j - count // 2) * _GOLDEN
    return turns - np.floor(turns) < 1 / _SAMPLED


@allocating
def _examine(residual: Residual, scale: Scale, j: int, workspace: Array) -> None:
    length, real = scale.length, residual.real
    start = window_start(len(residual.samples), length, j)
    powers, frequencies = dechirped_peaks(
        residual.samples[start : start + length], scale.rates, workspace, scale.schedule, residual.stop
    )
    best = np.argmax(powers)
    explained = min(powers[best] * (1 + real) / length, scale.energies[j])
    # Judged against the window's own energy, so that neither a click nor a burst of noise stands out.
    ratio = -(length / (1 + real) - 1) * math.log(1 - explained / (scale.energies[j] + length * residual.floor) + 1e-12)
    is_rare = scale.energies[j] > T.rarely_so_loud * length * mean_power(residual)
    by_chance = math.log(_RATES * length * (1 if is_rare else len(scale.energies)) / T.futile)
    scale.explained[j] = explained if ratio > by_chance else 0
    scale.best_rates[j], scale.frequencies[j] = scale.rates[best], frequencies[best]


@allocating
def _survey(residual: Residual, scale: Scale, workspace: Array) -> tuple[int, float, float]:
    """The best window; the energy that chirps explain at this scale; and how much of that is at the best one's rate."""
    n, length, count = len(residual.samples), scale.length, len(scale.energies)
    # 1.5 standard deviations above the mean, and half the energy of the faintest chirp that a window can show.
    loud = mean_power(residual) * (length + 1.5 * math.sqrt(length * (1 + residual.real)) + 6)
    loud = loud if length <= _LONGEST_SKIPPED and n > _ALL_SAMPLED else 0.0
    best = 0
    for j in range(count):
        if scale.energies[j] < 0:
            start = window_start(n, length, j)
            scale.energies[j], scale.explained[j] = energy(residual.samples[start : start + length]), -1
        if scale.explained[j] < 0 and (scale.energies[j] > loud or _is_sampled(j, count)):
            _examine(residual, scale, j, workspace)
        if scale.explained[j] > scale.explained[best]:
            best = j
    everything, alike = 0.0, 0.0
    for j in range(count):
        if scale.explained[j] > 0:
            stands_for = _SAMPLED if scale.energies[j] <= loud and _is_sampled(j, count) else 1
            explained = scale.explained[j] * min(stands_for, count) / 2
            rate, best_rate = scale.best_rates[j], scale.best_rates[best]
            apart = abs(abs(rate) - abs(best_rate)) if residual.real else abs(rate - best_rate)
            in_the_train = (
                apart < 1.5 * _RATE_STEP / length**2 and scale.explained[j] > T.in_a_train * scale.energies[j]
            )
            everything, alike = everything + explained, alike + explained * in_the_train
    return best, everything, alike


@allocating
def _window_seed(n: int, scale: Scale, j: int) -> Seed:
    start = window_start(n, scale.length, j)
    line = Line(start + (scale.length - 1) / 2, 0.0, scale.frequencies[j], scale.best_rates[j])
    return Seed(scale.explained[j], start, start + scale.length, line)


@allocating
def list_others_like(best: Seed, n: int, scales: list[Scale], others: list[Seed]) -> None:
    """The windows of its length that explain at least half as much."""
    for scale in scales:
        for j in range(len(scale.energies) if scale.length == best.stop - best.start else 0):
            if scale.explained[j] > best.energy / 2 and window_start(n, scale.length, j) != best.start:
                others.append(_window_seed(n, scale, j))


@allocating
def is_untouched(window: Seed, scales: list[Scale]) -> bool:
    """Since the last call of `loudest`."""
    for scale in scales:
        if scale.length == window.stop - window.start:
            j = -(-window.start // (scale.length // 2))
            return scale.energies[j] >= 0 and scale.explained[j] > 0
    return False


@allocating
def loudest(residual: Residual, scales: list[Scale], workspace: Array) -> tuple[Seed, float, float]:
    """The best window; the energy of all the chirps like its own; and that of all that windows explain.

    To a long window a train of sweeps is a comb of tones, and one of those may well have more energy than one
    sweep. So scales are compared by what they explain over the whole signal.
    """
    seed, train, most = no_seed(), 0.0, 0.0
    for scale in scales:
        best, everything, alike = _survey(residual, scale, workspace)
        most = max(most, everything)
        if everything > T.nearly_as_much * most:
            seed, train = _window_seed(len(residual.samples), scale, best), alike
    return seed, train, most
