"""Multiply each signal of a batch by a chirp of its own."""

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import phasors
from frft_dask.transforms.fft import backend


def times_chirps(
    rows: Array, times: Array, rates: Array | float, frequencies: Array | float = 0.0, cycles: Array | float = 0.0
) -> Array:
    """Multiply complex `rows` in place by ``exp(2 pi i (rate t^2 / 2 + frequency t + cycles))``, and return them.

    The rows are contiguous, and each has its own rate, frequency and cycles, or all share one.
    """
    terms = np.empty((len(rows), 3))
    terms[:, 0], terms[:, 1], terms[:, 2] = np.divide(rates, 2), frequencies, cycles
    if backend.uses_kernels(rows.size):
        from frft_dask.kernels import chirping

        chirping.multiply(rows, terms, times)
    else:
        rows *= phasors((terms[:, :1] * times + terms[:, 1:2]) * times + terms[:, 2:], rows.dtype)
    return rows
