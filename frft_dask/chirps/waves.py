"""Chirps as arrays."""

import numpy as np

from frft_dask.dtypes import Array

SINGLE = np.dtype(np.complex64)


def seen(wave: Array, like: Array) -> Array:
    """What a recording of the same kind as `like`, real or complex, holds of `wave`."""
    return wave if like.dtype.kind == "c" else wave.real


def wrapped(cycles: Array) -> Array:
    """Within [-0.5, 0.5)."""
    return (cycles + 0.5) % 1 - 0.5


def searchable(items: Array) -> tuple[Array, Array]:
    """The numbers of the items that can hold a chirp, and their peaks. Silence, NaN and infinity pass through."""
    parts, axes = items.view(items.real.dtype), tuple(range(1, items.ndim))
    peaks = np.maximum(parts.max(axis=axes), -parts.min(axis=axes))
    usable = np.flatnonzero(np.isfinite(peaks) & (peaks > np.finfo(peaks.dtype).tiny))
    return usable, peaks[usable]


def rounding_floor(x: Array) -> float:
    """The power, on data scaled to a peak of 1, below which a residual is rounding and not signal."""
    return (16 * float(np.finfo(x.dtype).eps)) ** 2 if x.real.itemsize == 4 else 1e-24
