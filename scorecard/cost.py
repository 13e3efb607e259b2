"""Measure processor time in FFTs. The unit is SciPy's FFT of as many complex64 samples, 1024 at a time."""

import time
from functools import partial

import numpy as np
import scipy.fft

from scorecard.figures import Figure
from tests.oracles import noise

_REFERENCE = noise((2048, 1024), dtype=np.complex64)


def _processor_seconds(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def in_ffts(call, samples, overhead=lambda: None, rounds=3):
    """Return a call's processor time in all threads, less that of `overhead`, in FFTs of `samples` samples.

    The two calls take turns with the FFT. Other work on the machine only ever adds time, so the least time of each
    counts. The next least tells the error.
    """
    calls = (partial(scipy.fft.fft, _REFERENCE), call, overhead)
    times = [[_processor_seconds(timed) for timed in calls] for _ in range(rounds)]
    ffts, ours, overheads = np.sort(times, axis=0).T
    unit = ffts[0] / _REFERENCE.size * samples
    cost = (ours[0] - overheads[0]) / unit
    errors = ((ours[1] - ours[0]) / unit, (overheads[1] - overheads[0]) / unit, cost * (ffts[1] / ffts[0] - 1))
    return Figure(float(cost), float(np.linalg.norm(errors)))


def in_2d_ffts(seconds, shape):
    """Return a processor time in units of SciPy's 2-D FFT of a complex64 image of that shape."""
    call = partial(scipy.fft.fft2, noise(shape, dtype=np.complex64))
    return seconds / min(_processor_seconds(call) for _ in range(3))
