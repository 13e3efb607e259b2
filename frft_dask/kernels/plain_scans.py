"""Compute in NumPy what `scans` does. It stands in under NUMBA_DISABLE_JIT, since Python cannot run vector code."""

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.schedule import Schedule


def dechirped_peaks(
    signal: Array, rates: Array, workspace: Array, schedule: Schedule, stop: Array
) -> tuple[Array, Array]:
    """Return the powers and the frequencies that `scans.dechirped_peaks` does. This never stops early."""
    width = len(schedule.places)
    t = np.arange(len(signal)) - (len(signal) - 1) / 2
    shifts = np.arange(len(rates)) % 2 / (2 * width)
    dechirped = signal * np.exp(-2j * np.pi * (np.outer(shifts, t) + np.outer(rates, t**2 / 2)))
    powers = np.abs(np.fft.fft(dechirped, width)) ** 2
    return powers.max(axis=1), shifts + powers.argmax(axis=1) / width


def lag_spectra(padded: Array, n: int, lags: Array, workspace: Array, schedule: Schedule) -> Array:
    """Return the power spectra of the lag products, as `scans.lag_spectra` does."""
    products = padded[np.add.outer(np.arange(n), lags)] * padded[:n, None].conj()
    return (np.abs(np.fft.fft(products, len(schedule.places), axis=0)) ** 2).astype(np.float32).ravel()
