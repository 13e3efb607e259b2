"""The colour of the noise in each signal, as an autoregressive model."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from frft_dask.chirps.waves import SINGLE, energy, rounding_floor
from frft_dask.dtypes import Array

_MAX_ORDER = 32
# A white floor this far below the mean power keeps the model stable on noise with empty bands.
_LOADING = 1e-5


@dataclass
class Noise:
    """Per signal: the mean power, and the prediction-error filter that whitens it."""

    power: Array
    taps: Array
    order: Array

    @classmethod
    def of(cls, residual: Array) -> "Noise":
        """By Levinson's recursion, with the order that the Bayesian information criterion picks."""
        rows, n = residual.shape
        most = min(_MAX_ORDER, n // 8)
        power = energy(residual) / n + rounding_floor(residual)
        lags = np.stack([np.vecdot(residual[:, : n - j], residual[:, j:]) for j in range(most + 1)], axis=1)
        lags = lags / (n * power[:, None])
        noise = cls(power, np.zeros_like(lags), np.zeros(rows, int))
        noise.taps[:, 0] = 1
        share = 1 if residual.dtype.kind == "c" else 1 / 2
        penalty = np.log(n) * share
        # A burst has fewer samples to tell its colour by than the window has. Kurtosis counts them.
        squares = np.abs(residual * (1 / np.sqrt(power)).astype(residual.real.dtype)[:, None]) ** 2
        freedom = share * np.minimum(n, (1 + 1 / share) * n**2 / energy(squares).clip(1))
        # Most signals are plainly white, and skip the recursion.
        some = np.flatnonzero(freedom * np.abs(lags[:, 1:]).max(axis=1, initial=0) ** 2 > penalty + 3)
        lags, taps, freedom = lags[some], noise.taps[some], freedom[some]
        left, best = np.full(len(some), 1 + _LOADING), np.full(len(some), 3.0)
        for order in range(1, most + 1 if len(some) else 0):
            reflection = -np.sum(taps[:, :order] * lags[:, order:0:-1], axis=1) / left
            taps[:, : order + 1] += reflection[:, None] * taps[:, order::-1].conj()
            left = left * np.maximum(1 - np.abs(reflection) ** 2, _LOADING)
            gain = -freedom * np.log(left) - order * penalty
            better = gain > best
            best[better], noise.order[some[better]] = gain[better], order
            noise.taps[some[better]] = taps[better] / np.sqrt(left[better, None])
        return noise

    def __getitem__(self, rows: Array) -> "Noise":
        return Noise(self.power[rows], self.taps[rows], self.order[rows])

    @property
    def coloured(self) -> Array:
        return np.flatnonzero(self.order)

    def _response(self, n: int) -> Array:
        return scipy.fft.fft(self.taps.astype(SINGLE), n)

    def colour(self, wave: Array) -> Array:
        """The noise's power within the band of each `wave`, over its mean power."""
        ratio = np.ones(len(wave))
        if len(rows := self.coloured):
            spectrum = scipy.fft.fft(wave[rows])
            tiny = np.finfo(float).tiny
            ratio[rows] = (energy(spectrum / self[rows]._response(wave.shape[1])) + tiny) / (energy(spectrum) + tiny)
        return ratio

    def trust(self, rate: Array, frequency: Array, n: int) -> Array:
        """At each sample of a chirp, 1, or less where the noise at its momentary frequency is above the mean."""
        bins = np.rint((frequency[:, None] + rate[:, None] * (np.arange(n) - (n - 1) / 2)) * n).astype(int) % n
        return np.take_along_axis(np.abs(self._response(n)) ** 2, bins, axis=1).clip(None, 1)

    def whiten(self, x: Array, zero_phase: bool = False) -> Array:
        """`x`, of shape (signals, ..., n), filtered so that the noise is white with the same power."""
        n = x.shape[-1]
        response, t, order = self._response(n), np.arange(n), self.order[:, None]
        valid = t >= order
        if zero_phase:
            response, valid = np.abs(response), valid & (t < n - order)
        shape = (len(x), *[1] * (x.ndim - 2), n)
        white = scipy.fft.ifft(scipy.fft.fft(x) * response.reshape(shape), overwrite_x=True) * valid.reshape(shape)
        return white if x.dtype.kind == "c" else white.real
