"""Whole NumPy arrays through a method, along one axis or two. The arguments are already checked."""

import math
from collections.abc import Sequence

import numpy as np

from frft_dask.boxes import Tile, tiles
from frft_dask.dtypes import Array, complex_dtype
from frft_dask.threads import share
from frft_dask.transforms.bases import library
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.fft.tiling import apply_along, tune
from frft_dask.transforms.methods import eigensweep

# Images take both passes a few at a time, so that the second pass finds them in the cache.
_IMAGE_BYTES = 2 << 20


def transform(
    x: Array,
    orders: Sequence[float | Array],
    axes: Sequence[int],
    method: Method,
    threads: int = 1,
    out: Array | None = None,
) -> Array:
    """`x` transformed at ``orders[i]`` along ``axes[i]``. `out` may be `x` itself."""
    dtype = complex_dtype(x.dtype)
    out = np.empty(x.shape, dtype) if out is None else out
    if len(axes) == 1:
        tuning = tune(x.size, n := x.shape[axes[0]], dtype)
        apply_along(method.plan(n, orders[0], tuning), tuning, x, out, axes[0], threads)
        return out
    tunings = [tune(x.size, x.shape[axis], dtype) for axis in axes]
    first, second = (method.plan(x.shape[axes[j]], orders[j], tunings[j]) for j in (0, 1))
    src, dst = (np.moveaxis(each, axes, (-2, -1)) for each in (x, out))
    groups = list(tiles(src.shape[:-2], max(1, _IMAGE_BYTES // (math.prod(src.shape[-2:]) * dtype.itemsize))))
    inner = threads if len(groups) < threads else 1

    def work(tile: Tile) -> None:
        images = dst[tile]
        apply_along(second, tunings[1], src[tile], images, images.ndim - 1, inner)
        apply_along(first, tunings[0], images, images, images.ndim - 2, inner)

    share(work, groups, threads // inner)
    return out


def sweep(x: Array, orders: Array, axes: Sequence[int], method: Method, threads: int = 1) -> Array:
    """`x` at each row of `orders`, which has a column for each axis, stacked along a new first axis."""
    out = np.empty((len(orders), *x.shape), complex_dtype(x.dtype))
    if out.size == 0:
        return out
    last, same = np.unique(orders[:, -1], return_inverse=True)
    if len(axes) == 2 and len(last) < len(orders):
        # In a grid of orders, each pass along the last axis serves a whole column of the grid.
        for j, order in enumerate(last):
            half = transform(x, [float(order)], axes[1:], method, threads)
            for row in np.flatnonzero(same == j):
                transform(half, [float(orders[row, 0])], axes[:1], method, threads, out[row])
        return out
    if key := method.basis_key(x.shape[axes[-1]]):
        src, dst = np.moveaxis(x, axes[-1], -1), np.moveaxis(out, axes[-1] + 1, -1)
        eigensweep.sweep(library.get(key, out.dtype), orders[:, -1], src, dst, threads)
        if len(axes) == 2:
            for order, each in zip(orders[:, 0], out, strict=True):
                transform(each, [float(order)], axes[:1], method, threads, each)
        return out
    for j, row in enumerate(orders):
        transform(x, row.tolist(), axes, method, threads, out[j])
    return out
