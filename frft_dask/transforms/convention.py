"""Define the convention that every method shares: where samples lie, chirps on them, and whole orders."""

import math

import numpy as np

from frft_dask.common.dtypes import Array, DType

PIECE = 1 << 16
"""Long tables are made so many samples at a time, since their temporaries take several times their size."""


def offsets(n: int) -> Array:
    """Return each sample's signed distance from the centre, which is sample ``n // 2``."""
    return np.arange(n) - n // 2


def reduce_order(order: float) -> float:
    """Return the equivalent order within [-2, 2]."""
    return math.remainder(order, 4.0)


def turns(fraction: Array | float) -> Array:
    """Return ``exp(2 pi i fraction)``, in double precision."""
    if np.ndim(fraction) != 1 or np.size(fraction) <= PIECE:
        return np.exp(2j * np.pi * (fraction - np.rint(fraction)))
    fractions = np.asarray(fraction)
    result = np.empty(len(fractions), np.complex128)
    for start in range(0, len(fractions), PIECE):
        result[start : start + PIECE] = turns(fractions[start : start + PIECE])
    return result


def phasors(cycles: Array, dtype: DType) -> Array:
    """Return ``exp(2 pi i cycles)`` as `dtype`. Whole turns are dropped first, so single precision loses nothing."""
    result = np.empty(cycles.shape, dtype)
    angle = (cycles - np.rint(cycles)).astype(result.real.dtype, copy=False)
    angle *= 2 * np.pi
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def chirp(rate: float, at: Array, n: int) -> Array:
    """Return ``exp(i pi rate x^2)`` at ``x = at / sqrt(n)``."""
    return turns(np.square(at, dtype=np.float64) * (rate / (2 * n)))


def mirror(src: Array, dst: Array) -> None:
    """Write order 2 of `src` along the last axis into `dst`: a flip, and for an even length a roll by one."""
    if src.shape[-1] % 2:
        dst[...] = src[..., ::-1]
    else:
        dst[..., 0] = src[..., 0]
        dst[..., 1:] = src[..., :0:-1]
