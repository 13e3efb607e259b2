"""Takes a batch through a plan in tiles that fit the processor's cache."""

from typing import Protocol

import numpy as np

from frft_dask.boxes import tiles
from frft_dask.dtypes import Array, DType
from frft_dask.threads import share
from frft_dask.transforms.fft.layout import TileLayout, Tuning
from frft_dask.transforms.fft.workspace import FFTW_PARTS, Scratch, backend, release_large

# Smaller tiles lose more to the overhead of each call than they gain from a nearer cache.
TILE_BYTES = 1 << 20
# SciPy transforms several rows at once in SIMD registers, which pays even when they overflow the cache.
_SIMD_ROWS = 4
_SIMD_BYTES = 1 << 20
LONGEST_MATRIX = 1024


class TransformPlan(Protocol):
    """One transform for one length, order and precision. It never changes, so threads share it."""

    @property
    def nbytes(self) -> int: ...

    def rows(self) -> int:
        """How many signals to give `apply` at once."""

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        """Transform the last axis of `src` into `dst`, which may be the same array."""


def rows_for(layout: TileLayout, dtype: DType) -> int:
    """The signals in a tile: a power of two."""
    rows = 1 << (max(1, TILE_BYTES // (layout.lines * layout.columns * dtype.itemsize)).bit_length() - 1)
    return max(rows, _SIMD_ROWS) if layout.lines == 1 and layout.size * dtype.itemsize <= 4 * _SIMD_BYTES else rows


def tune(size: int, n: int, dtype: DType) -> Tuning:
    """For a batch of `size` samples in all, in signals of `n`."""
    # Planning with FFTW does not pay for less than one part of a tile.
    fftw = size * dtype.itemsize >= TILE_BYTES // FFTW_PARTS and backend() == "fftw"
    # SciPy is faster across a few whole signals than across the lines of one.
    split = fftw or size < _SIMD_ROWS * n or n * dtype.itemsize > _SIMD_BYTES
    return Tuning(dtype, fftw, split, n <= LONGEST_MATRIX and size >= n * n)


def apply_along(plan: TransformPlan, tuning: Tuning, src: Array, dst: Array, axis: int, threads: int = 1) -> None:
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
