"""Model the colour of a signal's noise as an autoregressive process."""

import math

import numpy as np

from frft_dask.chirps.signals.model import Fit, frequency_at, sidebands
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import unit_phasors

_MAX_ORDER = 32
# Any colour that matters shows within these first lags. Most signals are white, and need no more.
_FIRST_LAGS = 4
# A white floor this far below the mean power keeps the model stable on noise with empty bands.
_LOADING = 1e-5
_PATIENCE = 6  # The recursion ends after this many orders in a row that gain nothing.
_DENSITY_POINTS = 16


@allocating
def correlation(samples: Array, lag: int) -> complex:
    """Return the autocorrelation of `samples` at `lag`, as a sum that is not normalised."""
    early, late = samples[: len(samples) - lag], samples[lag:]
    real, imag = 0.0, 0.0
    for k in range(len(early)):
        real += late[k].real * early[k].real + late[k].imag * early[k].imag
        imag += late[k].imag * early[k].real - late[k].real * early[k].imag
    return complex(real, imag)


@allocating
def energy(samples: Array) -> float:
    """Return the sum of the samples' squared magnitudes."""
    total = 0.0
    for k in range(len(samples)):
        total += samples[k].real ** 2 + samples[k].imag ** 2
    return total


@allocating
def no_filter() -> Array:
    """Return the taps of a filter that changes nothing."""
    return np.ones(1, np.complex128)


@allocating
def _effective_samples(samples: Array, total: float, real: bool) -> float:
    """Estimate from their kurtosis how many samples show the noise's colour. A burst has fewer than the signal has."""
    fourth = 1e-300
    for k in range(len(samples)):
        fourth += ((samples[k].real ** 2 + samples[k].imag ** 2) / total) ** 2
    gaussian_kurtosis = 3 if real else 2
    return min(len(samples), gaussian_kurtosis / fourth)


@allocating
def whitener(samples: Array, real: bool, floor: float) -> Array:
    """Return the taps that make `samples` white at the same power: only a 1 if they are white already.

    They come from Levinson's recursion, with the order that the Bayesian information criterion picks.
    """
    n = len(samples)
    fraction = 1 / sidebands(real)
    highest_order = min(_MAX_ORDER, n // 8)
    total = energy(samples) + n * floor
    penalty = math.log(n) * fraction
    lags = np.zeros(highest_order + 1, np.complex128)
    strongest = 0.0
    for lag in range(1, min(highest_order, _FIRST_LAGS) + 1):
        lags[lag] = correlation(samples, lag) / total
        strongest = max(strongest, abs(lags[lag]))
    if n * fraction * strongest**2 < penalty + T.colour:
        return no_filter()
    freedom = fraction * _effective_samples(samples, total, real)
    taps = np.zeros(highest_order + 1, np.complex128)
    best_taps = no_filter()
    error_power = 1 + _LOADING
    best_gain = T.colour
    taps[0] = 1
    for order in range(1, highest_order + 1):
        if order > _FIRST_LAGS:
            lags[order] = correlation(samples, order) / total
        reflection = 0j
        for j in range(order):
            reflection -= taps[j] * lags[order - j] * (1 / error_power)
        for j in range(order // 2 + 1):
            early, late = taps[j], taps[order - j]
            taps[j] = early + reflection * late.conjugate()
            taps[order - j] = late + reflection * early.conjugate()
        error_power *= max(1 - reflection.real**2 - reflection.imag**2, _LOADING)
        gain = -freedom * math.log(error_power) - order * penalty
        if gain > best_gain:
            best_gain = gain
            best_taps = np.empty(order + 1, np.complex128)
            for j in range(order + 1):
                best_taps[j] = taps[j] * (1 / math.sqrt(error_power))
        elif order >= len(best_taps) + _PATIENCE:
            break
    return best_taps


@allocating
def responses(taps: Array, frequencies: Array) -> Array:
    """Return a filter's complex response at each frequency."""
    delays = unit_phasors(frequencies)
    gains = np.zeros(len(frequencies), np.complex128)
    for j in range(len(taps) - 1, -1, -1):
        for k in range(len(gains)):
            gains[k] = gains[k] * delays[k].conjugate() + taps[j]
    return gains


@allocating
def convolve(samples: Array, taps: Array) -> Array:
    """Return the whole convolution of `samples` with `taps`, which is longer than `samples`."""
    output = np.zeros(len(samples) + len(taps) - 1, np.complex128)
    for j in range(len(taps)):
        later = output[j:]
        tap = taps[j]
        for k in range(len(samples)):
            later[k] += tap * samples[k]
    return output


@allocating
def density_along(taps: Array, chirp: Fit, offset: float, harmonic: bool) -> float:
    """Return the noise's relative density as `colour` does, but on one line, `offset` above the chirp's track."""
    length = len(chirp.wave)
    frequencies, weights = np.empty(_DENSITY_POINTS), np.empty(_DENSITY_POINTS)
    for j in range(_DENSITY_POINTS):
        k = int((j + 0.5) * length / _DENSITY_POINTS)
        # A pulse is about a resolution cell wide, so the points lie by turns on the track and to either side.
        frequencies[j] = frequency_at(chirp, float(chirp.start + k)) + offset + (j % 3 - 1) / (2 * length)
        weights[j] = chirp.envelope[k] ** 2 + 1e-300
    gains = responses(taps, frequencies)
    density = 0.0
    total = 0.0
    for j in range(len(gains)):
        gain = gains[j].real ** 2 + gains[j].imag ** 2
        density += weights[j] * gain if harmonic else weights[j] / gain
        total += weights[j]
    return total / density if harmonic else density / total


@allocating
def colour(taps: Array, chirp: Fit, n: int, harmonic: bool) -> float:
    """Return the noise's density along the chirp's track, over its mean density.

    With `harmonic` it is the harmonic mean along the track, which is what whitening achieves.

    A fit to narrow noise leaves a hole in its spectrum, so the density beside the track counts too. It is the highest
    at eight places there, unless that is one sharp peak, as a neighbouring tone or an offset makes.
    """
    if len(taps) == 1:
        return 1.0
    highest = 0.0
    second = 0.0
    cell = 1 / max(len(chirp.wave), n / 4)
    for cells in (-8, -6, -4, -2, 2, 4, 6, 8):
        density = density_along(taps, chirp, cells * cell, harmonic)
        second = max(second, min(highest, density))
        highest = max(highest, density)
    return max(min(highest, T.broad * second), density_along(taps, chirp, 0.0, harmonic))
