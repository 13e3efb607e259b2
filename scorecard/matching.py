"""Pairs reported rows with made chirps, one to one. Nothing here comes from the product."""

import numpy as np
from scipy.optimize import linear_sum_assignment

# A row lies on a true chirp if their frequencies differ by under so many resolution cells and this share of the sweep.
_CELLS, _OF_THE_SWEEP = 1.5, 0.05


def pairs(allowed, cost=0.0):
    """As many as there can be, and of those the cheapest. `cost` is under 1."""
    rows, columns = linear_sum_assignment(np.where(allowed, cost, allowed.size + 1))
    return [(row, column) for row, column in zip(rows, columns, strict=True) if allowed[row, column]]


class TrueChirp:
    """From its complex waveform, in samples and cycles."""

    def __init__(self, wave):
        turns = wave[1:] * wave[:-1].conj()
        within = np.flatnonzero(np.abs(turns) > 1e-4 * np.abs(turns).max())
        self.times, self.powers = within + 0.5, np.abs(turns[within])
        self.frequencies = np.unwrap(np.angle(turns[within])) / (2 * np.pi)
        t = self.times - np.average(self.times, weights=self.powers)
        self.rate = np.sum(self.powers * t * self.frequencies) / np.sum(self.powers * t**2)
        # The part of the phase's derivative by the rate that phase and frequency cannot mimic.
        square = t**2 - np.average(t**2, weights=self.powers)
        square -= t * np.sum(self.powers * t * square) / np.sum(self.powers * t**2)
        self._information = 2 * np.pi**2 * np.sum(self.powers * square**2)

    def bound(self, noise_power):
        """Cramer and Rao's, on the standard deviation of the rate, in complex white noise."""
        return np.sqrt(noise_power / self._information)

    def miss(self, time, duration, track, real):
        """How far a row lies from it: under 1 for a match. Also the rms miss in frequency."""
        inside = np.abs(self.times - time) <= duration / 2
        if inside.sum() < min(duration, len(self.times)) / 2:
            return np.inf, np.inf
        reported = np.interp(self.times[inside], time + duration * np.linspace(-0.5, 0.5, len(track)), track)
        true = self.frequencies[inside]
        apart = np.abs((reported - true + 0.5) % 1 - 0.5)
        apart = np.minimum(apart, np.abs((reported + true + 0.5) % 1 - 0.5)) if real else apart
        rms = np.sqrt(np.average(apart**2, weights=self.powers[inside]))
        return rms / (_CELLS / inside.sum() + _OF_THE_SWEEP * np.ptp(true)), rms
