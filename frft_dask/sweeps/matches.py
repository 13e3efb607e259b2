"""Find the echoes of a replica, which are the peaks of compressed signals that are not sidelobes of higher ones."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from frft_dask.chirps.results import all_nan
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.sweeps import dechirping, levels
from frft_dask.sweeps.climbing import climb
from frft_dask.sweeps.options import PeakLimits
from frft_dask.sweeps.refining import PATCH_BINS
from frft_dask.sweeps.results import record_dtype
from frft_dask.transforms.convention import offsets

FIELDS = ("time", "height", "snr_db", "start_time", "end_time")
# An echo that starts between two samples has sidelobes that are up to pi/2 higher, against its highest sample.
_BETWEEN_SAMPLES = math.pi / 2
_CLIMBING_STEPS = 4


def _analytic(values: Array) -> Array:
    """Return a complex signal as it is, and for a real one that whose magnitude is its envelope."""
    if values.dtype.kind == "c":
        return values
    from scipy.signal import hilbert  # Loading it would add a third of a second to every command.

    return hilbert(values, scipy.fft.next_fast_len(len(values) + PATCH_BINS))[: len(values)]


@dataclass(frozen=True, eq=False)
class MatchSearch:
    """A match search has a `replica`, whose samples are `step` seconds apart, and says which echoes to report."""

    replica: Array
    step: float
    limits: PeakLimits

    @property
    def record(self) -> np.dtype[Any]:
        """Return the type of one signal's result."""
        return record_dtype(FIELDS, False, (self.limits.max_peaks,))

    @cached_property
    def _autocorrelation(self) -> Array:
        """Return the replica's complex autocorrelation from the lag 0 on, divided by its value there."""
        from scipy.signal import correlate

        both_sides = _analytic(correlate(self.replica, self.replica))
        return np.append(both_sides[len(self.replica) - 1 :] / both_sides[len(self.replica) - 1], 0)

    @cached_property
    def sidelobes(self) -> Array:
        """Return the most that an echo has at each lag from its highest sample, as a share of that. It ends in 0."""
        from_here_on = np.maximum.accumulate(np.abs(self._autocorrelation)[::-1])[::-1]
        return _BETWEEN_SAMPLES * np.append(1, from_here_on)

    @cached_property
    def cells_of_a_sample(self) -> float:
        """Return the replica's bandwidth over the sample rate, judged by how fast its peak falls."""
        return min(1.0, math.sqrt(6 * max(0.0, 1 - abs(self._autocorrelation[1]))) / math.pi)

    @cached_property
    def frequency(self) -> float:
        """Return the replica's mean frequency, in cycles per sample."""
        return float(np.angle(self._autocorrelation[1])) / (2 * math.pi)


def _refine(envelope: Array, places: Array, frequency: float) -> tuple[Array, Array]:
    """Return the top of each peak between the samples, and its height. The signal's band lies about `frequency`."""
    around = np.fft.ifftshift(offsets(PATCH_BINS))
    taper = np.cos(np.pi * around / PATCH_BINS) ** 2 * np.exp(-2j * np.pi * frequency * around)
    patches = np.pad(envelope, PATCH_BINS)[places[:, None] + around + PATCH_BINS] * taper
    shifts, heights = climb(scipy.fft.ifft(patches), -np.fft.fftfreq(PATCH_BINS)[None], _CLIMBING_STEPS)
    return places + shifts[:, 0], heights


def _record_echoes(compressed: Array, search: MatchSearch, record: Array) -> None:
    """Write the echoes of one compressed signal into `record`, highest first."""
    values, scale = dechirping.normalised(compressed, 1, keeps_mean=True)
    envelope = _analytic(values)
    limits = search.limits
    magnitudes = np.abs(envelope)
    present = magnitudes[np.isfinite(compressed)]
    if not len(present) or not scale:
        return
    # The median of noise is the root of log 2 times its rms, whatever echoes there are.
    noise = max(float(np.median(present)) / math.sqrt(math.log(2)), 10 * float(np.finfo(values.dtype).eps))
    cells = max(1.0, len(present) * search.cells_of_a_sample)
    noise_snr = levels.noise_threshold(cells, 1, np.zeros((1, 1)), freedom=cells * math.log(2) ** 2 + 1)
    least = noise * math.sqrt(limits.least_snr(noise_snr))
    padded = np.pad(magnitudes, 1)
    places = np.flatnonzero((magnitudes > padded[:-2]) & (magnitudes >= padded[2:]) & (magnitudes > least))
    unexplained = magnitudes[places].astype(float)
    chosen: list[int] = []
    while len(chosen) < limits.max_peaks and len(places) and unexplained.max() > least:
        stopping.check()
        place = places[unexplained.argmax()]
        chosen.append(place)
        lags = np.abs(places - place)
        unexplained -= magnitudes[place] * search.sidelobes.take(lags, mode="clip")
        unexplained[lags * search.step < (limits.separation or 0)] = 0
    if chosen:
        starts, heights = _refine(envelope, np.array(chosen), search.frequency)
        ranking = np.argsort(-heights)
        times, ends = starts * search.step, (starts + len(search.replica)) * search.step
        columns = (times, heights * scale, 20 * np.log10(heights / noise), times, ends)
        for name, column in zip(FIELDS, columns, strict=True):
            record[name][: len(chosen)] = column[ranking]


def matches(compressed: Array, search: MatchSearch) -> Array:
    """Return a record for each compressed signal, along the last axis."""
    records = all_nan(compressed.shape[:-1], search.record)
    for index in np.ndindex(records.shape):
        _record_echoes(compressed[index], search, records[(*index, ...)])
    return records
