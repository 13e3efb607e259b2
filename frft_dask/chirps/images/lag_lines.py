"""Rates from lag products: ``x[t + lag] conj(x[t])`` turns a chirp into a tone at ``rate * lag``."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.sparse

from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import Array


@dataclass(frozen=True)
class LagLines:
    """Sums the lag products' spectra along the line that each of `rates` draws through them."""

    lags: Array
    width: int
    rates: Array
    matrix: scipy.sparse.csr_array

    @property
    def nbytes(self) -> int:
        return self.rates.nbytes + self.matrix.data.nbytes + self.matrix.indices.nbytes

    def scores(self, z: Array) -> Array:
        """Shape (signals, rates), for the rows of `z`."""
        n = z.shape[1]
        # With the signals side by side, the FFT and the sums both run across SIMD lanes.
        columns = np.ascontiguousarray(z.T)
        conjugate = columns.conj()
        product = np.empty((self.width, len(z)), z.dtype)
        spectra = np.empty((len(self.lags), self.width, len(z)), np.float32)
        for lag, spectrum in zip(self.lags, spectra, strict=True):
            np.multiply(columns[lag:], conjugate[: n - lag], out=product[: n - lag])
            product[n - lag :] = 0
            np.abs(scipy.fft.fft(product, axis=0, overwrite_x=True), out=spectrum)
        return np.ascontiguousarray((self.matrix @ spectra.reshape(-1, len(z))).T)


_OVERSAMPLED = 2
_CACHE: ByteCache[LagLines] = ByteCache(32 << 20)


def lag_lines(n: int, low: float, high: float, count: int) -> LagLines:
    """For signals of `n` samples and normalised rates ``rate * n`` from `low` to `high`."""

    def build() -> LagLines:
        # Short lags see short pulses; long ones resolve the rate.
        lags = np.unique(np.rint(np.geomspace(min(math.sqrt(n) / 2, n / 8), n / 3.7, count)).clip(1).astype(int))
        width = scipy.fft.next_fast_len(_OVERSAMPLED * n)
        step = 1 / (lags[-1] * _OVERSAMPLED)
        rates = np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step / n
        bins = np.rint(np.outer(rates, lags) * width).astype(np.int64) % width + np.arange(len(lags)) * width
        starts = np.arange(len(rates) + 1) * len(lags)
        entries = (np.ones(bins.size, np.float32), bins.ravel(), starts)
        return LagLines(lags, width, rates, scipy.sparse.csr_array(entries, (len(rates), len(lags) * width)))

    return _CACHE.get((n, low, high, count), build)


def highest_peaks(scores: Array, count: int, apart: int = 2) -> Array:
    """Per row, the places of the `count` highest peaks that lie `apart`. It spoils `scores`."""
    found, rows = [], np.arange(len(scores))[:, None]
    for _ in range(count):
        found.append(scores.argmax(axis=1))
        scores[rows, (found[-1][:, None] + np.arange(-apart, apart + 1)).clip(0, scores.shape[1] - 1)] = -np.inf
    return np.stack(found, axis=1)
