"""The unscaled FFT of a tile, in place.

Nothing is ever sorted. One FFT takes slots in their natural order and leaves them scrambled, as the schedule's
`places` tell. The next takes them so, and leaves them natural: it makes the same steps transposed and in reverse,
which is the same transform, because the DFT is a symmetric matrix.
"""

from typing import Any

from frft_dask.common.dtypes import Array
from frft_dask.kernels.butterflies import butterfly
from frft_dask.kernels.lanes import helper, inlined
from frft_dask.kernels.memory import (
    Tile,
    count_lanes,
    load,
    load_several,
    read_run,
    store,
    store_several,
    swapped,
    times_each,
    transpose,
)
from frft_dask.kernels.schedule import Schedule


@inlined
def _innermost_pass(tile: Tile, each: Any, factor: Array, pattern: Any) -> None:
    """Every twiddle is 1. The radix is the length of `pattern`, which makes it a part of the type, so a constant."""
    for run in range(each.start, each.stop, len(pattern)):
        values = load_several(tile, run, 1, pattern)
        if len(factor):
            values = times_each(values, factor, run, 1, 0)
        store_several(tile, run, 1, butterfly(values))


@inlined
def _one_pass(tile: Tile, each: Any, twiddles: Array, backward: bool, factor: Array, pattern: Any) -> None:
    radix, span, first = len(pattern), each.span, each.first_twiddle
    step = span // radix
    if step == 1:
        _innermost_pass(tile, each, factor, pattern)
        return
    for run in range(each.start, each.stop, span):
        for k in range(step):
            values, at = load_several(tile, run + k, step, pattern), first + k * (radix - 1)
            if backward:
                values = butterfly(times_each(values, twiddles, at, 1, 1))
            else:
                if len(factor):
                    values = times_each(values, factor, k, step, 0)
                values = times_each(butterfly(values), twiddles, at, 1, 1)
            store_several(tile, run + k, step, values)


@helper
def _along_slots(tile: Tile, passes: Array, twiddles: Array, backward: bool, factor: Array) -> None:
    for j in range(len(passes)):
        each = passes[len(passes) - 1 - j if backward else j]
        meets_slots_first = each.span == each.radix if backward else j == 0
        own = factor if meets_slots_first else factor[:0]
        if each.radix == 4:
            _one_pass(tile, each, twiddles, backward, own, (0, 1, 2, 3))
        elif each.radix == 8:
            _innermost_pass(tile, each, own, (0, 1, 2, 3, 4, 5, 6, 7))
        elif each.radix == 2:
            _innermost_pass(tile, each, own, (0, 1))
        elif each.radix == 3:
            _one_pass(tile, each, twiddles, backward, own, (0, 1, 2))
        else:
            _one_pass(tile, each, twiddles, backward, own, (0, 1, 2, 3, 4))


@inlined
def _across_lanes(tile: Tile, square: Tile, schedule: Schedule, backward: bool) -> None:
    lanes, squares, twiddles = count_lanes(tile), schedule.squares, schedule.square_twiddles
    for s in range(len(squares)):
        for j in range(lanes):
            value = load(tile, squares[s, j])
            store(square, j, value if backward else value * read_run(twiddles, (s * lanes + j) * lanes))
        if not backward:
            transpose(square)
        _along_slots(square, schedule.lane_passes, schedule.lane_twiddles, backward, twiddles[:0])
        if backward:
            transpose(square)
        for j in range(lanes):
            value = load(square, j)
            store(tile, squares[s, j], value * read_run(twiddles, (s * lanes + j) * lanes) if backward else value)


@inlined
def fft(tile: Tile, square: Tile, schedule: Schedule, inverse: bool, scrambled: bool, factor: Array) -> None:
    """`scrambled` tells how the tile lies before. `square` is a spare tile of as many slots as there are lanes.

    Unless it is empty, `factor` multiplies each slot first, which costs far less than a pass of its own. That is for
    signals that lie abreast. An inverse FFT multiplies by its conjugate.
    """
    if inverse:
        # Swapping the parts of z gives i conj(z), so doing that before and after turns the sign of the exponent.
        tile = swapped(tile)
    if not scrambled:
        _along_slots(tile, schedule.passes, schedule.twiddles, scrambled, factor)
    _across_lanes(tile, square, schedule, scrambled)
    if scrambled:
        _along_slots(tile, schedule.passes, schedule.twiddles, scrambled, factor)
