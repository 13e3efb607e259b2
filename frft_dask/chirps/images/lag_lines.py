"""Estimate rates from lag products: ``x[t + lag] conj(x[t])`` turns a chirp into a tone at ``rate * lag``."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.sparse

from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import Array


@dataclass(frozen=True)
class LagLines:
    """This table sums the lag products' spectra along the line that each of `rates` draws through them."""

    lags: Array
    width: int  # Each spectrum has this many bins.
    rates: Array
    matrix: scipy.sparse.csr_array  # It has a row for each rate, with a 1 at that rate's bin in each lag's spectrum.

    @property
    def nbytes(self) -> int:
        """Return the memory that the table takes in the cache."""
        return self.rates.nbytes + self.matrix.data.nbytes + self.matrix.indices.nbytes

    def scores(self, signals: Array) -> Array:
        """Return the sum along each rate's line for each row of `signals`, with the shape (signals, rates)."""
        count, n = signals.shape
        # With the signals side by side, the FFT and the sums both run across SIMD lanes.
        columns = np.ascontiguousarray(signals.T)
        conjugate = columns.conj()
        product = np.empty((self.width, count), signals.dtype)
        spectra = np.empty((len(self.lags), self.width, count), np.float32)
        for lag, spectrum in zip(self.lags, spectra, strict=True):
            np.multiply(columns[lag:], conjugate[: n - lag], out=product[: n - lag])
            product[n - lag :] = 0
            np.abs(scipy.fft.fft(product, axis=0, overwrite_x=True), out=spectrum)
        return np.ascontiguousarray((self.matrix @ spectra.reshape(-1, count)).T)


_OVERSAMPLED = 2  # The spectra's bins and the rates both lie this many times as densely as they can be resolved.
_CACHE: ByteCache[LagLines] = ByteCache(32 << 20)


def lag_lines(n: int, low: float, high: float, count: int) -> LagLines:
    """Return the table for signals of `n` samples, with up to `count` lags. Tables are cached.

    Its normalised rates, ``rate * n``, run from `low` to `high`.
    """

    def build() -> LagLines:
        # Short lags see short pulses; long ones resolve the rate.
        shortest = min(math.sqrt(n) / 2, n / 8)
        longest = n / 3.7
        lags = np.unique(np.rint(np.geomspace(shortest, longest, count)).clip(1).astype(int))
        width = scipy.fft.next_fast_len(_OVERSAMPLED * n)
        step = 1 / (lags[-1] * _OVERSAMPLED)
        rates = np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step / n
        bins = np.rint(np.outer(rates, lags) * width).astype(np.int64) % width + np.arange(len(lags)) * width
        row_starts = np.arange(len(rates) + 1) * len(lags)
        entries = (np.ones(bins.size, np.float32), bins.ravel(), row_starts)
        return LagLines(lags, width, rates, scipy.sparse.csr_array(entries, (len(rates), len(lags) * width)))

    return _CACHE.get((n, low, high, count), build)


def highest_peaks(scores: Array, count: int, apart: int = 2) -> Array:
    """Return the places of the `count` highest peaks in each row, more than `apart` apart. This overwrites `scores`."""
    rows = np.arange(len(scores))[:, None]
    peaks = []
    for _ in range(count):
        peak = scores.argmax(axis=1)
        peaks.append(peak)
        around = (peak[:, None] + np.arange(-apart, apart + 1)).clip(0, scores.shape[1] - 1)
        scores[rows, around] = -np.inf
    return np.stack(peaks, axis=1)
