"""Keep complex orders within the range of floating-point numbers.

An imaginary part b multiplies the eigenvector of index k by ``exp(k b pi/2)``, which passes any float for a modest b.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError
from frft_dask.transforms.bases import library
from frft_dask.transforms.catalogue import Method


def _log_gain(method: Method, n: int, orders: Any) -> float:
    """Return the logarithm of the largest eigenvalue's magnitude."""
    key = method.basis_key(n)
    if key is None or not np.any(np.imag(orders) > 0):
        return 0.0
    if method.kind == "multi":
        indices = np.sort(np.concatenate(library.get(key).indices))
        return float(np.max(indices * np.imag(orders))) * math.pi / 2
    if method.kind != "fourier":
        highest_index = 2 * n - 2
    elif method.name == "krawtchouk":
        highest_index = n - 1
    else:
        highest_index = n - n % 2  # The DFT of an even length has no index n - 1, but one n.
    return highest_index * float(np.nanmax(np.imag(orders))) * math.pi / 2


def _advice(dtype: DType) -> str:
    return "Give a smaller imaginary part" + (", or data in double precision." if dtype == np.complex64 else ".")


def check_orders(method: Method, lengths: Sequence[int], orders: Sequence[Any], dtype: DType) -> None:
    """Refuse orders, one for each of `lengths`, whose eigenvalues overflow `dtype`."""
    log_gain = sum(_log_gain(method, n, order) for n, order in zip(lengths, orders, strict=True))
    largest = np.finfo(dtype).max
    if log_gain >= math.log(largest):
        raise InputError(
            f"The order would overflow: its imaginary part multiplies the highest eigenvector by "
            f"1e{log_gain / math.log(10):.0f}, and {dtype} ends at {largest:.0e}. {_advice(dtype)}"
        )


def check_result(x: Array, result: Array, axes: Sequence[int]) -> None:
    """Refuse the result of a complex order where a finite item has overflowed. A sweep's result has one more axis."""
    from_the_end = tuple(axis - x.ndim for axis in axes)
    if (np.isfinite(x).all(from_the_end) & ~np.isfinite(result).all(from_the_end)).any():
        raise InputError(f"The order makes this data overflow {result.dtype}. {_advice(result.dtype)}")
