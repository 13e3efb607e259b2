"""Define the plain detectors that a search must beat. They look at a spectrogram over each band's median."""

import numpy as np
import scipy.ndimage
import scipy.signal

# These are ratios of powers.
_OVER_THE_MEDIAN = 10**1.7  # A peak stands this far over its band's median.
_LOUDER = 10.0  # A peak is dropped near one that is this much louder.
_OVER_THE_COLUMN = 10.0  # A loud column's highest cell stands this far over its median cell.


def peaks(x, window, reach, lowest=-np.inf):
    """Return the time and frequency of each peak at or above the frequency `lowest`, in samples and cycles.

    A peak within `reach` samples of a far louder one is dropped.
    """
    hop, real = window // 2, np.isrealobj(x)
    frequencies, times, power = scipy.signal.spectrogram(x, 1, "hann", window, hop, detrend=False, return_onesided=real)
    frequencies, power = frequencies[frequencies >= lowest], power[frequencies >= lowest]
    power /= np.median(power, axis=1, keepdims=True) + 1e-30
    heights = power.max(axis=0)
    is_peak = (heights > _OVER_THE_MEDIAN) & (heights == scipy.ndimage.maximum_filter1d(heights, reach // hop // 2 | 1))
    is_peak &= _LOUDER * heights > scipy.ndimage.maximum_filter1d(heights, 2 * (reach // hop) + 1)
    return list(zip(times[is_peak], frequencies[power.argmax(axis=0)[is_peak]], strict=True))


def stretches(x, sample_rate, band, duration, gap):
    """Return the start and the end of each sound, in seconds, knowing what `find` is told.

    A column is loud where its highest cell is 10 dB over its median cell. Runs are joined over the gap, and the short
    ones are dropped.
    """
    window = round(duration[0] / 2 * sample_rate)
    frequencies, times, power = scipy.signal.spectrogram(x, sample_rate, "hann", window, window // 2, detrend=False)
    power = power[(band[0] <= frequencies) & (frequencies <= (band[1] or np.inf))]
    power = scipy.ndimage.uniform_filter(power / (np.median(power, axis=1, keepdims=True) + 1e-30), 3)
    loud_times = times[power.max(axis=0) > _OVER_THE_COLUMN * np.median(power, axis=0)]
    hop = window // 2 / sample_rate
    runs = np.split(loud_times, 1 + np.flatnonzero(np.diff(loud_times) > max(gap or 0, 1.5 * hop)))
    spans = [(run[0] - hop / 2, run[-1] + hop / 2) for run in runs if len(run)]
    return [(start, end) for start, end in spans if end - start >= duration[0]]
