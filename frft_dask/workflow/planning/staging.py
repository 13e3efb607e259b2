"""Plans copies of the input, for when its chunks run across the units.

One copy can change a chunk's shape only by the ratio of what a task holds to what a file holds. A long stack of large
frames needs more than that, so it is copied again: each pass has chunks that are longer in time, and narrower.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

from frft_dask.common.boxes import Shape, ceil_div, grow, rereads
from frft_dask.storage.sources.source import Source
from frft_dask.workflow.planning.sizing import WRITE_COPIES, Sizing
from frft_dask.workflow.planning.units import UnitLayout

# Staging reads the input, writes it and reads it again, so it pays above this many readings.
STAGE_ABOVE = 3.0
# A reading is not worth saving where the steps cost this many FFTs for it.
_NEGLIGIBLE_READING = 100
_BLOCK_BYTES = 256 << 20
# Below this, a file costs more in requests than in bytes. But so few files do no harm, however small they are.
_LEAST_FILE_BYTES = 1 << 20
_FEW_FILES = 1024
# With fewer files from a block, a pass would change too little.
_FILES_OF_A_BLOCK = 8
_MOST_PASSES = 12


@dataclass(frozen=True)
class CopyPass:
    """One task copies one `block`, of whole `chunk`s."""

    block: Shape
    chunk: Shape


@dataclass(frozen=True)
class Staging:
    passes: tuple[CopyPass, ...] = ()
    memory: int = 0  # For a task that copies.
    readings: float = 0  # How often the passes read the input's size, in all.


def as_copied(source: Source, chunk: Shape) -> Source:
    """How a copy of `source` is stored. Its location is left to the caller."""
    return Source(source.location, source.path, source.shape, source.dtype, chunk, chunk, source.dims)


def one_pass(shape: Shape, chunk: Shape, piece: Shape, samples: int) -> CopyPass | None:
    """For readers that each want a `piece`, with blocks of at most `samples`; None if none fits."""
    base, limit = [], []
    for size, stored, wanted in zip(shape, chunk, piece, strict=True):
        stored = min(stored, size)
        base.append(min(size, ceil_div(stored, wanted) * wanted) if wanted < stored else stored)
        limit.append(base[-1] if wanted < stored else size if wanted == size else wanted // stored * stored)
    if prod(base) > samples:
        return None
    block = grow(base, limit, samples)
    return CopyPass(block, tuple(map(min, block, piece)))


def _widened(piece: Shape, chunk: Shape) -> Shape | None:
    """Twice as wide, along the last axis where it cuts `chunk`. A later pass can halve that without a remainder."""
    for axis in reversed(range(len(piece))):
        if piece[axis] < chunk[axis]:
            return (*piece[:axis], min(2 * piece[axis], chunk[axis]), *piece[axis + 1 :])
    return None


def passes(shape: Shape, chunk: Shape, piece: Shape, room: Callable[[Shape], int], least: int) -> Iterator[CopyPass]:
    """Ever nearer to `piece`, in chunks of at least `least` samples. `room` gives a block's, by the chunks it reads."""
    for _ in range(_MOST_PASSES):
        chunk, found = tuple(map(min, chunk, shape)), None
        wanted: Shape | None = piece
        while wanted and (found is None or prod(found.chunk) < least):
            found, wanted = one_pass(shape, chunk, wanted, room(chunk)), _widened(wanted, chunk)
        if found is None or found.chunk == chunk:
            return
        yield found
        chunk = found.chunk


def _candidates(source: Source, piece: Shape, budget: int, block_bytes: int) -> Iterator[Staging]:
    """With one pass, with two, and so on."""
    shape, itemsize = source.shape, source.dtype.itemsize
    per_sample = itemsize * WRITE_COPIES + source.stored_dtype.itemsize

    def buffers(chunk: Shape) -> int:
        return max(source.buffer_bytes(shape), as_copied(source, chunk).buffer_bytes(shape) * (chunk != first))

    def room(chunk: Shape) -> int:
        return min((budget - buffers(chunk)) // per_sample, block_bytes // itemsize)

    chunk = first = tuple(map(min, source.chunks, shape))
    least = min(ceil_div(_LEAST_FILE_BYTES, itemsize), prod(shape) // _FEW_FILES, room(first) // _FILES_OF_A_BLOCK)
    found = Staging()
    for each in passes(shape, chunk, piece, room, min(least, prod(piece))):
        memory = max(found.memory, buffers(chunk) + prod(each.block) * per_sample)
        readings = found.readings + prod(map(rereads, shape, chunk, each.block, each.block))
        found, chunk = Staging((*found.passes, each), memory, readings), each.chunk
        yield found


def is_wanted(sizing: Sizing, layout: UnitLayout, share_left: float) -> bool:
    return sizing.rereads(layout.unit) * share_left > max(STAGE_ABOVE, sizing.work.cost / _NEGLIGIBLE_READING)


def choose(sizing: Sizing, layout: UnitLayout, budget: int, share_left: float) -> Staging:
    """The passes that move the fewest bytes, which may be none."""

    def final(staging: Staging) -> Sizing:
        return replace(sizing, source=as_copied(sizing.source, staging.passes[-1].chunk)) if staging.passes else sizing

    def traffic(staging: Staging) -> float:
        # Frames that overlap are read more than once from any copy.
        return staging.readings + len(staging.passes) + share_left * final(staging).rereads(layout.unit)

    piece, block_bytes, best = sizing.work.piece(layout.unit)[0], _BLOCK_BYTES, Staging()
    while is_wanted(sizing, layout, share_left) and block_bytes and not best.passes:
        options = _candidates(sizing.source, piece, budget, block_bytes)
        fitting = (each for each in options if final(each).memory(layout.cell, layout.unit) <= budget)
        best = min(best, *fitting, best, key=traffic)
        block_bytes //= 2  # Smaller blocks make smaller chunks, which a unit can read with less memory.
    return best
