"""Convert one band of a signal to a shorter, complex signal. Nothing outside the band is then seen, or changed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from frft_dask.chirps.options import Search
from frft_dask.chirps.signals.measuring import Detections, Signals
from frft_dask.chirps.tracks import unalias
from frft_dask.common.dtypes import Array

Searcher = Callable[[Signals, Search, int], Detections]

# What is loud outside the band leaks into it through the step between the signal's ends. Those are faded, over this
# share of its length, where that leaves under this fraction of the band's energy; by itself, a fade would leave 0.96.
_FADE = 1 / 32
_WORTH_FADING = 0.8


def _fade_ends(samples: Array) -> Array:
    faded = samples.copy()
    length = math.ceil(_FADE * samples.shape[1])
    rising = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length) ** 2
    faded[:, :length] *= rising
    faded[:, -length:] *= rising[::-1]
    return faded


@dataclass(frozen=True)
class Baseband:
    """A baseband is the `count` bins from `first` on, in the DFT of a signal of `n` samples.

    The band's low edge becomes 0 Hz, where no chirp is looked for.
    """

    n: int
    first: int
    count: int
    is_real: bool

    @classmethod
    def for_band(cls, n: int, low: float, high: float, is_real: bool) -> "Baseband":
        """Return the baseband from `low` to `high`, in cycles a sample, for signals of `n` samples."""
        first = math.ceil(low * n)
        return cls(n, first, min(n, math.floor(high * n) + 1 - first), is_real)

    @property
    def step(self) -> float:
        """Return the number of original samples that one baseband sample stands for."""
        return self.n / self.count

    @cached_property
    def _bins(self) -> Array:
        return (self.first + np.arange(self.count)) % self.n

    @cached_property
    def _gains(self) -> Array:
        """Return each bin's gain, which puts a new sample in the middle of those that it stands for.

        It also doubles the positive half of a real signal's spectrum.
        """
        has_mirror = 2 * self._bins % self.n > 0  # All but 0 Hz and Nyquist.
        doubled = np.where(has_mirror, 2, 1) if self.is_real else 1
        return doubled / self.step * np.exp(1j * np.pi * (self.step - 1) / self.n * np.arange(self.count))

    def _spectrum(self, samples: Array) -> Array:
        fft = scipy.fft.rfft if self.is_real else scipy.fft.fft
        return fft(samples)[:, self._bins]

    def downconvert(self, signals: Signals) -> Signals:
        """Return the signals' band as complex signals of `count` samples."""
        samples = signals.samples
        missing = signals.missing
        if missing.size:  # An offset would make a click of each gap.
            means = samples.sum(1, keepdims=True) / (~missing).sum(1, keepdims=True)
            samples = np.where(missing, means, samples)
            starts = np.ceil(np.arange(self.count) * self.step - 0.5).astype(int)
            missing = np.add.reduceat(missing, starts, axis=1, dtype=int) > self.step / 2
        plain = self._spectrum(samples)
        faded = self._spectrum(_fade_ends(samples))
        leaks = np.linalg.norm(faded, axis=1) ** 2 < _WORTH_FADING * np.linalg.norm(plain, axis=1) ** 2
        narrow = scipy.fft.ifft(np.where(leaks[:, None], faded, plain) * self._gains)
        return Signals(np.where(missing, 0, narrow) if missing.size else narrow, missing, signals.floor)

    def upconvert(self, detections: Detections) -> Detections:
        """Return detections that were made in the baseband in the units, and at the length, of the original signals."""
        measured = detections.measured.copy()
        low_edge = self.first / self.n
        unalias(measured, 0)
        for name in ("time", "start", "stop"):
            measured[name] = (measured[name] + 0.5) * self.step - 0.5
        for name in ("low", "high"):
            measured[name] = low_edge + measured[name].clip(0, 1) / self.step
        measured["duration"] *= self.step
        measured["phase"] += low_edge * measured["time"]
        measured["frequency"] = low_edge + measured["frequency"] / self.step
        measured["track"] = low_edge + measured["track"].clip(0, 1) / self.step
        measured["rate"] /= self.step**2
        measured["energy"] *= self.step / (2 if self.is_real else 1)
        spectra = np.zeros((*detections.waves.shape[:2], self.n), complex)
        if detections.waves.size:
            inverse_gains = self._gains.conj() / np.abs(self._gains) * self.step
            spectra[..., self._bins] = scipy.fft.fft(detections.waves) * inverse_gains
            spectra = scipy.fft.ifft(spectra, overwrite_x=True)
        return Detections(measured, spectra)

    def run_search(self, searcher: Searcher, signals: Signals, search: Search, slots: int) -> Detections:
        """Run `searcher` on the signals' band, and return its detections in the units of the original signals."""
        return self.upconvert(searcher(self.downconvert(signals), search.in_samples(self.step), slots))
