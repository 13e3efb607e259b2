"""Multiply each signal by a chirp of its own, which is made as it is used and needs no table."""

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.lanes import OPTIONS
from frft_dask.kernels.memory import chirp_run, count_lanes, lane_of, pointer_to, read_run, tile_at, write_run
from frft_dask.kernels.processor import lane_count


def _times_chirps(rows: Array, terms: Array, times: Array) -> None:
    tile = tile_at(rows, 0)  # It only tells the precision.
    n = rows.shape[1]
    lanes = count_lanes(tile)
    numbers = pointer_to(rows.ctypes.data, tile)
    whole = n - n % lanes
    for row in range(len(rows)):
        a, b, c = terms[row, 0], terms[row, 1], terms[row, 2]
        for k in range(0, whole, lanes):
            write_run(numbers, row * n + k, read_run(numbers, row * n + k) * chirp_run(tile, times, k, a, b, c))
        last = chirp_run(tile, times, whole, a, b, c)
        for k in range(whole, n):
            rows[row, k] *= lane_of(last, k - whole)


def multiply(rows: Array, terms: Array, times: Array) -> None:
    """Multiply contiguous complex `rows` by ``exp(2 pi i (a t^2 + b t + c))``. `terms` has a, b and c for each."""
    assert rows.flags.c_contiguous and terms.shape == (len(rows), 3) and times.shape == rows.shape[1:]
    arguments = (rows, terms, np.concatenate([times, np.zeros(lane_count(rows.dtype))]))
    compiled(_times_chirps, rows.dtype.name, lambda: arguments, OPTIONS)(*arguments)
