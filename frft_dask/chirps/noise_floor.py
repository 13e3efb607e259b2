"""Estimate each signal's noise spectrum in a way that ignores its chirps and pulses."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common.dtypes import Array

# A segment is about this fraction of the signal. With a hop of a quarter, each frequency then has some 60 values.
_SEGMENTS = 16
_SHORTEST_SEGMENT = 16
# A value above this many times the mean belongs to a transient. Of noise alone, 2% of the values are that high.
_OUTLIER = 4.0
# These are the mean of an exponential variable that is cut off there, and its median, each over its whole mean.
_TRUNCATED_MEAN = 1 - _OUTLIER / math.expm1(_OUTLIER)
_MEDIAN = math.log(2)
_SMOOTHING = 9  # The estimate scatters by a fifth, so it is smoothed over this many bins.
_LINE_RATIO = 2.0  # A bin that differs from the smoothed estimate by this factor is a spectral line, and is kept.
# Above this range of powers, the step at a signal's ends would drown its quiet bands, so the ends are faded.
_STEEP = 1e3


def segment_length(n: int) -> int:
    """Return the length of the segments from which the noise of a signal of `n` samples is estimated."""
    power_of_two = 1 << (n // _SEGMENTS).bit_length() >> 1  # Rounded down.
    return min(n, max(_SHORTEST_SEGMENT, power_of_two))


def _coarse_density(signals: Array, least: float) -> Array:
    """Return each signal's noise density at the resolution of one segment. `least` is added, to keep it above 0."""
    length = segment_length(signals.shape[1])
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    segments = sliding_window_view(signals, length, axis=1)[:, :: max(1, length // 4)]
    powers = np.abs(scipy.fft.fft(segments * (window / np.linalg.norm(window)), overwrite_x=True)) ** 2
    density = np.median(powers, axis=1) / _MEDIAN
    for _ in range(2):
        density = np.mean(powers, axis=1, where=powers <= _OUTLIER * density[:, None]) / _TRUNCATED_MEAN
    if signals.dtype.kind != "c":
        # At 0 Hz and Nyquist the values are real, so they scatter more, and the cut-off loses more than is made up.
        for fold in (0, length // 2):
            density[:, fold] = np.maximum(density[:, fold], density[:, fold - 1])
    # The median keeps a line from lifting its neighbours, and the mean then takes out the scatter.
    smooth = scipy.ndimage.median_filter(density, (1, _SMOOTHING), mode="wrap")
    smooth = np.exp(scipy.ndimage.uniform_filter1d(np.log(smooth + least), _SMOOTHING // 2 | 1, mode="wrap"))
    return np.where((density > _LINE_RATIO * smooth) | (density < smooth / _LINE_RATIO), density + least, smooth)


def _faded_window(n: int, fade_length: float) -> Array:
    """Return a Tukey window of `n` samples, which rises from 0 to 1 over `fade_length` at either end."""
    to_nearest_end = n / 2 - np.abs(np.arange(n) - (n - 1) / 2)
    return np.sin(np.pi / 2 * np.minimum(1, to_nearest_end / fade_length)) ** 2


def spectrum_and_floor(signals: Array, width: int, rounding: float) -> tuple[Array, Array]:
    """Return each row's FFT of length `width`, and its noise's power per sample at those frequencies.

    Both are for the rows scaled to a peak of 1. `rounding` is the precision of their samples.
    """
    peaks = np.abs(signals).max(axis=1, keepdims=True).astype(np.float64)
    is_usable = np.isfinite(peaks)
    scaled = np.where(is_usable, signals, 0) / np.where(is_usable & (peaks > 0), peaks, 1)
    coarse = _coarse_density(scaled, rounding**2)
    n = signals.shape[1]
    length = coarse.shape[1]
    is_steep = coarse.max(axis=1) > _STEEP * coarse.min(axis=1)
    scaled[is_steep] *= _faded_window(n, length / 4)
    # Interpolate the logarithm of the density to the bins of the FFT.
    below, fraction = np.divmod(np.arange(width) * length / width, 1)
    logarithms = np.log(coarse)
    below = below.astype(int)
    floor = np.exp(logarithms[:, below] * (1 - fraction) + logarithms[:, (below + 1) % length] * fraction)
    return scipy.fft.fft(scaled, width) * np.where(is_usable, 1, np.nan), floor
