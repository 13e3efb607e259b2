"""Grow a seed from a window to the whole of its chirp, or shrink one from the whole signal to a pulse within it."""

import numpy as np

from frft_dask.chirps.signals.baseband import BlockSums, block_edge, block_totals, blocks_of, climb_to_peak, mix_down
from frft_dask.chirps.signals.model import (
    SHORTEST,
    Line,
    Seed,
    best_run,
    count_free_ends,
    phases_of,
    recentre,
    sidebands,
)
from frft_dask.chirps.signals.residual import Residual, mean_power
from frft_dask.chirps.signals.thresholds import T
from frft_dask.kernels.lanes import allocating

_BLOCKS = 48
_FEWEST_BLOCKS = 4  # A phase has three terms.
_MOST_ROUNDS = 24


@allocating
def _energy(blocks: BlockSums, first: int, last: int) -> float:
    total, weight = block_totals(blocks, first, last)
    return (total.real**2 + total.imag**2) / weight


@allocating
def _above_half(blocks: BlockSums, first: int, last: int, shortest: int) -> tuple[int, int]:
    """Return the run of blocks that belongs to a flat chirp: those that are nearer to its amplitude than to zero."""
    total, weight = block_totals(blocks, first, last)
    running = np.zeros(len(blocks.sums) + 1)
    for j in range(len(blocks.sums)):
        running[j + 1] = running[j] + blocks.sums[j].real - total.real / weight / 2 * blocks.weights[j]
    return best_run(running, shortest)


@allocating
def _best_stretch(blocks: BlockSums, line: Line, first: int, last: int, shortest: int, penalty: float) -> Seed:
    """Return the run of blocks that a flat chirp explains best, as a seed whose ends count blocks.

    Where the ends come to rest, a longer stretch is tried too, since a wrong phase may have stopped them.
    """
    count = len(blocks.sums)
    best = Seed(-np.inf, first, last, line)
    moves_left = 0
    best_blocks = blocks
    best_merit = -np.inf
    for _ in range(_MOST_ROUNDS):
        blocks, line = climb_to_peak(blocks, line, first, last)
        energy = _energy(blocks, first, last)
        merit = energy - penalty * count_free_ends(first, last, count)
        if merit > best_merit + 1e-3 * energy:
            best = Seed(energy, first, last, line)
            best_blocks = blocks
            best_merit = merit
            moves_left = 3
        blocks = best_blocks
        line = best.line
        extension = (best.stop - best.start + 1) // 2
        first, last = best.start, best.stop
        # Three moves are tried in turn from the best stretch: new ends by amplitude, an earlier start, a later end.
        for _ in range(moves_left):
            if moves_left == 3:
                first, last = _above_half(blocks, first, last, shortest)
            elif moves_left == 2:
                first = max(0, first - extension)
            else:
                last = min(count, last + extension)
            moves_left -= 1
            if (first, last) != (best.start, best.stop):
                break
        if (first, last) == (best.start, best.stop):
            break
    return best


@allocating
def grow_seed(residual: Residual, seed: Seed) -> Seed:
    """Return a seed with the ends and the line of its whole chirp.

    Each round looks as far again on either side, and the last is that in which the chirp lies well within what it saw.
    """
    n = len(residual.samples)
    penalty = T.guessed_end * mean_power(residual) * sidebands(residual.real)
    for _ in range(_MOST_ROUNDS):
        length = seed.stop - seed.start
        low, high = max(0, seed.start - length), min(n, seed.stop + length)
        line = recentre(seed.line, (seed.start + seed.stop - 1) / 2)
        mix = mix_down(residual, low, phases_of(line, low, high), np.zeros(high - low))
        blocks = blocks_of(mix, low, high, _BLOCKS)
        count = len(blocks.sums)
        block_length = (high - low) / count
        first, last = round((seed.start - low) / block_length), round((seed.stop - low) / block_length)
        fewest_blocks = max(_FEWEST_BLOCKS, int(np.ceil(SHORTEST / block_length)))
        stretch = _best_stretch(blocks, line, first, last, fewest_blocks, penalty)
        start, stop = block_edge(low, high, count, stretch.start), block_edge(low, high, count, stretch.stop)
        energy_before = seed.energy
        seed = Seed(stretch.energy / sidebands(residual.real), start, stop, stretch.line)
        near_the_edge = (low > 0 and stretch.start < count // 8) or (high < n and stretch.stop > count - count // 8)
        too_coarse = stretch.stop - stretch.start <= 2 * _FEWEST_BLOCKS and block_length > 1
        if not (too_coarse or (near_the_edge and seed.energy > energy_before)):
            break
    return seed
