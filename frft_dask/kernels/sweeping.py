"""These kernels sweep, and keep only the highest powers or the sharpness. No transform is ever stored.

The highest powers are tiles whose slots hold a power in the real part and a number in the imaginary: see `update_peak`.
"""

from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.fft import fft_abreast
from frft_dask.kernels.lanes import inlined, squared_power, update_peak, zeros
from frft_dask.kernels.memory import (
    Tile,
    chirp_run,
    count_lanes,
    load,
    load_listed,
    pointer_to,
    store,
    store_listed,
    tile_at,
    transposed,
)
from frft_dask.kernels.schedule import Schedule
from frft_dask.kernels.transfer import Factor, Strided, read

_SUMMED_AT_ONCE = 64


@inlined
def _keep_highest(tile: Tile, slots: Array, pooled: int, highest: Tile, step: int, overall: Tile, pair: int) -> None:
    """Raise each slot of `highest` to the powers at `pooled` of the `slots`, marked as ``step * pooled + which``.

    The two slots of `overall` from ``2 * pair`` on get the highest of all between them, marked with its place in
    `slots`. Two running maxima keep the processor busy, where one would make it wait.
    """
    even, odd = zeros(tile), zeros(tile)
    for pool in range((len(slots) + pooled - 1) // pooled):
        best = load(highest, pool)
        for which in range(pooled):
            k = min(pool * pooled + which, len(slots) - 1)
            value = load(tile, slots[k])
            best = update_peak(best, value, step * pooled + which, 1.0)
            even, odd = odd, update_peak(even, value, k, 1.0)
        store(highest, pool, best)
    store(overall, 2 * pair, even)
    store(overall, 2 * pair + 1, odd)


def sweep_signals(
    signals: Array,
    chirps: Array,
    first_step: int,
    schedule: Schedule,
    workspace: Array,
    pool: tuple[int, ...],
    by_bin: Array,
    by_step: Array,
) -> None:
    """Multiply the signals by each row of `chirps`, take the FFT, and keep the highest powers.

    `signals`, `by_bin` and `by_step` have a row of tiles for each group of signals, which lie abreast. The signals are
    filled up with zeros to the schedule's length. As many bins as `pool` is long share a slot of `by_bin`.
    """
    tile = tile_at(workspace, 0)
    n = chirps.shape[1]
    for group in range(len(signals)):
        source, highest, overall = tile_at(signals[group], 0), tile_at(by_bin[group], 0), tile_at(by_step[group], 0)
        for step in range(len(chirps)):
            for k in range(n):
                store(tile, k, load(source, k) * chirps[np.uintp(step), np.uintp(k)])
            for k in range(n, len(schedule.places)):
                store(tile, k, zeros(tile))
            fft_abreast(tile, schedule, False)
            _keep_highest(tile, schedule.places, len(pool), highest, first_step + step, overall, first_step + step)


def sum_powers(
    address: int,
    starts: Array,
    cycles: Array,
    ones: Array,
    natural: Array,
    schedule: Schedule,
    workspace: Array,
    by_bin: bool,
    sums: Array,
) -> None:
    """Multiply each signal by a chirp of its own, take its FFT, and add up what `squared_power` gives for each bin.

    `sums` is a tile. It gets a slot for each group, or with `by_bin` has one for each bin, to which all groups add.

    The signals are as long as `ones`, and `starts` has a row for each group of them: see `Strided`. Each chirp has
    its `cycles` at one sample from the centre. `natural` counts from 0.
    """
    tile, totals = tile_at(workspace, 0), tile_at(sums, 0)
    n, width = len(ones), len(schedule.places)
    lanes = count_lanes(tile)
    centre = n // 2
    for group in range(len(starts)):
        read(Strided(pointer_to(address, tile), starts[group], 1, n, lanes), Factor(ones, 0, False), natural, tile)
        for k in range(1, centre + 1):
            chirp = chirp_run(tile, cycles, group * lanes, 0.0, np.float64(k * k), 0.0)
            store(tile, centre - k, load(tile, centre - k) * chirp)
            store(tile, centre + k, load(tile, centre + k) * chirp)  # For an even length, the last is cleared next.
        for k in range(n, width):
            store(tile, k, zeros(tile))
        fft_abreast(tile, schedule, False)
        if by_bin:
            for k in range(width):
                store(totals, k, load(totals, k) + squared_power(load(tile, k)))
            continue
        # Short sums lose fewer digits.
        total = zeros(tile)
        for block in range(0, width, _SUMMED_AT_ONCE):
            part = zeros(tile)
            for k in range(block, min(block + _SUMMED_AT_ONCE, width)):
                part = part + squared_power(load(tile, k))
            total = total + part
        store(totals, group, total)


class ImageLayout(NamedTuple):
    """A layout says how an image goes through its two FFTs. A strip is as many columns, or rows, as there are lanes."""

    down: Schedule
    across: Schedule
    columns: Array  # Those of the source, strip by strip. A strip from column 0 up is followed by its mirror image.
    kept_rows: Array  # Of the result, as slots of a scrambled tile, in whole strips.
    kept_columns: Array


def sweep_image(
    source: Array,
    layout: ImageLayout,
    phases: Array,
    row_step: int,
    scale: float,
    row_phases: Array,
    step: int,
    workspace: Array,
    half: Array,
    by_pixel: Array,
    by_row: Array,
) -> None:
    """Multiply the source by a factor that is even along both axes, take the 2-D FFT, and keep the highest powers.

    At row y and column x from 0 up, the factor has ``scale * phases[y * row_step + x] + row_phases[y]`` cycles.
    `source` has a tile for each strip of columns; `half`, `by_pixel` and `by_row` have one for each strip of rows.
    """
    height = len(layout.down.places)
    tile, factors = tile_at(workspace, 0), tile_at(workspace, height)
    lanes = count_lanes(tile)
    for strip in range(len(source)):
        if strip % 2 == 0:
            for y in range(len(row_phases)):
                first = y * row_step + strip // 2 * lanes
                store(factors, y, chirp_run(tile, phases, first, 0.0, scale, row_phases[y]))
        column_strip = tile_at(source[strip], 0)
        for y in range(height):
            store(tile, y, load(column_strip, y) * load(factors, min(y, height - y)))
        fft_abreast(tile, layout.down, False)
        for rows in range(len(half)):
            square = transposed(load_listed(tile, layout.kept_rows, rows * lanes, 1))
            store_listed(tile_at(half[rows], 0), layout.columns, strip * lanes, square)
    for rows in range(len(half)):
        row_strip = tile_at(half[rows], 0)
        fft_abreast(row_strip, layout.across, False)
        _keep_highest(row_strip, layout.kept_columns, 1, tile_at(by_pixel[rows], 0), step, tile_at(by_row[rows], 0), 0)
