"""Apply the method `shear` to signals that lie abreast and each have their own angle, and so their own chirps."""

from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.fft import fft_abreast
from frft_dask.kernels.lanes import Lanes, inlined
from frft_dask.kernels.memory import Tile, chirp_run, count_lanes, load, pointer_to, store, swapped, tile_at
from frft_dask.kernels.schedule import Schedule
from frft_dask.kernels.transfer import Factor, Strided, read, write


class QuarterTurnTables(NamedTuple):
    """These tables are shared by signals whose orders have the same whole quarter turns."""

    quarters: int
    factors: Array  # Four runs of n: for the samples that are read, with each outer chirp, and for those written.
    written: Array  # For each sample of the result, its slot.
    natural: Array  # It counts from 0 to n.


@inlined
def _times_outer(tile: Tile, places: Array, chirp: Tile, factors: Array, phase: Lanes) -> None:
    """Multiply the tile by the outer chirp, `phase` and `factors`. `chirp` runs outward from the centre."""
    centre = len(places) // 2
    for k in range(len(places)):
        store(tile, places[k], load(tile, places[k]) * (load(chirp, abs(k - centre)) * phase * factors[k]))


def shear(
    source: int, target: int, starts: Array, terms: Array, turn: QuarterTurnTables, schedule: Schedule, workspace: Array
) -> None:
    """Transform signals from the address `source` to `target`. `starts` has a row for each group: see `Strided`.

    For each group, `terms` has three runs of lanes: the cycles of the outer and the inner chirp at a distance of one
    sample from their centre, and those of the result's constant phase.
    """
    n = len(schedule.places)
    tile = tile_at(workspace, 0)
    outer, inner = tile_at(workspace, n), tile_at(workspace, n + n // 2 + 1)
    lanes = count_lanes(tile)
    # An FFT scrambles natural slots, and sorts scrambled ones.
    is_scrambled = turn.quarters == 1
    in_time, in_frequency = (schedule.places, turn.natural) if is_scrambled else (turn.natural, schedule.places)
    for group in range(len(starts)):
        first = 3 * lanes * group
        for k in range(n // 2 + 1):
            store(outer, k, chirp_run(tile, terms, first, 0.0, np.float64(k * k), 0.0))
            store(inner, k, chirp_run(tile, terms, first + lanes, 0.0, np.float64(k * k), 0.0))
        signals = Strided(pointer_to(source, tile), starts[group], 1, n, lanes)
        read(signals, Factor(turn.factors, 0, False), turn.natural, tile)
        if turn.quarters == 1:
            fft_abreast(tile, schedule, False)
        _times_outer(tile, in_time, outer, turn.factors[n:], load(outer, 0))
        fft_abreast(tile, schedule, is_scrambled)
        for k in range(n):
            store(tile, in_frequency[k], load(tile, in_frequency[k]) * load(inner, min(k, n - k)))
        fft_abreast(swapped(tile), schedule, not is_scrambled)
        phase = chirp_run(tile, terms, first + 2 * lanes, 0.0, 1.0, 0.0)
        _times_outer(tile, in_time, outer, turn.factors[2 * n :], phase)
        if turn.quarters == -1:
            fft_abreast(swapped(tile), schedule, False)
        results = Strided(pointer_to(target, tile), starts[group], 1, n, lanes)
        write(tile, turn.written, Factor(turn.factors, 3 * n, False), results)
