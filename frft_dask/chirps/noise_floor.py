"""Each signal's noise spectrum, estimated so that its chirps and pulses do not count."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common.dtypes import Array

# A segment is about this fraction of the signal. With a hop of a quarter, each frequency then has some 60 values.
_SEGMENTS = 16
_SHORTEST_SEGMENT = 16
# A value above this many times the mean belongs to something that passes by. Noise alone gives 2% of those.
_OUTLIER = 4.0
# The mean of an exponential variable that is cut off there, and its median, each over its whole mean.
_TRUNCATED_MEAN = 1 - _OUTLIER / math.expm1(_OUTLIER)
_MEDIAN = math.log(2)
# The estimate scatters by a fifth, so it is smoothed over so many bins, except where it differs by this factor.
_SMOOTHING, _A_LINE = 9, 2.0
# Above this range of powers, the step at a signal's ends would drown its quiet bands, so the ends are faded.
_STEEP = 1e3


def segment_length(n: int) -> int:
    return min(n, max(_SHORTEST_SEGMENT, 1 << (n // _SEGMENTS).bit_length() >> 1))


def _coarse(signals: Array, least: float) -> Array:
    length = segment_length(signals.shape[1])
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    segments = sliding_window_view(signals, length, axis=1)[:, :: max(1, length // 4)]
    powers = np.abs(scipy.fft.fft(segments * (window / np.linalg.norm(window)), overwrite_x=True)) ** 2
    density = np.median(powers, axis=1) / _MEDIAN
    for _ in range(2):
        density = np.mean(powers, axis=1, where=powers <= _OUTLIER * density[:, None]) / _TRUNCATED_MEAN
    if signals.dtype.kind != "c":
        # At the two folds the values are real, so they scatter more, and cutting them off loses more than is made up.
        for fold in (0, length // 2):
            density[:, fold] = np.maximum(density[:, fold], density[:, fold - 1])
    # The median keeps a line from lifting its neighbours, and the mean then takes out the scatter.
    smooth = scipy.ndimage.median_filter(density, (1, _SMOOTHING), mode="wrap")
    smooth = np.exp(scipy.ndimage.uniform_filter1d(np.log(smooth + least), _SMOOTHING // 2 | 1, mode="wrap"))
    return np.where((density > _A_LINE * smooth) | (density < smooth / _A_LINE), density + least, smooth)


def spectrum_and_floor(signals: Array, width: int, rounding: float) -> tuple[Array, Array]:
    """Of the rows of `signals`: the FFT of length `width`, and the noise's power for each sample at those frequencies.

    Both are for the rows scaled to a peak of 1. `rounding` is the precision of their samples.
    """
    peaks = np.abs(signals).max(axis=1, keepdims=True).astype(np.float64)
    usable = np.isfinite(peaks)
    scaled = np.where(usable, signals, 0) / np.where(usable & (peaks > 0), peaks, 1)
    coarse = _coarse(scaled, rounding**2)
    n, length = signals.shape[1], coarse.shape[1]
    steep = coarse.max(axis=1) > _STEEP * coarse.min(axis=1)
    scaled[steep] *= np.sin(np.pi / 2 * np.minimum(1, (n / 2 - np.abs(np.arange(n) - (n - 1) / 2)) / (length / 4))) ** 2
    below, fraction = np.divmod(np.arange(width) * length / width, 1)
    logarithms, below = np.log(coarse), below.astype(int)
    floor = np.exp(logarithms[:, below] * (1 - fraction) + logarithms[:, (below + 1) % length] * fraction)
    return scipy.fft.fft(scaled, width) * np.where(usable, 1, np.nan), floor
