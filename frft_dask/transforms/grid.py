"""The convention that every method shares: where samples lie, precision, and whole orders."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frft_dask.errors import InputError

Array = NDArray[Any]
DType = np.dtype[Any]


@lru_cache(maxsize=64)
def complex_dtype(dtype: DType) -> DType:
    """The precision in which data of this type is transformed."""
    if dtype.kind not in "biufc":
        raise InputError(f"The data has the type {dtype}, which is no number. Give real or complex numbers.")
    single = dtype.itemsize <= {"b": 0, "i": 2, "u": 2, "f": 4, "c": 8}[dtype.kind]
    return np.dtype(np.complex64 if single else np.complex128)


def real_dtype(dtype: DType) -> DType:
    return np.dtype(np.float32 if complex_dtype(dtype) == np.complex64 else np.float64)


def float_dtype(dtype: DType) -> DType:
    """The working type that keeps real data real."""
    return complex_dtype(dtype) if dtype.kind == "c" else real_dtype(dtype)


def offsets(n: int) -> Array:
    """Each sample's distance from the centre, sample ``n // 2``."""
    return np.arange(n) - n // 2


def reduce_order(order: float) -> float:
    """The same order within [-2, 2]."""
    return math.remainder(order, 4.0)


def turns(fraction: Array | float) -> Array:
    """``exp(2 pi i fraction)``, in double precision."""
    return np.exp(2j * np.pi * (fraction - np.rint(fraction)))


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


def frozen(values: Array, dtype: DType | type) -> Array:
    """A contiguous, read-only copy, as plans hold their tables."""
    table = np.array(values, dtype=dtype, order="C")
    table.flags.writeable = False
    return table
