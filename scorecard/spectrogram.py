"""The plain detectors that a search must beat. They look at a spectrogram over each band's median."""

import numpy as np
import scipy.ndimage
import scipy.signal

_OVER_THE_MEDIAN, _LOUDER, _OVER_THE_COLUMN = 10**1.7, 10.0, 10.0


def peaks(x, window, reach, lowest=-np.inf):
    """The time and frequency of each, in samples and cycles. One within `reach` samples of a louder one is dropped."""
    hop, real = window // 2, np.isrealobj(x)
    frequencies, times, power = scipy.signal.spectrogram(x, 1, "hann", window, hop, None, False, real)
    frequencies, power = frequencies[frequencies >= lowest], power[frequencies >= lowest]
    power /= np.median(power, axis=1, keepdims=True) + 1e-30
    heights = power.max(axis=0)
    is_peak = (heights > _OVER_THE_MEDIAN) & (heights == scipy.ndimage.maximum_filter1d(heights, reach // hop // 2 | 1))
    is_peak &= _LOUDER * heights > scipy.ndimage.maximum_filter1d(heights, 2 * (reach // hop) + 1)
    return list(zip(times[is_peak], frequencies[power.argmax(axis=0)[is_peak]], strict=True))


def stretches(x, sample_rate, band, duration, gap):
    """Return the start and the end of each sound, in seconds, knowing what `find` is told.

    A column is on where its highest cell is 10 dB over its median cell. Runs are joined over the gap, and the short
    ones are dropped.
    """
    window = round(duration[0] / 2 * sample_rate)
    frequencies, times, power = scipy.signal.spectrogram(x, sample_rate, "hann", window, window // 2, None, False)
    power = power[(band[0] <= frequencies) & (frequencies <= (band[1] or np.inf))]
    power = scipy.ndimage.uniform_filter(power / (np.median(power, axis=1, keepdims=True) + 1e-30), 3)
    on = times[power.max(axis=0) > _OVER_THE_COLUMN * np.median(power, axis=0)]
    hop = window // 2 / sample_rate
    runs = np.split(on, 1 + np.flatnonzero(np.diff(on) > max(gap or 0, 1.5 * hop)))
    spans = [(run[0] - hop / 2, run[-1] + hop / 2) for run in runs if len(run)]
    return [(start, end) for start, end in spans if end - start >= duration[0]]
