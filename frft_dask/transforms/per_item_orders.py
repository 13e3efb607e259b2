"""Transform each item of a NumPy array at an order of its own. An item whose order is NaN comes out as NaN."""

from collections.abc import Iterator, Sequence

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.threads import share
from frft_dask.transforms import apply, gain
from frft_dask.transforms.bases import library
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import piece_rows
from frft_dask.transforms.methods import eigen, per_signal_shear

# A thread sorts the signals of so many samples by their quarter turns.
SORTED_SAMPLES = 1 << 20
# An image of so many pixels repays the making of its own tables, with which its columns need not be copied.
_PIXELS_FOR_TABLES = 1 << 16


def with_equal_orders(orders: Array) -> Iterator[tuple[complex, Array]]:
    """Yield each distinct order that is not NaN, and the places in the flat array `orders` that have it."""
    known = np.flatnonzero(~np.isnan(orders))
    ranking = known[np.argsort(orders[known], kind="stable")]
    values, starts = np.unique(orders[ranking], return_index=True)
    for order, places in zip(values.tolist(), np.split(ranking, starts[1:]), strict=False):
        stopping.check()
        yield order, places


def _transform_rows(rows: Array, orders: Array, method: Method, out: Array) -> None:
    """Transform a matrix of signals into `out`, which may be the same array."""
    n = rows.shape[1]
    key = method.basis_key(n)
    # Whole orders are computed exactly, by the plans that they share.
    is_fractional = np.isfinite(orders) & (orders != np.rint(orders.real)) & (n > 1)
    if method.name == "shear":
        reduced = orders - 4 * np.rint(orders / 4)
        quarters = np.copysign(np.ceil(np.abs(reduced) - 0.5), reduced)
        for turn in np.unique(quarters[is_fractional]).astype(int).tolist():
            chosen = np.flatnonzero(is_fractional & (quarters == turn))
            per_signal_shear.transform(rows, chosen, turn, (reduced[chosen] - turn) * np.pi / 2, out)
        remaining_orders = np.where(is_fractional, np.nan, orders)
    elif key and method.kind == "fourier" and is_fractional.any():
        basis = library.get(key, out.dtype)
        fractional_rows = rows[is_fractional].astype(out.dtype, copy=False)
        eigen.EigenPlan(basis, eigen.phases_for_each(basis, orders[is_fractional], out.dtype)).apply(
            fractional_rows, fractional_rows
        )
        out[is_fractional] = fractional_rows
        remaining_orders = np.where(is_fractional, np.nan, orders)
    else:
        remaining_orders = orders
    for order, places in with_equal_orders(remaining_orders):
        out[places] = apply.transform(rows[places], [order], [1], method)
    out[np.isnan(orders)] = complex(np.nan, np.nan)


def _along(x: Array, orders: Array, axis: int, method: Method, threads: int, out: Array) -> None:
    """Transform `x` along one `axis` into `out`, each signal at its own order."""
    src, dst, signal_orders = (np.moveaxis(array, axis, -1) for array in (x, out, np.broadcast_to(orders, x.shape)))
    n = src.shape[-1]

    def work(piece: Tile) -> None:
        target = dst[piece]
        result = target if target.flags.c_contiguous else np.empty(target.shape, out.dtype)
        _transform_rows(src[piece].reshape(-1, n), signal_orders[piece][..., 0].ravel(), method, result.reshape(-1, n))
        if result is not target:
            target[...] = result

    share(work, apply.pieces(src, piece_rows(n, SORTED_SAMPLES), threads), threads)


def _item_by_item(
    x: Array, orders: Sequence[Array], axes: Sequence[int], method: Method, threads: int, out: Array
) -> None:
    """Transform `x` into `out` one item at a time, each with plans of its own."""
    last_axes = range(-len(axes), 0)
    src, *item_orders = (np.moveaxis(np.broadcast_to(array, x.shape), axes, last_axes) for array in (x, *orders))
    dst = np.moveaxis(out, axes, last_axes)
    for item in tiles(src.shape[: -len(axes)], 1):
        pair = [axis_orders[item].flat[0].item() for axis_orders in item_orders]
        target = dst[item]
        if np.isnan(pair).any():
            target[...] = complex(np.nan, np.nan)
        else:
            apply.transform(src[item], pair, range(target.ndim - len(axes), target.ndim), method, threads, target)


def transform(
    x: Array, orders: Sequence[Array], axes: Sequence[int], method: Method, threads: int = 1, out: Array | None = None
) -> Array:
    """Return `x` transformed at ``orders[i]`` along ``axes[i]``. `out` may be `x` itself.

    Each of `orders` has the axes of `x`, with one entry along `axes`, and broadcasts to it.
    """
    out = np.empty(x.shape, complex_dtype(x.dtype)) if out is None else out
    if not x.size:
        return out
    with backend.for_work(x.size * len(axes)):
        if len(axes) == 2 and x.shape[axes[0]] * x.shape[axes[1]] >= _PIXELS_FOR_TABLES:
            _item_by_item(x, orders, axes, method, threads, out)
        else:
            # The first pass reads `x`, and a second works in place.
            for source, axis_orders, axis in zip((x, out), reversed(orders), reversed(axes), strict=False):
                _along(source, axis_orders, axis, method, threads, out)
    if any(map(np.iscomplexobj, orders)):
        gain.check_result(np.where(np.isnan(sum(orders)), np.nan, x), out, axes)
    return out
