"""Transform whole NumPy arrays at many orders. `orders` has a row for each, and a column for each axis."""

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
from frft_dask.transforms.catalogue import Method, is_permutation
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import PEAK_PIECE_SAMPLES, orders_together, piece_rows
from frft_dask.transforms.methods import eigensweep
from frft_dask.transforms.ties import highest


def _runs(orders: Array, n: int) -> Iterator[tuple[slice, bool]]:
    """Yield each run of consecutive orders that one plan takes, and whether it takes FFTs.

    An order that takes none stands alone.
    """
    start = 0
    for moves, run in itertools.groupby(is_permutation(order, n) for order in orders):
        stop = start + len(list(run))
        step = 1 if moves else orders_together(n)
        for first in range(start, stop, step):
            yield slice(first, min(first + step, stop)), not moves
        start = stop


def _by_ffts(src: Array, orders: Array, method: Method, dst: Array, threads: int) -> None:
    """Transform the last axis of `src` at ``orders[j]`` into ``dst[j]``, by a method without an eigenbasis."""
    n = src.shape[-1]
    route = backend.Route.for_batch(n, src.size // n, dst.dtype)
    for run, by_fft in _runs(orders, n):
        if not by_fft:
            transform(src, orders[run].tolist(), [src.ndim - 1], method, threads, dst[run.start])
            continue
        plan = method.fft_plan(n, orders[run].tolist(), route)

        def work(piece: Tile, plan: Any = plan, run: slice = run) -> None:
            plan.apply_all(src[piece], dst[(run, *piece)])

        share(work, pieces(src, plan.rows, threads), threads)


def sweep(x: Array, orders: Array, axes: Sequence[int], method: Method, threads: int = 1) -> Array:
    """Return `x` at each of `orders`, stacked along a new first axis."""
    out = np.empty((len(orders), *x.shape), complex_dtype(x.dtype))
    if out.size:
        _sweep_into(out, x, orders, axes, method, threads)
    if np.iscomplexobj(orders):
        gain.check_result(x, out, axes)
    return out


def _sweep_into(out: Array, x: Array, orders: Array, axes: Sequence[int], method: Method, threads: int) -> None:
    last_orders, last_order_index = np.unique(orders[:, -1], return_inverse=True)
    key = method.basis_key(x.shape[axes[-1]])
    with backend.for_work(0 if key else out.size * len(axes)):
        if len(axes) == 2 and len(last_orders) < len(orders):
            # In a grid of orders, each pass along the last axis serves a whole column of the grid.
            for j, order in enumerate(last_orders):
                half = transform(x, [order.item()], axes[1:], method, threads)
                for row in np.flatnonzero(last_order_index == j):
                    transform(half, [orders[row, 0].item()], axes[:1], method, threads, out[row])
            return
        src, dst = np.moveaxis(x, axes[-1], -1), np.moveaxis(out, axes[-1] + 1, -1)
        if key:
            eigensweep.sweep(library.get(key, out.dtype), orders[:, -1], src, dst, threads)
        else:
            _by_ffts(src, orders[:, -1], method, dst, threads)
        if len(axes) == 2:
            for order, image in zip(orders[:, 0], out, strict=True):
                transform(image, [order.item()], axes[:1], method, threads, image)


def _stored_peaks(signals: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    """Return what `peaks` does for signals, by storing the transform at one order at a time."""
    by_order = [highest(np.abs(transform(signals, [order], [signals.ndim - 1], method))) for order in orders.tolist()]
    return np.array([peak for peak, _ in by_order]), np.array([place for _, place in by_order])


def _signal_peaks(x: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    """Return what `peaks` does for signals. The kernels find it without storing a transform, where they can."""
    n, real = x.shape[-1], real_dtype(x.dtype)
    peak, place = (np.empty((len(orders), *x.shape[:-1]), dtype) for dtype in (real, np.int64))
    route = backend.Route.for_batch(n, x.size // n, complex_dtype(x.dtype))
    for run, by_fft in _runs(orders, n):
        plan = method.fft_plan(n, orders[run].tolist(), route) if by_fft and route.backend == backend.KERNELS else None
        for piece in tiles(x.shape[:-1], piece_rows(n, PEAK_PIECE_SAMPLES)):
            stopping.check()
            index = (run, *piece)
            signals = x[piece]
            if plan is None:
                peak[index], place[index] = _stored_peaks(signals, orders[run], method)
                continue
            peak[index], place[index], unsure = plan.peaks(signals)
            if unsure.any():
                peak[index][:, unsure], place[index][:, unsure] = _stored_peaks(signals[unsure], orders[run], method)
    return peak, place


def _image_peaks(x: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    """Return what `peaks` does for images.

    The pass along the rows is stored, and the columns then give their peaks as signals do.
    """
    batch, (height, width) = x.shape[:-2], x.shape[-2:]
    peak, place = (np.empty((len(orders), *batch), dtype) for dtype in (real_dtype(x.dtype), np.int64))
    for piece in tiles(batch, max(1, PEAK_PIECE_SAMPLES // (height * width))):
        for order in np.unique(orders[:, 1]).tolist():
            rows = np.flatnonzero(orders[:, 1] == order)
            half = transform(x[piece], [order], [x[piece].ndim - 1], method)
            for group in np.array_split(rows, math.ceil(len(rows) / orders_together(max(height, width)))):
                column_peaks, y = _signal_peaks(half.swapaxes(-1, -2), orders[group, 0], method)
                largest, flat_indices = highest(column_peaks, y * width + np.arange(width))
                for row, magnitude, flat_index in zip(group, largest, flat_indices, strict=True):
                    peak[(row, *piece)], place[(row, *piece)] = magnitude, flat_index
    return peak, place


def peaks(x: Array, orders: Array, method: Method) -> tuple[Array, Array]:
    """Return for each order and item the largest magnitude, and its flat index. The transforms are not kept.

    The items' axes come last in `x`, and `method` is one without an eigenbasis.
    """
    with backend.for_work(x.size * orders.size):
        if orders.shape[1] == 2:
            return _image_peaks(x, orders, method)
        return _signal_peaks(x, orders[:, 0], method)
