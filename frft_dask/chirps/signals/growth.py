"""Takes a guess from a window to the whole of its chirp, or from the whole signal to a pulse within it."""

import numpy as np

from frft_dask.chirps.signals.baseband import BlockSums, blocks_of, climbed, edge, mixed, totals
from frft_dask.chirps.signals.model import SHORTEST, Line, Seed, best_run, moved, phases_of
from frft_dask.chirps.signals.residual import Residual, mean_power
from frft_dask.chirps.signals.thresholds import T
from frft_dask.kernels.lanes import allocating

_BLOCKS = 48
_FEWEST_BLOCKS = 4  # A phase has three terms.
_MOST_ROUNDS = 24


@allocating
def _energy(blocks: BlockSums, first: int, last: int) -> float:
    total, weight = totals(blocks, first, last)
    return (total.real**2 + total.imag**2) / weight


@allocating
def _above_half(blocks: BlockSums, first: int, last: int, shortest: int) -> tuple[int, int]:
    """A block belongs to a flat chirp if it is nearer to the chirp's amplitude than to zero."""
    total, weight = totals(blocks, first, last)
    running = np.zeros(len(blocks.sums) + 1)
    for j in range(len(blocks.sums)):
        running[j + 1] = running[j] + blocks.sums[j].real - total.real / weight / 2 * blocks.weights[j]
    return best_run(running, shortest)


@allocating
def _best_stretch(blocks: BlockSums, line: Line, first: int, last: int, shortest: int, penalty: float) -> Seed:
    """In blocks. Where the ends come to rest, a longer stretch is tried too, since the phase may be to blame."""
    count, best, untried = len(blocks.sums), Seed(-np.inf, first, last, line), 0
    best_blocks, best_merit = blocks, -np.inf
    for _ in range(_MOST_ROUNDS):
        blocks, line = climbed(blocks, line, first, last)
        energy = _energy(blocks, first, last)
        merit = energy - penalty * ((first > 0) + (last < count))
        if merit > best_merit + 1e-3 * energy:
            best, best_blocks, best_merit, untried = Seed(energy, first, last, line), blocks, merit, 3
        blocks, line, more = best_blocks, best.line, (best.stop - best.start + 1) // 2
        first, last = best.start, best.stop
        for _ in range(untried):
            if untried == 3:
                first, last = _above_half(blocks, first, last, shortest)
            elif untried == 2:
                first = max(0, first - more)
            else:
                last = min(count, last + more)
            untried -= 1
            if (first, last) != (best.start, best.stop):
                break
        if (first, last) == (best.start, best.stop):
            break
    return best


@allocating
def grown(residual: Residual, seed: Seed) -> Seed:
    """Each round looks as far again on either side, and ends when the chirp is well within what it saw."""
    n, penalty = len(residual.samples), T.guessed_end * mean_power(residual) * (1 + residual.real)
    for _ in range(_MOST_ROUNDS):
        length = seed.stop - seed.start
        low, high = max(0, seed.start - length), min(n, seed.stop + length)
        line = moved(seed.line, (seed.start + seed.stop - 1) / 2)
        blocks = blocks_of(mixed(residual, low, phases_of(line, low, high), np.zeros(high - low)), low, high, _BLOCKS)
        count = len(blocks.sums)
        size = (high - low) / count
        first, last = round((seed.start - low) / size), round((seed.stop - low) / size)
        found = _best_stretch(blocks, line, first, last, max(_FEWEST_BLOCKS, int(np.ceil(SHORTEST / size))), penalty)
        start, stop = edge(low, high, count, found.start), edge(low, high, count, found.stop)
        before, seed = seed.energy, Seed(found.energy / (1 + residual.real), start, stop, found.line)
        near_the_rim = (low > 0 and found.start < count // 8) or (high < n and found.stop > count - count // 8)
        too_coarse = found.stop - found.start <= 2 * _FEWEST_BLOCKS and size > 1
        if not (too_coarse or (near_the_rim and seed.energy > before)):
            break
    return seed
