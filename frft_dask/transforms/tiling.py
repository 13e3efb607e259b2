"""Takes a batch through a plan in tiles that fit the processor's cache."""

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np

from frft_dask import machine
from frft_dask.errors import InputError
from frft_dask.transforms.grid import Array, DType
from frft_dask.transforms.layout import Layout, Tuning
from frft_dask.transforms.workspace import FFTW_PARTS, Scratch, backend, release_large

# Smaller tiles lose more to the overhead of each call than they gain from a nearer cache.
TILE_BYTES = 1 << 20
# SciPy transforms several rows at once in SIMD registers, which pays even when they overflow the cache.
_SIMD_ROWS = 4
_SIMD_BYTES = 1 << 20
# Below its buffer's size, NumPy copies the rows of a product into it, which here only costs time.
_UFUNC_BUFFER = 256
LONGEST_MATRIX = 1024

Tile = tuple[Any, ...]
T = TypeVar("T")


class Plan(Protocol):
    """One transform for one length, order and precision. It never changes, so threads share it."""

    @property
    def nbytes(self) -> int: ...

    def rows(self) -> int:
        """How many signals to give `apply` at once."""

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        """Transform the last axis of `src` into `dst`, which may be the same array."""


def rows_for(layout: Layout, dtype: DType) -> int:
    """The signals in a tile: a power of two."""
    rows = 1 << (max(1, TILE_BYTES // (layout.lines * layout.columns * dtype.itemsize)).bit_length() - 1)
    return max(rows, _SIMD_ROWS) if layout.lines == 1 and layout.size * dtype.itemsize <= 4 * _SIMD_BYTES else rows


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
            np.setbufsize(_UFUNC_BUFFER)  # The context puts it back.
            for item in part:
                work(item)

    threads = min(threads, len(items))
    if threads <= 1:
        some(items)
        return
    step = -(-len(items) // threads)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(some, [items[start : start + step] for start in range(0, len(items), step)]))


def tune(size: int, n: int, dtype: DType) -> Tuning:
    """For a batch of `size` samples in all, in signals of `n`."""
    # Planning with FFTW does not pay for less than one part of a tile.
    fftw = size * dtype.itemsize >= TILE_BYTES // FFTW_PARTS and backend() == "fftw"
    # SciPy is faster across a few whole signals than across the lines of one.
    split = fftw or size < _SIMD_ROWS * n or n * dtype.itemsize > _SIMD_BYTES
    return Tuning(dtype, fftw, split, n <= LONGEST_MATRIX and size >= n * n)


def apply_along(plan: Plan, tuning: Tuning, src: Array, dst: Array, axis: int, threads: int = 1) -> None:
    """Transform `axis` of `src` into `dst`, which may be the same array."""
    if axis != src.ndim - 1:
        src, dst = np.moveaxis(src, axis, -1), np.moveaxis(dst, axis, -1)
    count, rows = src.size // src.shape[-1], plan.rows()
    if count == 1 and not tuning.fftw:
        with np.errstate(invalid="ignore", over="ignore"):
            plan.apply(src, dst, Scratch(1, False))
    elif count:
        scratch = Scratch(rows if tuning.fftw else min(rows, count), tuning.fftw)
        share(lambda tile: plan.apply(src[tile], dst[tile], scratch), list(tiles(src.shape[:-1], rows)), threads)
    if src.shape[-1] > TILE_BYTES // 4:
        release_large()
