"""One fitted chirp for each of a batch of signals."""

from dataclasses import dataclass, fields

import numpy as np

from frft_dask.chirps.signals.proposal import Guess
from frft_dask.chirps.waves import carrier
from frft_dask.dtypes import Array, DType, real_dtype


@dataclass
class Component:
    """``amplitude * envelope * carrier(rate, frequency)``, which is kept in `wave`."""

    rate: Array
    frequency: Array
    amplitude: Array
    start: Array
    stop: Array
    terms: Array  # The cosines in the envelope, or 0 where it is flat from `start` to `stop`.
    whitened: Array  # Whether it stands out only once the noise is whitened.
    envelope: Array
    wave: Array

    @classmethod
    def from_guess(cls, guess: Guess, n: int, dtype: DType) -> "Component":
        """With an amplitude of 1."""
        count = len(guess.rate)
        envelope = gate(guess.start, guess.stop, n, dtype)
        wave = carrier(guess.rate, guess.frequency, n, dtype)
        wave *= envelope
        flags = np.zeros(count, int), np.zeros(count, bool)
        return cls(
            guess.rate, guess.frequency, np.ones(count, complex), guess.start, guess.stop, *flags, envelope, wave
        )

    def __getitem__(self, rows: Array) -> "Component":
        return Component(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Array, other: "Component") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    @property
    def length(self) -> Array:
        return self.stop - self.start

    @property
    def lead(self) -> Array:
        """How far the chirp's middle lies after the window's."""
        return (self.start + self.stop - self.wave.shape[1]) / 2

    def endless(self, rows: Array | slice = slice(None)) -> Array:
        """The chirps of `rows` without their envelopes."""
        wave = carrier(self.rate[rows], self.frequency[rows], self.wave.shape[1], self.wave.dtype)
        wave *= self.amplitude[rows, None].astype(wave.dtype)
        return wave


def gate(start: Array, stop: Array, n: int, dtype: DType) -> Array:
    """1 from `start` up to `stop`, else 0."""
    ones = np.ones((len(start), n), real_dtype(dtype))
    if len(rows := np.flatnonzero(stop - start < n)):
        t = np.arange(n)
        ones[rows] = (t >= start[rows, None]) & (t < stop[rows, None])
    return ones
