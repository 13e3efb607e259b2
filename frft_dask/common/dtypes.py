"""Name the types of arrays, and choose the precision in which each kind of data is processed."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frft_dask.common.errors import InputError

Array = NDArray[Any]

DType = np.dtype[Any]


@lru_cache(maxsize=64)
def complex_dtype(dtype: DType) -> DType:
    """Return the complex type in which data of this type is transformed. Refuse a type that is not numeric."""
    if dtype.kind not in "biufc":
        raise InputError(f"The data has the type {dtype}, which is not numeric. Give real or complex numbers.")
    single = dtype.itemsize <= {"b": 0, "i": 2, "u": 2, "f": 4, "c": 8}[dtype.kind]
    return np.dtype(np.complex64 if single else np.complex128)


def real_dtype(dtype: DType) -> DType:
    """Return the real type with the precision of `complex_dtype(dtype)`."""
    return np.dtype(np.float32 if complex_dtype(dtype) == np.complex64 else np.float64)


def float_dtype(dtype: DType) -> DType:
    """Return the working type for data of this type: complex for complex data, and real for the rest."""
    return complex_dtype(dtype) if dtype.kind == "c" else real_dtype(dtype)


def integer_range(dtype: DType) -> tuple[float, float]:
    """Return the lowest and the highest float that fit an integer type.

    The largest 64-bit integers round up, out of range, as floats, so their limit is the next float below.
    """
    limits = np.iinfo(dtype)
    return limits.min, limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)


def frozen(values: Array, dtype: DType | type) -> Array:
    """Return a contiguous, read-only copy, which is how plans hold their tables."""
    table = np.array(values, dtype=dtype, order="C")
    table.flags.writeable = False
    return table
