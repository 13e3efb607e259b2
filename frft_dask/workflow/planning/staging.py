"""Plans a copy of the input, for when its chunks run across the units."""

from dataclasses import dataclass
from math import prod

from frft_dask.boxes import Shape, ceil_div, grow


@dataclass(frozen=True)
class Staging:
    """A copy of the input in chunks that suit the units. One task copies one `block`, of whole `chunk`s."""

    block: Shape
    chunk: Shape


def stage(shape: Shape, chunk: Shape, piece: Shape, samples: int) -> Staging | None:
    """For units that each read a `piece` of the input, with blocks of at most `samples`; None if none fits."""
    base, limit = [], []
    for size, stored, wanted in zip(shape, chunk, piece, strict=True):
        stored = min(stored, size)
        base.append(min(size, ceil_div(stored, wanted) * wanted) if wanted < stored else stored)
        limit.append(base[-1] if wanted < stored else size if wanted == size else wanted // stored * stored)
    if prod(base) > samples:
        return None
    block = grow(base, limit, samples)
    return Staging(block, tuple(map(min, block, piece)))
