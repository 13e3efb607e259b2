"""Take the steps of `shear.rotated` for signals that share their whole quarter turns, and each have their own angle."""

from functools import lru_cache
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array, DType, frozen
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.convention import offsets, turns
from frft_dask.transforms.fft.backend import KERNELS, Route
from frft_dask.transforms.fft.footprint import piece_rows
from frft_dask.transforms.fft.formula import Lengths
from frft_dask.transforms.per_signal_chirps import times_chirps

# So many samples stay in the second cache through all their FFTs.
PIECE_SAMPLES = 1 << 16


def _step_by_step(rows: Array, quarters: int, angles: Array) -> Array:
    """Transform `rows` in place. This takes any length, on the kernels or on SciPy."""
    n = rows.shape[1]
    times = offsets(n)
    outer = -np.tan(angles / 2) / n
    forward, back = (Method("shear").plan(n, sign, len(rows), rows.dtype) for sign in (1.0, -1.0))
    if quarters == 1:
        forward.apply(rows, rows)
    forward.apply(times_chirps(rows, times, outer), rows)
    # A second forward DFT gives the mirror image, which is order 2.
    second = forward if abs(quarters) == 2 else back
    second.apply(times_chirps(rows, times, -np.sin(angles) / n), rows)
    times_chirps(rows, times, outer, cycles=angles / (4 * np.pi))
    if quarters == -1:
        back.apply(rows, rows)
    return rows


@lru_cache(maxsize=10)
def _quarter_turn_tables(n: int, quarters: int, dtype: DType) -> Any:
    """Return the kernel's tables for signals of length `n` that take so many whole quarter turns."""
    from frft_dask.kernels.schedule import schedule
    from frft_dask.kernels.shearing import QuarterTurnTables

    natural, ones = np.arange(n), np.ones(n)
    # A centred DFT is a plain one between these two phase ramps.
    before, after = (turns(quarters * (at * (n // 2) % n) / n) for at in (natural, offsets(n)))
    factors = {1: (before, after / n**0.5, ones, ones / n), -1: (ones, ones, before, after / n**1.5)}
    if quarters == 0:
        written = natural
    elif abs(quarters) == 2:
        written = (n // 2 * 2 - natural) % n
    else:
        written = schedule(n, dtype, False).places
    table = frozen(np.concatenate(factors.get(quarters, (ones, ones, ones, ones / n))), dtype)
    return QuarterTurnTables(quarters, table, frozen(written, np.intp), frozen(natural, np.intp))


def _abreast(rows: Array, chosen: Array, quarters: int, angles: Array, out: Array) -> None:
    """Transform the `chosen` rows into `out` in one compiled call, with a signal in each lane."""
    from frft_dask.kernels import compiling, lanes, processor, schedule, shearing

    n = rows.shape[1]
    lane_count = processor.lane_count(out.dtype)
    # Lanes that are left over repeat the last signal, and write the same values to the same places.
    groups = np.minimum(np.arange(-(-len(chosen) // lane_count) * lane_count), len(chosen) - 1).reshape(-1, lane_count)
    cycles = np.stack([-np.tan(angles / 2) / (2 * n), -np.sin(angles) / (2 * n), angles / (4 * np.pi)])
    arguments = (
        rows.ctypes.data,
        out.ctypes.data,
        chosen[groups] * n,
        cycles[:, groups].swapaxes(0, 1).ravel(),
        _quarter_turn_tables(n, quarters, out.dtype),
        schedule.schedule(n, out.dtype, False),
        processor.aligned_workspace(2 * n + 2, out.dtype),
    )
    compiling.compiled(shearing.shear, out.dtype.name, lambda: arguments, lanes.OPTIONS)(*arguments)


def transform(rows: Array, chosen: Array, quarters: int, angles: Array, out: Array) -> None:
    """Transform the `chosen` rows of a matrix into those of `out`, which is contiguous and may be the same array."""
    n = rows.shape[1]
    lie_abreast = Route.for_batch(n, len(chosen), out.dtype) == (KERNELS, out.dtype, Lengths())
    if lie_abreast and Lengths().has(n):
        if not (rows.dtype == out.dtype and rows.flags.c_contiguous and rows.flags.aligned):
            out[chosen] = rows[chosen]
            rows = out
        _abreast(rows, chosen, quarters, angles, out)
        return
    size = piece_rows(n, PIECE_SAMPLES)
    for start in range(0, len(chosen), size):
        piece = chosen[start : start + size]
        out[piece] = _step_by_step(rows[piece].astype(out.dtype, copy=False), quarters, angles[start : start + size])
