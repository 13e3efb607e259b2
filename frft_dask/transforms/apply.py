"""Transform whole NumPy arrays by a method at one order, along one axis or two. The arguments are already checked."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, DType, complex_dtype
from frft_dask.common.threads import share
from frft_dask.transforms import gain
from frft_dask.transforms.catalogue import Method, TransformPlan
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import IMAGE_BYTES, MOST_LANES, spaced_width

LONGEST_SHORT = 2048


def pieces(src: Array, rows: int, threads: int) -> list[Tile]:
    """Cut the signals along the last axis into pieces of at most `rows`, and of fewer if a thread would have none."""
    if not src.size:
        return []
    rows_per_thread = -(-src.size // (src.shape[-1] * threads * MOST_LANES)) * MOST_LANES
    return list(tiles(src.shape[:-1], min(rows, rows_per_thread)))


def along(plan: TransformPlan, src: Array, dst: Array, axis: int, threads: int) -> None:
    """Apply `plan` along one `axis` of `src` into `dst`, sharing the pieces among the threads."""
    if axis != src.ndim - 1:
        src, dst = np.moveaxis(src, axis, -1), np.moveaxis(dst, axis, -1)
    if src.ndim == 1:  # For one short signal, cutting it into pieces would take a fifth of the time.
        stopping.check()
        with np.errstate(invalid="ignore", over="ignore"):
            plan.apply(src, dst)
        return
    share(lambda piece: plan.apply(src[piece], dst[piece]), pieces(src, plan.rows, threads), threads)


@lru_cache(maxsize=64)
def _short_plan(method: str, n: int, order: float, dtype: DType, settings: object) -> TransformPlan:
    """Return the plan for one signal. The backend's `settings` serve only as a part of the cache's key."""
    return Method(method).plan(n, order, 1, dtype)


@np.errstate(invalid="ignore", over="ignore")
def one_short_signal(x: Array, order: float, method: Method) -> Array:
    """Return what `transform` gives for a method without an eigenbasis, by a quicker way to the plan.

    For one short signal, finding the plan would take most of the time.
    """
    out = np.empty(len(x), complex_dtype(x.dtype))
    _short_plan(method.name, len(x), order, out.dtype, backend.choice_settings()).apply(x, out)
    return out


def _along_both(plans: Sequence[TransformPlan], src: Array, dst: Array, spaced: int, threads: int) -> None:
    """Apply the two plans along the last two axes. `spaced` is as `spaced_width` gives it."""
    image_bytes = math.prod(src.shape[-2:]) * dst.itemsize
    groups = list(tiles(src.shape[:-2], max(1, IMAGE_BYTES // image_bytes)))
    inner_threads = threads if len(groups) < threads else 1

    def work(group: Tile) -> None:
        images = dst[group]
        half = np.empty((*images.shape[:-1], spaced), dst.dtype)[..., : images.shape[-1]] if spaced else images
        along(plans[1], src[group], half, images.ndim - 1, inner_threads)
        along(plans[0], half, images, images.ndim - 2, inner_threads)

    share(work, groups, threads // inner_threads)


def transform(
    x: Array, orders: Sequence[Any], axes: Sequence[int], method: Method, threads: int = 1, out: Array | None = None
) -> Array:
    """Return `x` transformed at ``orders[i]`` along ``axes[i]``. `out` may be `x` itself."""
    dtype = complex_dtype(x.dtype)
    out = np.empty(x.shape, dtype) if out is None else out
    if len(axes) == 1:
        n = x.shape[axes[0]]
        along(method.plan(n, orders[0], x.size // n, dtype), x, out, axes[0], threads)
    else:
        src, dst = (np.moveaxis(array, axes, (-2, -1)) for array in (x, out))
        with backend.for_work(2 * x.size):
            plans = [method.plan(n, a, x.size // n, dtype) for n, a in zip(src.shape[-2:], orders, strict=True)]
        spaced = 0 if method.has_a_basis else spaced_width(src.shape, dtype.itemsize)
        _along_both(plans, src, dst, spaced, threads)
    if method.has_a_basis and any(map(np.iscomplexobj, orders)):
        gain.check_result(x, out, axes)
    return out
