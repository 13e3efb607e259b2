"""Whole NumPy arrays through a method at many orders. `orders` has a row for each, and a column for each axis."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, complex_dtype, real_dtype
from frft_dask.common.threads import share
from frft_dask.transforms import gain
from frft_dask.transforms.apply import pieces, transform
from frft_dask.transforms.bases import library
from frft_dask.transforms.catalogue import Method, only_moves
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import PEAK_PIECE_SAMPLES, orders_together, piece_rows
from frft_dask.transforms.methods import eigensweep
from frft_dask.transforms.ties import highest


def _runs(orders: Array, n: int) -> Iterator[tuple[slice, bool]]:
    """Consecutive orders that one plan takes, and whether they take FFTs. Each of the others stands alone."""
    start = 0
    for moves, run in itertools.groupby(only_moves(order, n) for order in orders):
        stop, step = start + len(list(run)), 1 if moves else orders_together(n)
        yield from ((slice(first, min(first + step, stop)), not moves) for first in range(start, stop, step))
        start = stop


def _by_ffts(src: Array, orders: Array, method: Method, dst: Array, threads: int) -> None:
    n = src.shape[-1]
    route = backend.Route.of(n, src.size // n, dst.dtype)
    for run, by_fft in _runs(orders, n):
        if not by_fft:
            transform(src, orders[run].tolist(), [src.ndim - 1], method, threads, dst[run.start])
            continue
        plan = method.fft_plan(n, orders[run].tolist(), route)

        def work(piece: Tile, plan: Any = plan, run: slice = run) -> None:
            plan.apply_all(src[piece], dst[(run, *piece)])

        share(work, pieces(src, plan.rows, threads), threads)


def sweep(x: Array, orders: Array, axes: Sequence[int], method: Method, threads: int = 1) -> Array:
    """`x` at each of `orders`, stacked along a new first axis."""
    out = np.empty((len(orders), *x.shape), complex_dtype(x.dtype))
    if out.size:
        _sweep_into(out, x, orders, axes, method, threads)
    if np.iscomplexobj(orders):
        gain.check_result(x, out, axes)
    return out


def _sweep_into(out: Array, x: Array, orders: Array, axes: Sequence[int], method: Method, threads: int) -> None:
    last, same = np.unique(orders[:, -1], return_inverse=True)
    key = method.basis_key(x.shape[axes[-1]])
    with backend.for_work(0 if key else out.size * len(axes)):
        if len(axes) == 2 and len(last) < len(orders):
            # In a grid of orders, each pass along the last axis serves a whole column of the grid.
            for j, order in enumerate(last):
                half = transform(x, [order.item()], axes[1:], method, threads)
                for row in np.flatnonzero(same == j):
                    transform(half, [orders[row, 0].item()], axes[:1], method, threads, out[row])
            return
        src, dst = np.moveaxis(x, axes[-1], -1), np.moveaxis(out, axes[-1] + 1, -1)
        if key:
            eigensweep.sweep(library.get(key, out.dtype), orders[:, -1], src, dst, threads)
        else:
            _by_ffts(src, orders[:, -1], method, dst, threads)
        if len(axes) == 2:
            for order, each in zip(orders[:, 0], out, strict=True):
                transform(each, [order.item()], axes[:1], method, threads, each)


def _stored_peaks(signals: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    found = [highest(np.abs(transform(signals, [order], [signals.ndim - 1], method))) for order in orders.tolist()]
    return np.array([peak for peak, _ in found]), np.array([place for _, place in found])


def _signal_peaks(x: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    n, real = x.shape[-1], real_dtype(x.dtype)
    peak, place = (np.empty((len(orders), *x.shape[:-1]), dtype) for dtype in (real, np.int64))
    route = backend.Route.of(n, x.size // n, complex_dtype(x.dtype))
    for run, by_fft in _runs(orders, n):
        plan = method.fft_plan(n, orders[run].tolist(), route) if by_fft and route.backend == backend.KERNELS else None
        for piece in tiles(x.shape[:-1], piece_rows(n, PEAK_PIECE_SAMPLES)):
            stopping.check()
            at, signals = (run, *piece), x[piece]
            if plan is None:
                peak[at], place[at] = _stored_peaks(signals, orders[run], method)
                continue
            peak[at], place[at], unsure = plan.peaks(signals)
            if unsure.any():
                peak[at][:, unsure], place[at][:, unsure] = _stored_peaks(signals[unsure], orders[run], method)
    return peak, place


def _image_peaks(x: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    """The pass along the rows is stored. The columns then give their peaks as signals do."""
    batch, (height, width) = x.shape[:-2], x.shape[-2:]
    peak, place = (np.empty((len(orders), *batch), dtype) for dtype in (real_dtype(x.dtype), np.int64))
    for piece in tiles(batch, max(1, PEAK_PIECE_SAMPLES // (height * width))):
        for order in np.unique(orders[:, 1]).tolist():
            rows = np.flatnonzero(orders[:, 1] == order)
            half = transform(x[piece], [order], [x[piece].ndim - 1], method)
            for some in np.array_split(rows, math.ceil(len(rows) / orders_together(max(height, width)))):
                columns, y = _signal_peaks(half.swapaxes(-1, -2), orders[some, 0], method)
                for row, best, first in zip(some, *highest(columns, y * width + np.arange(width)), strict=True):
                    peak[(row, *piece)], place[(row, *piece)] = best, first
    return peak, place


def peaks(x: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    """For each order and item, the largest magnitude and its flat index. The transforms are not kept.

    The items' axes come last in `x`, and `method` is one without an eigenbasis.
    """
    with backend.for_work(x.size * orders.size):
        return _image_peaks(x, orders, method) if orders.shape[1] == 2 else _signal_peaks(x, orders[:, 0], method)
