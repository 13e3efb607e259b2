"""One band of a signal, as a shorter, complex one. Nothing outside the band is then seen, or changed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from frft_dask.chirps.options import Search
from frft_dask.chirps.signals.measuring import Found, Signals
from frft_dask.chirps.tracks import unalias
from frft_dask.common.dtypes import Array

Searcher = Callable[[Signals, Search, int], Found]

# What is loud outside the band leaks into it through the step between the signal's ends. Those are faded, over this
# share of its length, where that leaves under this fraction of the band's energy; by itself, a fade would leave 0.96.
_FADE, _WORTH_FADING = 1 / 32, 0.8


def _faded(samples: Array) -> Array:
    found, length = samples.copy(), math.ceil(_FADE * samples.shape[1])
    rising = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length) ** 2
    found[:, :length] *= rising
    found[:, -length:] *= rising[::-1]
    return found


@dataclass(frozen=True)
class Baseband:
    """The `count` bins from `first` on, of `n`. The band's low edge becomes 0 Hz, where no chirp is looked for."""

    n: int
    first: int
    count: int
    is_real: bool

    @classmethod
    def of(cls, n: int, low: float, high: float, is_real: bool) -> "Baseband":
        """`low` and `high` are in cycles a sample."""
        first = math.ceil(low * n)
        return cls(n, first, min(n, math.floor(high * n) + 1 - first), is_real)

    @property
    def step(self) -> float:
        """The samples that one of its own stands for."""
        return self.n / self.count

    @cached_property
    def _bins(self) -> Array:
        return (self.first + np.arange(self.count)) % self.n

    @cached_property
    def _gains(self) -> Array:
        """They put each new sample in the middle of those that it stands for, and double a real signal's half."""
        doubled = 1 + self.is_real * (2 * self._bins % self.n > 0)
        return doubled / self.step * np.exp(1j * np.pi * (self.step - 1) / self.n * np.arange(self.count))

    def _spectrum(self, samples: Array) -> Array:
        return (scipy.fft.rfft if self.is_real else scipy.fft.fft)(samples)[:, self._bins]

    def down(self, signals: Signals) -> Signals:
        samples, missing = signals.samples, signals.missing
        if missing.size:  # An offset would make a click of each gap.
            samples = np.where(missing, samples.sum(1, keepdims=True) / (~missing).sum(1, keepdims=True), samples)
            starts = np.ceil(np.arange(self.count) * self.step - 0.5).astype(int)
            missing = np.add.reduceat(missing, starts, axis=1, dtype=int) > self.step / 2
        plain, faded = self._spectrum(samples), self._spectrum(_faded(samples))
        leaks = np.linalg.norm(faded, axis=1) ** 2 < _WORTH_FADING * np.linalg.norm(plain, axis=1) ** 2
        narrow = scipy.fft.ifft(np.where(leaks[:, None], faded, plain) * self._gains)
        return Signals(np.where(missing, 0, narrow) if missing.size else narrow, missing, signals.floor)

    def up(self, found: Found) -> Found:
        measured, edge = found.measured.copy(), self.first / self.n
        unalias(measured, 0)
        for name in ("time", "start", "stop"):
            measured[name] = (measured[name] + 0.5) * self.step - 0.5
        for name in ("low", "high"):
            measured[name] = edge + measured[name].clip(0, 1) / self.step
        measured["duration"] *= self.step
        measured["phase"] += edge * measured["time"]
        measured["frequency"] = edge + measured["frequency"] / self.step
        measured["track"] = edge + measured["track"].clip(0, 1) / self.step
        measured["rate"] /= self.step**2
        measured["energy"] *= self.step / (1 + self.is_real)
        spectra = np.zeros((*found.parts.shape[:2], self.n), complex)
        if found.parts.size:
            spectra[..., self._bins] = scipy.fft.fft(found.parts) * (
                self._gains.conj() / np.abs(self._gains) * self.step
            )
            spectra = scipy.fft.ifft(spectra, overwrite_x=True)
        return Found(measured, spectra)

    def searched(self, searcher: Searcher, signals: Signals, search: Search, slots: int) -> Found:
        return self.up(searcher(self.down(signals), search.in_samples(self.step), slots))
