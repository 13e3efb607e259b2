"""Take the FFTs of a chirp search in one signal. The lanes hold its copies, each dechirped or delayed in its own way.

All is in single precision. Any number of copies is taken, a vector's worth at a time, so the results do not
depend on the processor.
"""

import math

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels import plain_scans
from frft_dask.kernels.fft import fft_abreast
from frft_dask.kernels.lanes import allocating, helper, update_peak, zeros
from frft_dask.kernels.memory import (
    Tile,
    count_lanes,
    lane_of,
    load,
    read_rows,
    read_run,
    store,
    store_several,
    tile_at,
    times_each,
    write_powers,
)
from frft_dask.kernels.processor import CONFIG
from frft_dask.kernels.schedule import Schedule

MOST_LAGS = 8
# Chirps are made by two running products, whose error grows with the square of the steps: 0.002 rad after these.
_SAMPLES_BETWEEN_SEEDS = 512
# Taylor's series of sine and cosine, from the highest power. Within an eighth of a turn they are good to 2e-14.
_SINE = tuple((-1) ** j / math.factorial(2 * j + 1) for j in range(6, -1, -1))
_COSINE = tuple((-1) ** j / math.factorial(2 * j) for j in range(7, -1, -1))


@allocating
def unit_phasor(cycles: float) -> complex:
    """Return ``exp(2 pi i cycles)`` in double precision. Unlike the library's sine, this lets a loop run in vectors."""
    quarter_angle = (cycles - np.rint(cycles)) * (np.pi / 2)
    square = quarter_angle * quarter_angle
    sine, cosine = 0.0, 0.0
    for j in range(len(_SINE)):
        sine = sine * square + _SINE[j]
    for j in range(len(_COSINE)):
        cosine = cosine * square + _COSINE[j]
    sine *= quarter_angle
    sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
    return complex(cosine * cosine - sine * sine, 2 * sine * cosine)


@allocating
def unit_phasors(cycles: Array) -> Array:
    """Return ``exp(2 pi i cycles)`` for each entry of an array, in double precision."""
    result = np.empty(len(cycles), np.complex128)
    for k in range(len(cycles)):
        result[k] = unit_phasor(cycles[k])
    return result


@helper
def _transform(tile: Tile, filled: int, schedule: Schedule) -> None:
    """Pad the first `filled` slots of a tile with zeros, and take the FFT of each lane."""
    for k in range(filled, len(schedule.places)):
        store(tile, k, zeros(tile))
    fft_abreast(tile, schedule, False)


@allocating
def _seeds(rates: Array, first: int, lanes: int, width: int, t: float) -> Array:
    """Return the five runs of lanes from which running products make the conjugate chirps.

    They are the chirps at the times `t` and `t` + 1, the two factors that take those two samples on, and the factor of
    those factors. Two chains of products keep the processor busy, where one would make it wait.
    """
    cycles, seeds = np.empty(5 * lanes), np.empty(5 * lanes, np.complex64)
    for lane in range(lanes):
        rate = rates[min(first + lane, len(rates) - 1)]
        shift = lane % 2 * (0.5 / width)
        for odd in range(2):
            cycles[odd * lanes + lane] = (shift + rate * (t + odd) / 2) * (t + odd)
            cycles[(2 + odd) * lanes + lane] = 2 * (shift + rate * (t + odd + 1))
        cycles[4 * lanes + lane] = 4 * rate
    for k in range(len(seeds)):
        seeds[k] = unit_phasor(-cycles[k])
    return seeds


@allocating
def dechirped_peaks(
    signal: Array, rates: Array, workspace: Array, schedule: Schedule, stop: Array
) -> tuple[Array, Array]:
    """Return for each rate the highest power in the dechirped spectrum, and its frequency at the signal's middle.

    Every other rate is sampled half a bin higher, so that a peak between two bins shows at the next rate. Once
    `stop` is set, the rates that are left get no power.
    """
    tile = tile_at(workspace, 0)
    width, n = len(schedule.places), len(signal)
    lanes = count_lanes(tile)
    powers, frequencies = np.zeros(len(rates)), np.zeros(len(rates))
    for first in range(0, len(rates), lanes):
        if stop[0]:
            break
        for start in range(0, n, _SAMPLES_BETWEEN_SEEDS):
            seeds = _seeds(rates, first, lanes, width, start - (n - 1) / 2)
            even, odd = read_run(seeds, 0), read_run(seeds, lanes)
            even_step, odd_step = read_run(seeds, 2 * lanes), read_run(seeds, 3 * lanes)
            step_of_step = read_run(seeds, 4 * lanes)
            for k in range(start, min(n, start + _SAMPLES_BETWEEN_SEEDS), 2):
                store(tile, k, even * np.complex64(signal[np.uintp(k)]))
                store(tile, k + 1, odd * np.complex64(signal[np.uintp(min(k + 1, n - 1))]))
                even, odd = even * even_step, odd * odd_step
                even_step, odd_step = even_step * step_of_step, odd_step * step_of_step
        _transform(tile, n, schedule)
        low, high = zeros(tile), zeros(tile)
        half = width // 2
        for k in range(width - half):
            low = update_peak(low, load(tile, schedule.places[k]), k, 1.0)
            high = update_peak(high, load(tile, schedule.places[np.uintp(half + k)]), half + k, 1.0)
        for lane in range(min(lanes, len(rates) - first)):
            best = lane_of(high, lane) if lane_of(high, lane).real > lane_of(low, lane).real else lane_of(low, lane)
            powers[first + lane] = best.real
            frequencies[first + lane] = (best.imag + lane % 2 / 2) / width
    return powers, frequencies


@allocating
def lag_spectra(padded: Array, n: int, lags: Array, workspace: Array, schedule: Schedule) -> Array:
    """Return the power spectra of ``x[t + lag] conj(x[t])``. Bin k of lag j is at ``k * MOST_LAGS + j``.

    `padded` holds the `n` samples of x, and then zeros for the longest lag and a vector more.
    """
    tile = tile_at(workspace, 0)
    width = len(schedule.places)
    lanes = count_lanes(tile)
    powers = np.empty((width + 1) * MOST_LAGS, np.float32)
    starts = np.empty(lanes, np.intp)
    conjugate = np.empty(n + lanes, np.complex64)
    for k in range(len(conjugate)):
        conjugate[k] = padded[k].conjugate()
    for first in range(0, len(lags), lanes):
        for lane in range(lanes):
            starts[lane] = lags[min(first + lane, len(lags) - 1)]
        for k in range(0, n, lanes // 2):
            store_several(tile, k, 1, times_each(read_rows(padded, starts, k), conjugate, k, 1, 0))
        _transform(tile, n, schedule)
        # The lanes of a wider vector spill into the next bin, which is written after them.
        for k in range(width):
            write_powers(powers, k * MOST_LAGS + first, load(tile, schedule.places[k]))
    return powers


if CONFIG.DISABLE_JIT:
    dechirped_peaks, lag_spectra = plain_scans.dechirped_peaks, plain_scans.lag_spectra
