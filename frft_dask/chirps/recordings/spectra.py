"""Compute a recording's short-time spectra, relative to the noise floor that each band has for seconds around."""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# A floor is taken over about so many columns, from at most so many of them. They give it to within 6%.
_COLUMNS_OF_A_FLOOR, _COLUMNS_TAKEN = 4096, 1024
# The floor is this quantile of a band's power, so the band may be busy for over half of the time.
_QUIET = 0.25
_SAMPLES_AT_ONCE = 1 << 17
# A spectrum ends where it falls by 30 dB within a frequency ratio of 1.5, which no filter up to the eighth order does,
# and mostly lies 40 dB down from there on.
_CLIFF_RATIO, _CLIFF, _EMPTY = 1.5, 1e-3, 1e-4
_WIDEST_CODED_BAND = 1 / 4  # The widest of MP3's scale-factor bands spans this fraction of its frequency.
_LEAKING_BINS = 4  # In this many lowest bins, an offset or what lies under the band sets the floor.


def round_length(least: float) -> int:
    """Return the next of four lengths in an octave. Their FFTs are fast, and the search's tables are used again."""
    step = 1 << max(0, int(least).bit_length() - 3)
    return step * math.ceil(least / step)


def _start_of_a_cliff(floor: Array, bins: Array) -> int:
    """Return the index among the `bins` of a real signal at which its spectrum ends, or else their number."""
    level = np.minimum.accumulate(np.where(bins < _LEAKING_BINS, np.inf, floor))
    beyond = (_CLIFF_RATIO * bins).astype(int) - bins[0]
    for index in np.flatnonzero((beyond < len(floor)) & (np.arange(len(floor)) >= _LEAKING_BINS)).tolist():
        floor_beyond = floor[beyond[index] :]
        if floor_beyond[0] < _CLIFF * level[index] and np.median(floor_beyond) < _EMPTY * level[index]:
            return index
    return len(bins)


class Spectra:
    """This is a recording's spectrogram, scaled so that its `cells` have a mean power of 1 in noise.

    Column j is centred on the sample ``j * hop``.
    """

    def __init__(self, samples: Array, low: float, high: float, rounding: float, window: int) -> None:
        """Compute the spectra from `low` to `high`, in cycles a sample. `self.samples` is a copy, to subtract from."""
        self.window = window
        self.hop = hop = window // 2
        # Hann windows that overlap by half add up to 1, so the spectra give the signal back.
        self._hann = np.sin(np.pi * np.arange(window) / window).astype(np.float32) ** 2
        self._padded = np.pad(samples, (hop, hop + -len(samples) % hop))
        self.samples = self._padded[hop : hop + len(samples)]
        first = math.ceil(low * window)
        columns_at_once = max(1, _SAMPLES_AT_ONCE // window)
        self.bins = np.arange(first, min(first + window, max(first, math.floor(high * window)) + 1))
        self.cells = np.empty((len(self._padded) // hop - 1, len(self.bins)), np.complex64)
        for start in range(0, len(self.cells), columns_at_once):
            self.cells[start : start + columns_at_once] = self._transform(slice(start, start + columns_at_once))
        self._coded_from = math.inf
        self._columns_per_floor = -(-len(self.cells) // max(1, len(self.cells) // _COLUMNS_OF_A_FLOOR))
        stretches = [
            self.cells[start : start + self._columns_per_floor]
            for start in range(0, len(self.cells), self._columns_per_floor)
        ]
        self._gains = np.array([self._floor(stretch, rounding) ** -0.5 for stretch in stretches], np.float32)
        for stretch, gains in zip(stretches, self._gains, strict=True):
            stretch *= gains
        self.cells[[0, -2, -1]] = 0  # They see the step at the signal's ends.
        self.powers = np.square(np.abs(self.cells))

    def _transform(self, columns: slice) -> Array:
        stopping.check()
        frames = sliding_window_view(self._padded, self.window)[:: self.hop][columns] * self._hann
        if frames.dtype.kind == "c":
            return scipy.fft.fft(frames, overwrite_x=True).take(self.bins, axis=1, mode="wrap")
        return scipy.fft.rfft(frames)[:, self.bins[0] : self.bins[-1] + 1]

    def _floor(self, cells: Array, rounding: float) -> Array:
        """Estimate each bin's mean noise power from a low quantile, since the power of noise is exponential.

        Digital silence, such as padding, says nothing of the noise and is skipped.
        """
        not_silent = np.flatnonzero(cells[:, 0])
        powers = np.abs(cells[not_silent[:: 1 + len(not_silent) // _COLUMNS_TAKEN]].T.copy()) ** 2
        rank = int(_QUIET * powers.shape[1])
        quiet: Array = np.partition(powers, rank)[:, rank] if len(not_silent) else np.ones(len(powers))
        # The cells are in single precision, whatever the samples are.
        floor = quiet / -math.log(1 - _QUIET) + self.window * max(rounding, float(np.finfo(np.float32).eps) ** 2)
        if self.samples.dtype.kind == "c":
            return floor
        cliff = _start_of_a_cliff(floor, self.bins)
        if cliff < len(floor):
            # Lossy codecs switch their highest bands on and off. Such a band's own floor is that of silence, but
            # while it is on it holds only the noise that lies below it.
            floor[cliff:] = np.maximum(floor[cliff:], floor[_LEAKING_BINS : cliff + 1].min())
            self._coded_from = min(self._coded_from, self.bins[cliff] / self.window)
        return floor

    def may_be_codec_artefact(self, track: Array) -> bool:
        """Tell whether a faint chirp may be a tone into which a codec has packed the noise of one of its top bands."""
        return bool(track.min() >= self._coded_from and np.ptp(track) < _WIDEST_CODED_BAND * track.min())

    def columns_of(self, start: float, stop: float) -> slice:
        """Return the columns whose windows hold any of the samples from `start` to `stop`."""
        return slice(max(0, int(start // self.hop)), min(len(self.cells), int(stop // self.hop) + 2))

    def recompute(self, columns: slice) -> None:
        """Compute some columns again after a change of the samples. The floor stays as it was."""
        gains = self._gains[np.arange(columns.start, columns.stop) // self._columns_per_floor]
        self.cells[columns] = self._transform(columns) * gains
        self.powers[columns] = np.square(np.abs(self.cells[columns]))
