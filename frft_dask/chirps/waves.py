"""Prepare arrays of samples for a search, and handle the waves and phases of chirps."""

import numpy as np

from frft_dask.common.dtypes import Array

SINGLE = np.dtype(np.complex64)
MOST_MISSING = 0.25
"""The fraction of a signal's samples that may be missing. Up to this, false alarms were measured to stay as stated."""


def as_recorded(wave: Array, like: Array) -> Array:
    """Return what a recording of the same kind as `like`, real or complex, holds of `wave`."""
    return wave if like.dtype.kind == "c" else wave.real


def wrapped(cycles: Array) -> Array:
    """Return `cycles` wrapped into [-0.5, 0.5)."""
    return (cycles + 0.5) % 1 - 0.5


def searchable(items: Array) -> tuple[Array, Array]:
    """Return the indices of the items that can hold a chirp, and their peaks.

    Items that are silent or hold NaN or infinity are left out, and so pass through the search unchanged.
    """
    parts = items.view(items.real.dtype)
    axes = tuple(range(1, items.ndim))
    peaks = np.maximum(parts.max(axis=axes), -parts.min(axis=axes))
    usable = np.flatnonzero(np.isfinite(peaks) & (peaks > np.finfo(peaks.dtype).tiny))
    return usable, peaks[usable]


def searchable_signals(signals: Array) -> tuple[Array, Array, Array]:
    """Return the indices and the peaks as `searchable` does, but allow some samples to be NaN or infinite.

    The third array is true at those samples of the usable signals. It has no columns if no sample is missing.
    """
    usable, peaks = searchable(signals)
    none_missing = np.zeros((len(usable), 0), bool)
    if len(usable) == len(signals):
        return usable, peaks, none_missing
    missing = ~np.isfinite(signals)
    if not missing.any():
        return usable, peaks, none_missing
    is_too_sparse = missing.mean(axis=1, keepdims=True) > MOST_MISSING
    usable, peaks = searchable(np.where(missing | is_too_sparse, 0, signals))
    return usable, peaks, missing[usable]


def rounding_floor(x: Array) -> float:
    """Return the power, on data scaled to a peak of 1, below which a residual is rounding and not signal."""
    return (16 * float(np.finfo(x.dtype).eps)) ** 2 if x.real.itemsize == 4 else 1e-24
