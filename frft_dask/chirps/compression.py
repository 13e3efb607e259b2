"""Pulse compression and whitening of whole NumPy arrays. The arguments are checked here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from frft_dask.chirps.noise_floor import segment_length, spectrum_and_floor
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share

TILE_SAMPLES = 1 << 16


def checked_replica(replica: Any) -> Array:
    """In double precision, with a norm of 1."""
    values = np.asarray(replica)
    complex_dtype(values.dtype)
    if values.size == 0 or values.size != max(values.shape, default=0):
        raise InputError(f"The replica has the shape {values.shape}. Give one signal, with at least one sample.")
    values = values.ravel().astype(np.complex128 if values.dtype.kind == "c" else np.float64)
    if not np.isfinite(values).all() or not values.any():
        raise InputError("The replica is all zeros, or holds NaN or infinity. Give the pulse that was sent.")
    values /= np.abs(values).max()
    return values / np.linalg.norm(values)


def compressed_dtype(dtype: DType, replica: Array) -> DType:
    return complex_dtype(dtype) if replica.dtype.kind == "c" else float_dtype(dtype)


def _row_by_row(x: Array, axis: int, dtype: DType, threads: int, treat: Callable[[Array], Array]) -> Array:
    out = np.empty(x.shape, dtype)
    src, dst, n = np.moveaxis(x, axis, -1), np.moveaxis(out, axis, -1), x.shape[axis]

    def work(tile: Tile) -> None:
        rows = treat(src[tile].reshape(-1, n).astype(float_dtype(x.dtype), copy=False))[:, :n]
        dst[tile] = (rows if dtype.kind == "c" else rows.real).reshape(dst[tile].shape)

    if x.size:
        share(work, list(tiles(src.shape[:-1], max(1, TILE_SAMPLES // n))), threads)
    return out


def compress(x: Array, axis: int, replica: Array, whiten: bool, threads: int = 1) -> Array:
    n, dtype = x.shape[axis], compressed_dtype(x.dtype, replica)
    # What lies beyond the signal's length in the replica meets no sample.
    width = scipy.fft.next_fast_len(n + min(n, len(replica)) - 1 + whiten * segment_length(n))
    matched = scipy.fft.fft(replica[:n], width).conj()

    def plainly(rows: Array) -> Array:
        return scipy.fft.ifft(scipy.fft.fft(rows, width) * matched.astype(complex_dtype(dtype)), overwrite_x=True)

    def weighted(rows: Array) -> Array:
        spectra, floor = spectrum_and_floor(rows, width, float(np.finfo(dtype).eps))
        noise_power = np.mean(np.abs(matched) ** 2 / floor, axis=1, keepdims=True)
        return scipy.fft.ifft(spectra * matched / (floor * np.sqrt(noise_power)), overwrite_x=True)

    return _row_by_row(x, axis, dtype, threads, weighted if whiten else plainly)


def kept_bins(n: int, real: bool, sample_rate: float, band: Any) -> Array:
    """Those of a DFT of length `n` that lie within `band`."""
    if band is None:
        return np.ones(n, bool)
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"band is {band!r}. Give two frequencies, (low, high), with low below high.")
    frequencies = scipy.fft.fftfreq(n, 1 / sample_rate)
    frequencies = np.abs(frequencies) if real else frequencies
    if not (kept := (low <= frequencies) & (frequencies <= high)).any():
        raise InputError(
            f"band {band!r} holds none of the signal's frequencies, which reach {sample_rate / 2:g} in steps of "
            f"{sample_rate / n:g}. Check the sample rate, or widen the band."
        )
    return kept


def whiten(x: Array, axis: int, kept: Array, threads: int = 1) -> Array:
    n, dtype = x.shape[axis], float_dtype(x.dtype)

    def flattened(rows: Array) -> Array:
        width = scipy.fft.next_fast_len(n + segment_length(n))
        spectra, floor = spectrum_and_floor(rows, width, float(np.finfo(dtype).eps))
        white = scipy.fft.ifft(spectra / np.sqrt(floor), overwrite_x=True)[:, :n]
        return white if kept.all() else scipy.fft.ifft(scipy.fft.fft(white) * (kept / math.sqrt(kept.mean())))

    return _row_by_row(x, axis, dtype, threads, flattened)
