"""Pair reported rows with made chirps, one to one. Nothing here comes from the product."""

import numpy as np
from scipy.optimize import linear_sum_assignment

# A row matches a true chirp if their frequencies differ by under so many resolution cells plus this part of the sweep.
_CELLS, _SWEEP_FRACTION = 1.5, 0.05


def pairs(allowed, cost=0.0):
    """Return a one-to-one matching, as (row, column) pairs for which `allowed` is true.

    It has as many pairs as there can be, and among such matchings the least total `cost`. Each must cost under 1.
    """
    rows, columns = linear_sum_assignment(np.where(allowed, cost, allowed.size + 1))
    return [(row, column) for row, column in zip(rows, columns, strict=True) if allowed[row, column]]


class TrueChirp:
    """A true chirp has the frequencies and the rate of a made complex waveform, in samples and cycles."""

    def __init__(self, wave):
        lag_products = wave[1:] * wave[:-1].conj()
        within = np.flatnonzero(np.abs(lag_products) > 1e-4 * np.abs(lag_products).max())
        self.times, self.powers = within + 0.5, np.abs(lag_products[within])
        self.frequencies = np.unwrap(np.angle(lag_products[within])) / (2 * np.pi)
        t = self.times - np.average(self.times, weights=self.powers)
        self.rate = np.sum(self.powers * t * self.frequencies) / np.sum(self.powers * t**2)
        # This is the part of the phase's derivative by the rate that phase and frequency cannot mimic.
        square = t**2 - np.average(t**2, weights=self.powers)
        square -= t * np.sum(self.powers * t * square) / np.sum(self.powers * t**2)
        self._information = 2 * np.pi**2 * np.sum(self.powers * square**2)

    def bound(self, noise_power):
        """Return the Cramer-Rao bound on the standard deviation of the rate, in complex white noise."""
        return np.sqrt(noise_power / self._information)

    def distance(self, time, duration, track, real):
        """Return how far a reported row lies from this chirp, as two numbers.

        The second is the rms difference in frequency. The first is that over the tolerance, so under 1 for a match.
        Both are infinite if the two overlap for under half of the shorter one.
        """
        inside = np.abs(self.times - time) <= duration / 2
        if inside.sum() < min(duration, len(self.times)) / 2:
            return np.inf, np.inf
        reported = np.interp(self.times[inside], time + duration * np.linspace(-0.5, 0.5, len(track)), track)
        true = self.frequencies[inside]
        differences = np.abs((reported - true + 0.5) % 1 - 0.5)
        if real:  # A real chirp is also its own mirror image.
            differences = np.minimum(differences, np.abs((reported + true + 0.5) % 1 - 0.5))
        rms = np.sqrt(np.average(differences**2, weights=self.powers[inside]))
        tolerance = _CELLS / inside.sum() + _SWEEP_FRACTION * np.ptp(true)
        return rms / tolerance, rms
