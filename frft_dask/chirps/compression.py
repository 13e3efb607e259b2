"""Apply a matched filter to NumPy arrays of signals, or whiten them, and check the arguments for that."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft

from frft_dask.chirps import padding
from frft_dask.chirps.noise_floor import segment_length, spectrum_and_floor
from frft_dask.chirps.options import checked_band
from frft_dask.common import stopping
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share

TILE_SAMPLES = 1 << 16


def checked_replica(replica: Any) -> Array:
    """Return the replica as one signal in double precision with a norm of 1, or refuse it."""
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
    """Return the dtype of the matched filter's output, which is complex if the signal or the replica is."""
    return complex_dtype(dtype) if replica.dtype.kind == "c" else float_dtype(dtype)


def _row_by_row(x: Array, axis: int, dtype: DType, threads: int, process: Callable[[Array], Array]) -> Array:
    """Apply `process` to the signals without their padding, a few of one length at a time. Padding stays NaN."""
    out = np.empty(x.shape, dtype)
    src = np.moveaxis(x, axis, -1)
    dst = np.moveaxis(out, axis, -1)
    n = x.shape[axis]

    def processed(rows: Array) -> Array:
        values = process(rows)[:, : rows.shape[1]]
        return values if dtype.kind == "c" else values.real

    def work(tile: Tile) -> None:
        rows = src[tile].reshape(-1, n).astype(float_dtype(x.dtype), copy=False)
        if padding.is_padded(rows):
            values = np.full(rows.shape, np.nan, dtype)
            for row_numbers, span in padding.spans(rows):
                stopping.check()
                values[row_numbers, span] = processed(rows[row_numbers, span])
        else:
            values = processed(rows)
        dst[tile] = values.reshape(dst[tile].shape)

    if x.size:
        share(work, list(tiles(src.shape[:-1], max(1, TILE_SAMPLES // n))), threads)
    return out


def compress(x: Array, axis: int, replica: Array, whiten: bool, threads: int = 1) -> Array:
    """Correlate each signal along `axis` with `replica`.

    With `whiten`, weight by the inverse of the signal's noise spectrum, and scale so that noise has a power of 1.
    """
    dtype = compressed_dtype(x.dtype, replica)

    @lru_cache(maxsize=1)
    def matched_filter(n: int) -> Array:
        # The part of the replica beyond the signal's length overlaps no sample.
        width = scipy.fft.next_fast_len(n + min(n, len(replica)) - 1 + (segment_length(n) if whiten else 0))
        return scipy.fft.fft(replica[:n], width).conj()

    def correlate(rows: Array) -> Array:
        n = rows.shape[1]
        is_missing = ~np.isfinite(rows)
        matched = matched_filter(n).astype(complex_dtype(dtype))
        spectra = scipy.fft.fft(np.where(is_missing, 0, rows) if is_missing.any() else rows, len(matched))
        sums = scipy.fft.ifft(spectra * matched, overwrite_x=True)[:, :n]
        if is_missing.any():  # A missing sample spoils only the sums that hold it.
            next_missing = np.where(is_missing, np.arange(n), n + len(replica))
            next_missing = np.minimum.accumulate(next_missing[:, ::-1], axis=1)[:, ::-1]
            sums[next_missing < np.arange(n) + len(replica)] = np.nan
        return sums

    def correlate_whitened(rows: Array) -> Array:
        matched = matched_filter(rows.shape[1])
        spectra, floor = spectrum_and_floor(rows, len(matched), float(np.finfo(dtype).eps))
        noise_power = np.mean(np.abs(matched) ** 2 / floor, axis=1, keepdims=True)
        return scipy.fft.ifft(spectra * matched / (floor * np.sqrt(noise_power)), overwrite_x=True)

    return _row_by_row(x, axis, dtype, threads, correlate_whitened if whiten else correlate)


def kept_bins(n: int, real: bool, sample_rate: float, band: Any) -> Array:
    """Tell which bins of a DFT of length `n` lie within `band`."""
    if band is None:
        return np.ones(n, bool)
    frequencies = scipy.fft.fftfreq(n, 1 / sample_rate)
    frequencies = np.abs(frequencies) if real else frequencies
    return (band[0] <= frequencies) & (frequencies <= band[1])


def checked_kept_band(n: int, real: bool, sample_rate: float, band: Any) -> tuple[float, float] | None:
    """Return `band` as two numbers, or refuse it if it holds no frequency of a signal of `n` samples."""
    if band is None:
        return None
    low, high = checked_band(band)
    if not kept_bins(n, real, sample_rate, (low, high)).any():
        raise InputError(
            f"band {band!r} holds none of the signal's frequencies, which reach {sample_rate / 2:g} in steps of "
            f"{sample_rate / n:g}. Check the sample rate, or widen the band."
        )
    return low, high


def whiten(x: Array, axis: int, sample_rate: float, band: tuple[float, float] | None, threads: int = 1) -> Array:
    """Divide each signal's spectrum by that of its noise, and keep only `band`. Noise then has a power of 1."""
    dtype = float_dtype(x.dtype)

    def whiten_rows(rows: Array) -> Array:
        n = rows.shape[1]
        kept = kept_bins(n, dtype.kind != "c", sample_rate, band)
        if not kept.any():  # Without its padding, the signal is too short to hold a frequency of the band.
            return np.full(rows.shape, np.nan)
        width = scipy.fft.next_fast_len(n + segment_length(n))
        spectra, floor = spectrum_and_floor(rows, width, float(np.finfo(dtype).eps))
        white = scipy.fft.ifft(spectra / np.sqrt(floor), overwrite_x=True)[:, :n]
        if kept.all():
            return white
        return scipy.fft.ifft(scipy.fft.fft(white) * (kept / math.sqrt(kept.mean())))

    return _row_by_row(x, axis, dtype, threads, whiten_rows)
