"""Plan copies of the input, for when its chunks do not line up with the units.

One copy can change a chunk's shape only by the ratio of what a task holds to what a file holds. A long stack of large
frames needs more than that, so it is copied again: each pass has chunks that are longer in time, and narrower.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

from frft_dask.common.boxes import Shape, ceil_div, grow, mean_chunk_reads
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
    """A copy pass rechunks an array. Each of its tasks copies one `block`, which is made of whole `chunk`s."""

    block: Shape
    chunk: Shape


@dataclass(frozen=True)
class Staging:
    """A staging is the series of copies that come before a pass. It may be empty."""

    passes: tuple[CopyPass, ...] = ()
    memory: int = 0  # The most that a task which copies needs.
    readings: float = 0  # How often the passes read the input's size, in all.


def as_copied(source: Source, chunk: Shape) -> Source:
    """Return the source of a copy of `source` with these chunks. The caller must give it the copy's location."""
    return Source(source.location, source.path, source.shape, source.dtype, chunk, chunk, source.dims)


def plan_copy(shape: Shape, chunk: Shape, piece: Shape, samples: int) -> CopyPass | None:
    """Plan one copy of an array that has these chunks, for readers that each want a `piece`.

    Its blocks hold at most `samples`. Return None if no block fits.
    """
    smallest, largest = [], []
    for size, stored, wanted in zip(shape, chunk, piece, strict=True):
        stored = min(stored, size)
        if wanted < stored:  # The copy cuts the chunks along this axis, so a block has whole pieces that span one.
            whole_pieces = min(size, ceil_div(stored, wanted) * wanted)
            smallest.append(whole_pieces)
            largest.append(whole_pieces)
        else:  # The copy joins chunks, up to the length of a piece.
            smallest.append(stored)
            largest.append(size if wanted == size else wanted // stored * stored)
    if prod(smallest) > samples:
        return None
    block = grow(smallest, largest, samples)
    return CopyPass(block, tuple(map(min, block, piece)))


def _widened(piece: Shape, chunk: Shape) -> Shape | None:
    """Return `piece` twice as wide along the last axis where it cuts `chunk`, or None if it cuts none.

    A later pass can halve that without a remainder.
    """
    for axis in reversed(range(len(piece))):
        if piece[axis] < chunk[axis]:
            return (*piece[:axis], min(2 * piece[axis], chunk[axis]), *piece[axis + 1 :])
    return None


def _copy_passes(
    shape: Shape, chunk: Shape, piece: Shape, room: Callable[[Shape], int], least: int
) -> Iterator[CopyPass]:
    """Yield copies whose chunks come ever nearer to `piece`, and hold at least `least` samples where they can.

    `room` gives the most samples in a block, from the chunks that it reads.
    """
    for _ in range(_MOST_PASSES):
        chunk = tuple(map(min, chunk, shape))
        copy = None
        wanted: Shape | None = piece
        while wanted and (copy is None or prod(copy.chunk) < least):
            copy = plan_copy(shape, chunk, wanted, room(chunk))
            wanted = _widened(wanted, chunk)
        if copy is None or copy.chunk == chunk:
            return
        yield copy
        chunk = copy.chunk


def _candidates(source: Source, piece: Shape, budget: int, block_bytes: int) -> Iterator[Staging]:
    """Yield the stagings with one pass, with two, and so on."""
    shape, itemsize = source.shape, source.dtype.itemsize
    per_sample = itemsize * WRITE_COPIES + source.stored_dtype.itemsize
    first_chunk = tuple(map(min, source.chunks, shape))

    def buffers(chunk: Shape) -> int:
        of_a_copy = 0 if chunk == first_chunk else as_copied(source, chunk).buffer_bytes(shape)
        return max(source.buffer_bytes(shape), of_a_copy)

    def room(chunk: Shape) -> int:
        return min((budget - buffers(chunk)) // per_sample, block_bytes // itemsize)

    least = min(
        ceil_div(_LEAST_FILE_BYTES, itemsize),
        prod(shape) // _FEW_FILES,
        room(first_chunk) // _FILES_OF_A_BLOCK,
        prod(piece),
    )
    staging = Staging()
    chunk = first_chunk
    for copy in _copy_passes(shape, first_chunk, piece, room, least):
        memory = max(staging.memory, buffers(chunk) + prod(copy.block) * per_sample)
        readings = staging.readings + prod(map(mean_chunk_reads, shape, chunk, copy.block, copy.block))
        staging = Staging((*staging.passes, copy), memory, readings)
        chunk = copy.chunk
        yield staging


def is_wanted(sizing: Sizing, layout: UnitLayout, share_left: float) -> bool:
    """Tell whether the units that are left would read the source so often that staging may pay."""
    return sizing.rereads(layout.unit) * share_left > max(STAGE_ABOVE, sizing.work.cost / _NEGLIGIBLE_READING)


def choose(sizing: Sizing, layout: UnitLayout, budget: int, share_left: float) -> Staging:
    """Return the staging that moves the fewest bytes, which may have no passes at all."""

    def final(staging: Staging) -> Sizing:
        return replace(sizing, source=as_copied(sizing.source, staging.passes[-1].chunk)) if staging.passes else sizing

    def traffic(staging: Staging) -> float:
        # Frames that overlap are read more than once from any copy.
        return staging.readings + len(staging.passes) + share_left * final(staging).rereads(layout.unit)

    piece, _ = sizing.work.piece(layout.unit)
    block_bytes = _BLOCK_BYTES
    best = Staging()
    while is_wanted(sizing, layout, share_left) and block_bytes and not best.passes:
        options = _candidates(sizing.source, piece, budget, block_bytes)
        fitting = (option for option in options if final(option).memory(layout.cell, layout.unit) <= budget)
        best = min([best, *fitting], key=traffic)
        block_bytes //= 2  # Smaller blocks make smaller chunks, which a unit can read with less memory.
    return best
