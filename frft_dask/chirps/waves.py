"""Chirps as arrays."""

import numpy as np

from frft_dask.common.dtypes import Array

SINGLE = np.dtype(np.complex64)
MOST_MISSING = 0.25
"""The fraction of a signal's samples that may be missing. Up to this, false alarms were measured to stay as stated."""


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


def searchable_signals(signals: Array) -> tuple[Array, Array, Array]:
    """As `searchable`, but some samples may be NaN or infinite. Also where those are: no columns if there are none."""
    usable, peaks = searchable(signals)
    if len(usable) == len(signals) or not (missing := ~np.isfinite(signals)).any():
        return usable, peaks, np.zeros((len(usable), 0), bool)
    is_too_sparse = missing.mean(axis=1, keepdims=True) > MOST_MISSING
    usable, peaks = searchable(np.where(missing | is_too_sparse, 0, signals))
    return usable, peaks, missing[usable]


def rounding_floor(x: Array) -> float:
    """The power, on data scaled to a peak of 1, below which a residual is rounding and not signal."""
    return (16 * float(np.finfo(x.dtype).eps)) ** 2 if x.real.itemsize == 4 else 1e-24
