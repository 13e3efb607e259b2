"""The plain detector that a search must beat: peaks of a spectrogram over each band's median."""

import numpy as np
import scipy.ndimage
import scipy.signal

_OVER_THE_MEDIAN, _LOUDER = 10**1.7, 10.0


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
