"""Propose long, faint chirps: at rates from the ambiguity function, and on grids of the rates that are asked for.

``x[t + lag] conj(x[t])`` turns a chirp into a tone at ``rate * lag``, so the spectra of a few such products, summed
along lines, rank every rate. The best are then tried on the signal itself.
"""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Line, Seed, no_seed, sidebands
from frft_dask.chirps.signals.residual import Residual, mean_power
from frft_dask.chirps.signals.windows import window_count, window_start
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import MOST_LAGS, dechirped_peaks, lag_spectra
from frft_dask.kernels.schedule import Schedule

_WIDEST_VECTOR = 16
# A grid over the whole signal gives this many seeds: the best from each of as many parts of its rates.
_SEEDS_PER_GRID = 4


class LagTables(NamedTuple):
    """Lag tables say where each rate shows in the spectra of the lag products.

    The module `tables` makes them. For rate j and the i-th lag, the bin is ``bins[j * MOST_LAGS + i]`` of the flat
    spectra.
    """

    lags: Array
    rates: Array
    bins: Array
    groups: Array  # Where each group of rates starts. The best of each is tried.
    hilbert: Array  # The odd taps of a Hilbert transformer.


class RateGrids(NamedTuple):
    """Rate grids list the rates to try at each length of window.

    The rates from ``starts[i]`` up to ``starts[i + 1]`` are tried in the windows of schedule i.
    """

    rates: Array
    starts: Array


@allocating
def _analytic_signal(residual: Residual, lag_tables: LagTables) -> Array:
    """Return the analytic signal, scaled to a mean power of 1 and followed by zeros.

    A real signal loses its negative frequencies.
    """
    n = len(residual.samples)
    samples = residual.samples
    analytic = np.zeros(n + lag_tables.lags[-1] + _WIDEST_VECTOR, np.complex64)
    scale = 1 / np.sqrt(mean_power(residual))
    if not residual.real:
        for k in range(n):
            analytic[k] = complex(samples[k].real * scale, samples[k].imag * scale)
        return analytic
    reach = 2 * len(lag_tables.hilbert)
    padded = np.zeros(n + 2 * reach, np.float32)
    quadrature = np.zeros(n, np.float32)
    middle = padded[reach:]
    for k in range(n):
        middle[k] = samples[k].real * scale
    for j in range(len(lag_tables.hilbert)):
        earlier = padded[reach - 2 * j - 1 :]
        later = padded[reach + 2 * j + 1 :]
        tap = lag_tables.hilbert[j]
        for k in range(n):
            quadrature[k] += tap * (earlier[k] - later[k])
    for k in range(n):
        analytic[k] = complex(middle[k], quadrature[k])
    return analytic


@allocating
def _likely_rates(residual: Residual, lag_tables: LagTables, workspace: Array, schedule: Schedule) -> Array:
    """Return the rate that the lag products rank highest in each group of rates."""
    spectra = lag_spectra(
        _analytic_signal(residual, lag_tables), len(residual.samples), lag_tables.lags, workspace, schedule
    )
    scores = np.empty(len(lag_tables.rates), np.float32)
    bins = lag_tables.bins
    for j in range(len(scores)):
        score = np.float32(0)
        for i in range(MOST_LAGS):
            score += spectra[bins[np.uintp(j * MOST_LAGS + i)]]
        scores[j] = score
        if score < 0:  # Never true, but an exit keeps the compiler from using gathers, which are slower than loads.
            break
    # Positive floats rank as their bits do, and the highest of some integers is found in vectors.
    best_rates = np.empty(len(lag_tables.groups) - 1)
    ranks = scores.view(np.int32)
    for g in range(len(best_rates)):
        group = ranks[lag_tables.groups[g] : lag_tables.groups[g + 1]]
        highest = np.int32(0)
        best = 0
        for j in range(len(group)):
            highest = max(highest, group[j])
        for j in range(len(group)):
            best = max(best, j if group[j] == highest else 0)
        best_rates[g] = lag_tables.rates[lag_tables.groups[g] + best]
    return best_rates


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
    """Dechirp a stretch at each of `rates`, and append to `seeds` the best from each of `picks` parts of them."""
    powers, frequencies = dechirped_peaks(residual.samples[start:stop], rates, workspace, schedule, residual.stop)
    picks = min(picks, len(rates))
    for part in range(picks):
        first = part * len(rates) // picks
        best = first + np.argmax(powers[first : (part + 1) * len(rates) // picks])
        line = Line((start + stop - 1) / 2, 0.0, frequencies[best], rates[best])
        seeds.append(Seed(powers[best] * sidebands(residual.real) / (stop - start), start, stop, line))


@allocating
def propose_seeds(
    residual: Residual, lag_tables: LagTables, grids: RateGrids, workspace: Array, schedules: list[Schedule]
) -> list[Seed]:
    """Return seeds from the ambiguity function and from the grids of rates."""
    n = len(residual.samples)
    seeds = [no_seed()][:0]  # An empty list, of a type that Numba can infer.
    rates = _likely_rates(residual, lag_tables, workspace, schedules[-1])
    _try_rates(residual, 0, n, rates, len(rates), workspace, schedules[-1], seeds)
    for i, schedule in enumerate(schedules):
        rates = grids.rates[grids.starts[i] : grids.starts[i + 1]]
        length = min(n, len(schedule.places))
        if not len(rates):
            continue
        for j in range(window_count(n, length)):
            start = window_start(n, length, j)
            _try_rates(
                residual,
                start,
                start + length,
                rates,
                _SEEDS_PER_GRID if length == n else 1,
                workspace,
                schedule,
                seeds,
            )
    return seeds
