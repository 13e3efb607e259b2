"""Hand NumPy's arrays to the kernels of `kernels/sweeping.py`, and take their results. These functions load Numba."""

from typing import Any

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array, DType, complex_dtype

SINGLE = np.dtype(np.complex64)


def empty_tiles(count: int, slots: int, dtype: DType = SINGLE) -> Array:
    """Return aligned zeros of the shape ``(count, slots, 2, lanes)``: the real parts of a slot, then the imaginary."""
    from frft_dask.kernels.processor import aligned_workspace

    memory = aligned_workspace(count * slots, dtype)
    memory[...] = 0
    return memory.view(memory.real.dtype).reshape(count, slots, 2, -1)


def as_slots(tiles: Array) -> Array:
    """Return the same memory as the kernels take it, with a complex row for each tile."""
    return tiles.reshape(len(tiles), -1).view(complex_dtype(tiles.dtype))


def lane_count(dtype: DType = SINGLE) -> int:
    """Return the number of signals that lie abreast in that precision."""
    from frft_dask.kernels import processor

    return processor.lane_count(dtype)


def in_groups(count: int, dtype: DType = SINGLE) -> Array:
    """Return the numbers below `count` with a row for each group of lanes. Lanes that are left over repeat the last."""
    lanes = lane_count(dtype)
    return np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)


def as_tiles(lines: Array) -> Array:
    """Lay the rows of a matrix abreast, in single precision. Lanes that are left over hold zeros."""
    lanes = lane_count()
    tiles = empty_tiles(-(-len(lines) // lanes), lines.shape[1])
    by_lane = np.moveaxis(tiles, -1, 1)
    whole = len(lines) // lanes
    parts = (lines.real, lines.imag) if lines.dtype.kind == "c" else (lines,)
    for part, values in enumerate(parts):
        by_lane[:whole, ..., part] = values[: whole * lanes].reshape(whole, lanes, lines.shape[1])
        by_lane[whole:, : len(lines) % lanes, :, part] = values[whole * lanes :]
    return tiles


def schedule(n: int, dtype: DType = SINGLE) -> Any:
    """Return the tables of an FFT of signals that lie abreast."""
    from frft_dask.kernels.schedule import schedule

    return schedule(n, dtype, False)


def run(name: str, dtype: DType, *arguments: Any) -> None:
    """Run the kernel of that name."""
    from frft_dask.kernels import compiling, lanes, sweeping

    stopping.check()
    compiling.compiled(getattr(sweeping, name), dtype.name, lambda: arguments, lanes.OPTIONS)(*arguments)
