"""The convention that every method shares: where samples lie, chirps on them, and whole orders."""

import math

import numpy as np

from frft_dask.common.dtypes import Array, DType

PIECE = 1 << 16
"""Long tables are made so many samples at a time, since their temporaries take several times their size."""


def offsets(n: int) -> Array:
    """Each sample's distance from the centre, sample ``n // 2``."""
    return np.arange(n) - n // 2


def reduce_order(order: float) -> float:
    """The same order within [-2, 2]."""
    return math.remainder(order, 4.0)


def turns(fraction: Array | float) -> Array:
    """``exp(2 pi i fraction)``, in double precision."""
    if np.ndim(fraction) != 1 or np.size(fraction) <= PIECE:
        return np.exp(2j * np.pi * (fraction - np.rint(fraction)))
    whole = np.asarray(fraction)
    found = np.empty(len(whole), np.complex128)
    for start in range(0, len(whole), PIECE):
        found[start : start + PIECE] = turns(whole[start : start + PIECE])
    return found


def phasors(cycles: Array, dtype: DType) -> Array:
    """``exp(2 pi i cycles)``. Whole turns go first, so single precision loses nothing to them."""
    found = np.empty(cycles.shape, dtype)
    angle = (cycles - np.rint(cycles)).astype(found.real.dtype, copy=False)
    angle *= 2 * np.pi
    found.real, found.imag = np.cos(angle), np.sin(angle)
    return found


def chirp(rate: float, at: Array, n: int) -> Array:
    """``exp(i pi rate x^2)`` at ``x = at / sqrt(n)``."""
    return turns(np.square(at, dtype=np.float64) * (rate / (2 * n)))


def mirror(src: Array, dst: Array) -> None:
    """Order 2 along the last axis: a flip, and for an even length a roll by one."""
    if src.shape[-1] % 2:
        dst[...] = src[..., ::-1]
    else:
        dst[..., 0] = src[..., 0]
        dst[..., 1:] = src[..., :0:-1]
