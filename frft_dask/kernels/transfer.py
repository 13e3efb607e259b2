"""Bring signals from NumPy's arrays into a tile and back, with any strides, multiplying them on the way."""

from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import Lanes, inlined, zeros
from frft_dask.kernels.memory import (
    Pointer,
    Tile,
    count_lanes,
    index_in_memory,
    lane_of,
    load,
    load_listed,
    prefetch,
    read_rows,
    read_run,
    store,
    store_listed,
    times_each,
    with_lane,
    write_rows,
    write_run,
)

# The processor does not foresee a walk down an image's columns. From 16 to 40 measured the same, and 6 gained less.
_RUNS_AHEAD = 16


class Factor(NamedTuple):
    """A factor is a number for each sample, from `first` on in `table`. Signals that lie abreast get the same ones."""

    table: Array
    first: int
    lengthwise: bool


class Strided(NamedTuple):
    """This locates a group of signals in an array.

    Slot k of a lane is ``numbers[starts[lane] + k * step]``, and the last slot has only `last_lanes` lanes.
    """

    numbers: Pointer
    starts: Array
    step: int
    slots: int
    last_lanes: int


@inlined
def times(value: Lanes, factor: Factor, slot: int, lanes: int) -> Lanes:
    """Multiply `value` by the part of `factor` that belongs to that `slot`."""
    if factor.lengthwise:
        return value * read_run(factor.table, factor.first + slot * lanes)
    return value * factor.table[np.uintp(factor.first + slot)]


@inlined
def _quick_slots(signals: Strided, factor: Factor, lanes: int) -> tuple[int, int]:
    """Return how many slots move as whole vectors along rows, and how many across them, as in an image's columns.

    At least one of the two is 0.
    """
    if signals.step == 1 and signals.slots >= lanes // 2 and not factor.lengthwise:
        return signals.slots, 0
    for lane in range(lanes):
        if signals.starts[lane] != signals.starts[0] + lane:
            return 0, 0
    whole_slots = signals.slots - 1 if signals.last_lanes < lanes else signals.slots
    return 0, whole_slots


@inlined
def _row_blocks(signals: Strided, slots: int, size: int) -> range:
    """Return where blocks of `size` samples start, if those within the rows are to be aligned like vectors.

    A block that straddled two cache lines would fetch both, and with rows a power of two apart they are evicted
    before the next block. The blocks at the two ends are clipped to the rows, and overlap their neighbours.
    """
    misaligned = (index_in_memory(signals.numbers) + signals.starts[0]) % size
    return range(-misaligned if slots else 0, slots, size)


@inlined
def _prefetch_run(numbers: Pointer, first: int, lanes: int) -> None:
    """Prefetch a run of numbers, which touches up to three cache lines."""
    prefetch(numbers, first)
    prefetch(numbers, first + lanes // 2)
    prefetch(numbers, first + lanes - 1)


@inlined
def read(signals: Strided, factor: Factor, places: Array, tile: Tile) -> None:
    """Read signals, times `factor`, into a tile. Slot k goes to ``places[k]`` of the tile."""
    numbers, starts, step, slots, last_lanes = signals
    lanes, origin = count_lanes(tile), starts[0]
    in_rows, in_runs = _quick_slots(signals, factor, lanes)
    for block in _row_blocks(signals, in_rows, lanes // 2):
        k = min(max(block, 0), slots - lanes // 2)
        store_listed(tile, places, k, times_each(read_rows(numbers, starts, k), factor.table, factor.first + k, 1, 0))
    for k in range(in_runs):
        _prefetch_run(numbers, origin + (k + _RUNS_AHEAD) * step, lanes)
        store(tile, places[k], times(read_run(numbers, origin + k * step), factor, k, lanes))
    for k in range(in_rows + in_runs, slots):
        value = zeros(tile)
        for lane in range(lanes):
            if k < slots - 1 or lane < last_lanes:
                value = with_lane(value, lane, numbers[starts[lane] + k * step])
        store(tile, places[k], times(value, factor, k, lanes))


@inlined
def write(tile: Tile, places: Array, factor: Factor, signals: Strided) -> None:
    """Write a tile, times `factor`, to signals. Slot k comes from ``places[k]`` of the tile."""
    numbers, starts, step, slots, last_lanes = signals
    lanes, origin = count_lanes(tile), starts[0]
    in_rows, in_runs = _quick_slots(signals, factor, lanes)
    for block in _row_blocks(signals, in_rows, lanes // 2):
        k = min(max(block, 0), slots - lanes // 2)
        write_rows(
            numbers, starts, k, times_each(load_listed(tile, places, k, 2), factor.table, factor.first + k, 1, 0)
        )
    for k in range(in_runs):
        _prefetch_run(numbers, origin + (k + _RUNS_AHEAD) * step, lanes)
        write_run(numbers, origin + k * step, times(load(tile, places[k]), factor, k, lanes))
    for k in range(in_rows + in_runs, slots):
        value = times(load(tile, places[k]), factor, k, lanes)
        for lane in range(lanes):
            if k < slots - 1 or lane < last_lanes:
                numbers[starts[lane] + k * step] = lane_of(value, lane)
