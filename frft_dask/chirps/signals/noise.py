"""The colour of a signal's noise, as an autoregressive model."""

import math

import numpy as np

from frft_dask.chirps.signals.model import Fit, frequency_at
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import turned

_MAX_ORDER = 32
# Any colour that matters shows within these first lags. Most signals are white, and need no more.
_FIRST_LAGS = 4
# A white floor this far below the mean power keeps the model stable on noise with empty bands.
_LOADING = 1e-5
_PATIENCE = 6  # The orders in a row that may gain nothing.
_DENSITY_POINTS = 16


@allocating
def correlation(samples: Array, lag: int) -> complex:
    early, late = samples[: len(samples) - lag], samples[lag:]
    real, imag = 0.0, 0.0
    for k in range(len(early)):
        real += late[k].real * early[k].real + late[k].imag * early[k].imag
        imag += late[k].imag * early[k].real - late[k].real * early[k].imag
    return complex(real, imag)


@allocating
def energy(samples: Array) -> float:
    total = 0.0
    for k in range(len(samples)):
        total += samples[k].real ** 2 + samples[k].imag ** 2
    return total


@allocating
def no_filter() -> Array:
    return np.ones(1, np.complex128)


@allocating
def _telling_samples(samples: Array, total: float, real: bool) -> float:
    """A burst has fewer samples to tell its colour by than the signal has. Kurtosis counts them."""
    fourth = 1e-300
    for k in range(len(samples)):
        fourth += ((samples[k].real ** 2 + samples[k].imag ** 2) / total) ** 2
    gaussian_kurtosis = 3 if real else 2
    return min(len(samples), gaussian_kurtosis / fourth)


@allocating
def whitener(samples: Array, real: bool, floor: float) -> Array:
    """The taps that make `samples` white at the same power: only a 1 if they are white already.

    By Levinson's recursion, with the order that the Bayesian information criterion picks.
    """
    n, fraction = len(samples), 1 / (1 + real)
    most, total, penalty = min(_MAX_ORDER, n // 8), energy(samples) + n * floor, math.log(n) * fraction
    lags, strongest = np.zeros(most + 1, np.complex128), 0.0
    for lag in range(1, min(most, _FIRST_LAGS) + 1):
        lags[lag] = correlation(samples, lag) / total
        strongest = max(strongest, abs(lags[lag]))
    if n * fraction * strongest**2 < penalty + T.colour:
        return no_filter()
    freedom = fraction * _telling_samples(samples, total, real)
    taps, chosen, left, best_gain = np.zeros(most + 1, np.complex128), no_filter(), 1 + _LOADING, T.colour
    taps[0] = 1
    for order in range(1, most + 1):
        if order > _FIRST_LAGS:
            lags[order] = correlation(samples, order) / total
        reflection = 0j
        for j in range(order):
            reflection -= taps[j] * lags[order - j] * (1 / left)
        for j in range(order // 2 + 1):
            early, late = taps[j], taps[order - j]
            taps[j], taps[order - j] = early + reflection * late.conjugate(), late + reflection * early.conjugate()
        left *= max(1 - reflection.real**2 - reflection.imag**2, _LOADING)
        gain = -freedom * math.log(left) - order * penalty
        if gain > best_gain:
            best_gain, chosen = gain, np.empty(order + 1, np.complex128)
            for j in range(order + 1):
                chosen[j] = taps[j] * (1 / math.sqrt(left))
        elif order >= len(chosen) + _PATIENCE:
            break
    return chosen


@allocating
def responses(taps: Array, frequencies: Array) -> Array:
    delays, found = turned(frequencies), np.zeros(len(frequencies), np.complex128)
    for j in range(len(taps) - 1, -1, -1):
        for k in range(len(found)):
            found[k] = found[k] * delays[k].conjugate() + taps[j]
    return found


@allocating
def filtered(samples: Array, taps: Array) -> Array:
    """The whole convolution, which is longer than `samples`."""
    found = np.zeros(len(samples) + len(taps) - 1, np.complex128)
    for j in range(len(taps)):
        later, tap = found[j:], taps[j]
        for k in range(len(samples)):
            later[k] += tap * samples[k]
    return found


@allocating
def density_along(taps: Array, chirp: Fit, offset: float, harmonic: bool) -> float:
    """As `colour`, on one line that lies `offset` above its track."""
    length = len(chirp.wave)
    frequencies, weights = np.empty(_DENSITY_POINTS), np.empty(_DENSITY_POINTS)
    for j in range(_DENSITY_POINTS):
        k = int((j + 0.5) * length / _DENSITY_POINTS)
        # A pulse is about a resolution cell wide, so the points lie by turns on the track and to either side.
        frequencies[j] = frequency_at(chirp, float(chirp.start + k)) + offset + (j % 3 - 1) / (2 * length)
        weights[j] = chirp.envelope[k] ** 2 + 1e-300
    gains, density, total = responses(taps, frequencies), 0.0, 0.0
    for j in range(len(gains)):
        gain = gains[j].real ** 2 + gains[j].imag ** 2
        density += weights[j] * gain if harmonic else weights[j] / gain
        total += weights[j]
    return total / density if harmonic else density / total


@allocating
def colour(taps: Array, chirp: Fit, n: int, harmonic: bool) -> float:
    """The noise's density along the chirp's track, over its mean density. Whitening gets the harmonic mean.

    A fit to narrow noise leaves a hole in its spectrum, so the density beside the track counts too. It is the highest
    at eight places there, unless that is one sharp peak, as a neighbouring tone or an offset makes.
    """
    if len(taps) == 1:
        return 1.0
    highest, second, cell = 0.0, 0.0, 1 / max(len(chirp.wave), n / 4)
    for cells in (-8, -6, -4, -2, 2, 4, 6, 8):
        density = density_along(taps, chirp, cells * cell, harmonic)
        highest, second = max(highest, density), max(second, min(highest, density))
    return max(min(highest, T.broad * second), density_along(taps, chirp, 0.0, harmonic))
