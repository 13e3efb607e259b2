"""Take the unscaled FFT of a tile, in place.

Nothing is ever sorted. One FFT takes slots in their natural order and leaves them scrambled, as the schedule's
`places` tell. The next takes them so, and leaves them natural: it makes the same steps transposed and in reverse,
which is the same transform, because the DFT is a symmetric matrix.
"""

from typing import Any

from frft_dask.common.dtypes import Array
from frft_dask.kernels.butterflies import butterfly
from frft_dask.kernels.lanes import helper, inlined
from frft_dask.kernels.memory import (
    Several,
    Tile,
    count_lanes,
    load_listed,
    load_multiplied,
    load_several,
    store_listed,
    store_several,
    swapped,
    times_each,
    times_runs,
    transposed,
)
from frft_dask.kernels.schedule import Schedule


@inlined
def _innermost_pass(tile: Tile, start: int, stop: int, factor: Array, pattern: Any) -> None:
    """Take the pass in which every twiddle is 1.

    The radix is the length of `pattern`, which makes it a part of the type, and so a constant.
    """
    if len(factor):
        for run in range(start, stop, len(pattern)):
            store_several(tile, run, 1, butterfly(times_each(load_several(tile, run, 1, pattern), factor, run, 1, 0)))
    else:
        for run in range(start, stop, len(pattern)):
            store_several(tile, run, 1, butterfly(load_several(tile, run, 1, pattern)))


@inlined
def _one_pass(
    tile: Tile, start: int, stop: int, span: int, twiddles: Array, backward: bool, factor: Array, pattern: Any
) -> None:
    """Take one pass of butterflies over the slots from `start` to `stop`.

    Each case has a loop of its own. With the choice left in the loop, a pass took a sixth longer.
    """
    step = span // len(pattern)
    twiddled = len(pattern) - 1  # The first slot of a butterfly has no twiddle.
    if step == 1:
        _innermost_pass(tile, start, stop, factor, pattern)
    elif backward:
        for run in range(start, stop, span):
            for k in range(step):
                values = times_each(load_several(tile, run + k, step, pattern), twiddles, k * twiddled, 1, 1)
                store_several(tile, run + k, step, butterfly(values))
    elif len(factor):
        for k in range(step):
            values = butterfly(load_multiplied(tile, k, step, pattern, factor))
            store_several(tile, k, step, times_each(values, twiddles, k * twiddled, 1, 1))
    else:
        for run in range(start, stop, span):
            for k in range(step):
                values = butterfly(load_several(tile, run + k, step, pattern))
                store_several(tile, run + k, step, times_each(values, twiddles, k * twiddled, 1, 1))


@helper
def along_slots(tile: Tile, schedule: Schedule, block: int, backward: bool, factor: Array) -> None:
    """Take those passes of each lane's FFT that are due at the block which starts at slot `block`.

    A pass that spans several blocks is due at the first of them, or backward, at the last.
    """
    passes = schedule.passes
    block_stop = block + schedule.block
    for j in range(len(passes)):
        this_pass = passes[len(passes) - 1 - j if backward else j]
        span = this_pass.span
        length = max(span, schedule.block)
        if (block_stop if backward else block) % length:
            continue
        start = block_stop - length if backward else block
        stop = start + length
        twiddles = schedule.twiddles[this_pass.first_twiddle :]
        pass_factor = factor[:0] if j else factor  # Only the first pass multiplies.
        if this_pass.radix == 4:
            _one_pass(tile, start, stop, span, twiddles, backward, pass_factor, (0, 1, 2, 3))
        elif this_pass.radix == 8:
            _innermost_pass(tile, start, stop, pass_factor, (0, 1, 2, 3, 4, 5, 6, 7))
        elif this_pass.radix == 2:
            _innermost_pass(tile, start, stop, pass_factor, (0, 1))
        elif this_pass.radix == 6:
            _one_pass(tile, start, stop, span, twiddles, backward, pass_factor, (0, 1, 2, 3, 4, 5))
        elif this_pass.radix == 3:
            _one_pass(tile, start, stop, span, twiddles, backward, pass_factor, (0, 1, 2))
        else:
            _one_pass(tile, start, stop, span, twiddles, backward, pass_factor, (0, 1, 2, 3, 4))


@helper
def fft_abreast(tile: Tile, schedule: Schedule, scrambled: bool) -> None:
    """Take the whole forward FFT of each lane. `scrambled` tells how the tile lies before."""
    for block in range(0, len(schedule.places), schedule.block):
        along_slots(tile, schedule, block, scrambled, schedule.twiddles[:0])


@inlined
def _twiddled(square: Several, schedule: Schedule, first: int) -> Several:
    """Return a square of slots times its twiddles. `first` is its place in the schedule's `squares`."""
    return times_runs(times_each(square, schedule.square_twiddles, first + 1, 1, 1), schedule.lane_twiddles, 0)


@helper
def _across_lanes(tile: Tile, schedule: Schedule, backward: bool, factor: Array) -> None:
    """Take the FFT across the lanes of a signal that lies lengthwise. Abreast, this does nothing."""
    squares, lanes = schedule.squares, count_lanes(tile)
    for first in range(0, len(squares), lanes):
        square = load_listed(tile, squares, first, 1)
        if backward:
            if len(factor):
                square = times_runs(square, factor, first * lanes)
            store_listed(tile, squares, first, transposed(_twiddled(butterfly(square), schedule, first)))
        else:
            store_listed(tile, squares, first, butterfly(_twiddled(transposed(square), schedule, first)))


@inlined
def fft(tile: Tile, schedule: Schedule, block: int, inverse: bool, scrambled: bool, factor: Array) -> None:
    """Do the part of an FFT that is due at one `block`.

    Call it for each block in turn. `scrambled` tells how the tile lies before.

    Unless it is empty, `factor` multiplies the tile first, which costs far less than a pass of its own. An inverse FFT
    multiplies by its conjugate. Where there are several passes, a natural tile counts as 0 beyond the factor's end.
    A signal that lies lengthwise takes a factor only when it is scrambled, in the order of the schedule's `squares`.
    """
    if inverse:
        # Swapping the parts of z gives i conj(z), so doing that before and after turns the sign of the exponent.
        tile = swapped(tile)
    if scrambled and block == 0:
        _across_lanes(tile, schedule, scrambled, factor)
    along_slots(tile, schedule, block, scrambled, factor[:0] if len(schedule.squares) else factor)
    if not scrambled and block + schedule.block == len(schedule.places):
        _across_lanes(tile, schedule, scrambled, factor)
