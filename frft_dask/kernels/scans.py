"""The FFTs of a chirp search in one signal: the lanes hold its copies, each dechirped or delayed in its own way.

All is in single precision. Any number of copies is taken, a vector's worth at a time, so the results do not
depend on the processor.
"""

import math

import numpy as np

from frft_dask.dtypes import Array
from frft_dask.kernels import plain_scans
from frft_dask.kernels.fft import fft
from frft_dask.kernels.lanes import allocating, helper, louder, zeros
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
_STEPS_BETWEEN_SEEDS = 256
# Taylor's series of sine and cosine, from the highest power. Within an eighth of a turn they are good to 2e-14.
_SINE = tuple((-1) ** j / math.factorial(2 * j + 1) for j in range(6, -1, -1))
_COSINE = tuple((-1) ** j / math.factorial(2 * j) for j in range(7, -1, -1))


@allocating
def turned(cycles: Array) -> Array:
    """``exp(2 pi i cycles)`` in double precision. Unlike the library's sine, this runs in vectors."""
    found = np.empty(len(cycles), np.complex128)
    for k in range(len(cycles)):
        quarter_angle = (cycles[k] - np.rint(cycles[k])) * (np.pi / 2)
        square, sine, cosine = quarter_angle * quarter_angle, 0.0, 0.0
        for j in range(len(_SINE)):
            sine = sine * square + _SINE[j]
        for j in range(len(_COSINE)):
            cosine = cosine * square + _COSINE[j]
        sine *= quarter_angle
        sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        found[k] = complex(cosine * cosine - sine * sine, 2 * sine * cosine)
    return found


@helper
def _transform(tile: Tile, filled: int, schedule: Schedule) -> None:
    for k in range(filled, len(schedule.places)):
        store(tile, k, zeros(tile))
    fft(tile, tile, schedule, False, False, schedule.twiddles[:0])


@allocating
def _seeds(rates: Array, shifts: Array, first: int, lanes: int, t: float) -> Array:
    """For each lane, its conjugate chirp at time `t`; then the factor to the next sample; then that factor's own."""
    cycles, seeds = np.empty(3 * lanes), np.empty(3 * lanes, np.complex64)
    for lane in range(lanes):
        j = min(first + lane, len(rates) - 1)
        cycles[lane] = -(shifts[j] + rates[j] * t / 2) * t
        cycles[lanes + lane] = -(shifts[j] + rates[j] * (t + 0.5))
        cycles[2 * lanes + lane] = -rates[j]
    exact = turned(cycles)
    for k in range(len(seeds)):
        seeds[k] = exact[k]
    return seeds


@allocating
def dechirped_peaks(signal: Array, rates: Array, room: Array, schedule: Schedule, stop: Array) -> tuple[Array, Array]:
    """For each of `rates`: the highest power in the dechirped spectrum, and its frequency at the signal's middle.

    Every other rate is sampled half a bin higher, so that a peak between two bins shows at the next rate. Once
    `stop` is set, the rates that are left get no power.
    """
    tile, width, n = tile_at(room, 0), len(schedule.places), len(signal)
    lanes, powers, frequencies = count_lanes(tile), np.zeros(len(rates)), np.empty(len(rates))
    for j in range(len(rates)):
        frequencies[j] = j % 2 / (2 * width)
    for first in range(0, len(rates), lanes):
        if stop[0]:
            break
        for start in range(0, n, _STEPS_BETWEEN_SEEDS):
            seeds = _seeds(rates, frequencies, first, lanes, start - (n - 1) / 2)
            chirp, step, step_of_step = read_run(seeds, 0), read_run(seeds, lanes), read_run(seeds, 2 * lanes)
            part = signal[start : start + _STEPS_BETWEEN_SEEDS]
            for k in range(len(part)):
                store(tile, start + k, chirp * part[k])
                chirp, step = chirp * step, step * step_of_step
        _transform(tile, n, schedule)
        best = zeros(tile)
        for k in range(width):
            best = louder(best, load(tile, schedule.places[k]), k, 1.0)
        for lane in range(min(lanes, len(rates) - first)):
            powers[first + lane] = lane_of(best, lane).real
            frequencies[first + lane] += lane_of(best, lane).imag / width
    return powers, frequencies


@allocating
def lag_spectra(padded: Array, n: int, lags: Array, room: Array, schedule: Schedule) -> Array:
    """The power spectra of ``x[t + lag] conj(x[t])``: bin k of lag j is at ``k * MOST_LAGS + j``.

    `padded` holds the `n` samples of x, and then zeros for the longest lag and a vector more.
    """
    tile, width = tile_at(room, 0), len(schedule.places)
    lanes, found = count_lanes(tile), np.empty((width + 1) * MOST_LAGS, np.float32)
    starts, conjugate = np.empty(lanes, np.intp), np.empty(n + lanes, np.complex64)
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
            write_powers(found, k * MOST_LAGS + first, load(tile, schedule.places[k]))
    return found


if CONFIG.DISABLE_JIT:
    dechirped_peaks, lag_spectra = plain_scans.dechirped_peaks, plain_scans.lag_spectra
