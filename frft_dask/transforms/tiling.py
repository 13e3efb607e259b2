"""Takes a batch through a plan in tiles that fit the processor's cache."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np

from frft_dask import machine
from frft_dask.errors import InputError
from frft_dask.transforms.grid import Array
from frft_dask.transforms.workspace import Scratch, backend, release_large

TILE_BYTES = 256 << 10
# SciPy transforms several rows at once in SIMD registers, which pays even when they overflow the cache.
_SIMD_ROWS = 4
_SIMD_BYTES = 8 << 20

Tile = tuple[Any, ...]
T = TypeVar("T")


class Plan(Protocol):
    """One transform for one length, order and precision. It never changes, so threads share it."""

    @property
    def nbytes(self) -> int: ...

    def rows(self, fftw: bool) -> int:
        """How many signals to give `apply` at once."""

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        """Transform the last axis of `src` into `dst`, which may be the same array."""


def rows_for(row_bytes: int, fftw: bool) -> int:
    """The signals in a tile, where each needs `row_bytes` of scratch."""
    rows = max(1, TILE_BYTES // row_bytes)
    if rows < _SIMD_ROWS and (fftw or row_bytes * _SIMD_ROWS > _SIMD_BYTES):
        return rows
    return max(_SIMD_ROWS, 1 << (rows.bit_length() - 1))


def tiles(batch: Sequence[int], rows: int) -> Iterator[Tile]:
    """Indices that cut a batch into pieces of at most `rows` items, without reshaping it."""
    axis, inner = len(batch), 1
    while axis and inner * batch[axis - 1] <= rows:
        axis -= 1
        inner *= batch[axis]
    if axis == 0:
        yield (...,)
        return
    step = rows // inner
    for outer in np.ndindex(*batch[: axis - 1]):
        for start in range(0, batch[axis - 1], step):
            yield (*outer, slice(start, start + step))


def thread_count(workers: int | None) -> int:
    """The threads that `workers` asks for. As in SciPy, -1 means every core."""
    if workers is None:
        return 1
    try:
        count = operator.index(workers)
    except TypeError:
        count = 0
    if count < 0:
        count += machine.cores() + 1
    if count < 1:
        raise InputError(f"workers is {workers!r}. Give a whole number of threads, or -1 for every core.")
    return count


def share(work: Callable[[T], None], items: Sequence[T], threads: int) -> None:
    """Do `work` for each item, on up to `threads` threads. NaN in the data raises no warning."""

    def some(part: Sequence[T]) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            for item in part:
                work(item)

    threads = min(threads, len(items))
    if threads <= 1:
        some(items)
        return
    step = -(-len(items) // threads)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(some, [items[start : start + step] for start in range(0, len(items), step)]))


def apply_along(plan: Plan, src: Array, dst: Array, axis: int, threads: int = 1) -> None:
    """Transform `axis` of `src` into `dst`, which may be the same array."""
    if axis != src.ndim - 1:
        src, dst = np.moveaxis(src, axis, -1), np.moveaxis(dst, axis, -1)
    count = math.prod(src.shape[:-1])
    if count == 0:
        return
    # Planning with FFTW does not pay for less than a tile.
    fftw = src.size * dst.itemsize >= TILE_BYTES and backend() == "fftw"
    rows = plan.rows(fftw)
    if count <= rows and not fftw:
        with np.errstate(invalid="ignore", over="ignore"):
            plan.apply(src, dst, Scratch(count, False))
    else:
        scratch = Scratch(rows, fftw)
        pieces = list(tiles(src.shape[:-1], rows))
        share(lambda tile: plan.apply(src[tile], dst[tile], scratch), pieces, threads)
    if src.shape[-1] > TILE_BYTES:
        release_large()
