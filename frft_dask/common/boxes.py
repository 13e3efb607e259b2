"""Do arithmetic on boxes, which are tuples with a slice for each axis, and on regular grids of them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import gcd, prod
from typing import Any

from frft_dask.common.errors import InputError

Shape = tuple[int, ...]
Box = tuple[slice, ...]
Tile = tuple[Any, ...]  # An index that picks some items of a batch.


def ceil_div(a: int, b: int) -> int:
    """Return `a / b`, rounded up to a whole number."""
    return -(-a // b)


@dataclass(frozen=True)
class Grid:
    """A grid cuts `shape` into boxes of the shape `step`, numbered with the last axis fastest."""

    shape: Shape
    step: Shape

    def __len__(self) -> int:
        return prod(self.counts)

    def box(self, number: int) -> Box:
        """Return the box with that number. The last box along an axis may be short."""
        slices = []
        for size, step in zip(reversed(self.shape), reversed(self.step), strict=True):
            number, index = divmod(number, ceil_div(size, step))
            slices.append(slice(index * step, min(size, (index + 1) * step)))
        return tuple(reversed(slices))

    def within(self, box: Box) -> Box:
        """Return the range of grid indices, along each axis, of the boxes that meet `box`."""
        return tuple(slice(p.start // step, ceil_div(p.stop, step)) for p, step in zip(box, self.step, strict=True))

    @property
    def counts(self) -> Shape:
        """Return the number of boxes along each axis."""
        return tuple(map(ceil_div, self.shape, self.step))


def checked_range(start: int | None, stop: int | None, n: int) -> slice:
    """Return a user's range as Python reads a slice, but refuse one that is empty or reaches beyond `n`."""
    kept = range(n)[start:stop]
    if not kept or max(abs(start or 0), abs(stop or 0)) > n:
        raise InputError(f"The range [{start}, {stop}] is empty or lies outside the {n} samples.")
    return slice(kept.start, kept.stop)


def relative_to(box: Sequence[slice], outer: Sequence[slice]) -> Box:
    """Return `box` in coordinates that start at the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def whole_of(shape: Sequence[int]) -> Box:
    """Return the box that covers an array of this shape."""
    return tuple(slice(0, size) for size in shape)


def sizes_of(box: Sequence[slice]) -> Shape:
    """Return the shape of a box."""
    return tuple(part.stop - part.start for part in box)


def overlap(one: Sequence[slice], other: Sequence[slice]) -> Box:
    """Return the intersection of two boxes. Along an axis where they do not meet, its size is 0 or less."""
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def hull(boxes: Iterable[Box]) -> Box:
    """Return the smallest box that holds all of `boxes`."""
    return tuple(slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in zip(*boxes, strict=True))


def split(box: Box, step: Sequence[int]) -> Iterator[Box]:
    """Return an iterator over the pieces of `box`, of the shape `step` or less, with the last axis fastest."""
    cuts = (
        [slice(start, min(start + size, part.stop)) for start in range(part.start, part.stop, size)]
        for part, size in zip(box, step, strict=True)
    )
    return itertools.product(*cuts)


def grow(base: Sequence[int], limit: Sequence[int], items: int) -> Shape:
    """Return the largest shape of whole `base` boxes that lies within `limit` and has at most `items` entries.

    The last axis grows first. The result is at least `base`, cut to `limit`.
    """
    box = list(map(min, base, limit))
    for axis in reversed(range(len(box))):
        room = items // (prod(box) // box[axis])
        box[axis] = limit[axis] if room >= limit[axis] else max(1, room // box[axis]) * box[axis]
    return tuple(box)


def divide(box: Sequence[int], whole: Sequence[int], grain: Sequence[int], items: int, slack: int = 4) -> Shape:
    """Return a shape of about `items` entries that tiles the shape `box` and is a multiple of `grain`.

    Where `box` spans the `whole` axis, the last tile may be short. Elsewhere the sizes must divide, and
    rather than fall far below `items` for want of a divisor, the result may lie above.
    """
    part = list(box)
    for axis in range(len(part)):
        if prod(part) <= items:
            break
        wanted = max(1, items // (prod(part) // part[axis]) // grain[axis])
        if box[axis] == whole[axis]:
            grains = ceil_div(box[axis], grain[axis])
            pieces = ceil_div(grains, wanted)
            part[axis] = min(box[axis], ceil_div(grains, pieces) * grain[axis])
            continue
        count = box[axis] // grain[axis]
        below = next(size for size in range(min(wanted, count), 0, -1) if count % size == 0)
        if below * slack < wanted:
            part[axis] = next(size for size in range(wanted, count + 1) if count % size == 0) * grain[axis]
            break
        part[axis] = below * grain[axis]
    return tuple(part)


def mean_chunk_reads(size: int, chunk: int, step: int, length: int) -> float:
    """Return how often, on average, a chunk is read by pieces of `length` that start every `step` along an axis."""
    chunks, pieces = ceil_div(size, chunk), ceil_div(size, step)
    if pieces == 1:
        return 1.0
    if pieces <= 64:
        touched = sum((min(start + length, size) - 1) // chunk - start // chunk + 1 for start in range(0, size, step))
        return touched / chunks
    # Pieces start at every multiple of the common divisor within a chunk equally often.
    common = gcd(chunk, step)
    return size / step * min(chunks, 1 + (ceil_div(length, common) - 1) * common / chunk) / chunks


def tiles(batch: Sequence[int], rows: int) -> Iterator[Tile]:
    """Yield indices that cut a batch into pieces of at most `rows` items, without reshaping it."""
    axis, inner = len(batch), 1
    while axis and inner * batch[axis - 1] <= rows:
        axis -= 1
        inner *= batch[axis]
    if axis == 0:
        yield (...,)
        return
    step = rows // inner
    for outer in itertools.product(*map(range, batch[: axis - 1])):
        for start in range(0, batch[axis - 1], step):
            yield (*outer, slice(start, start + step))
