"""A recording's short-time spectra, over the noise floor that each band has for seconds around."""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

WINDOW = 256
HOP = WINDOW // 2
# Hann windows that overlap by half add up to 1, so the spectra give the signal back.
_HANN = np.sin(np.pi * np.arange(WINDOW) / WINDOW).astype(np.float32) ** 2
# A floor is taken over about so many columns, from at most so many of them. They tell it to 6%.
_COLUMNS_OF_A_FLOOR, _COLUMNS_TAKEN = 4096, 1024
# The floor is this quantile of a band's power, so the band may be busy for over half of the time.
_QUIET = 0.25
_COLUMNS_AT_ONCE = 512


class Spectra:
    """Column j is centred on the sample ``j * HOP``. `cells` have a mean power of 1 in noise."""

    def __init__(self, samples: Array, low: float, high: float, rounding: float) -> None:
        """`low` and `high` are in cycles a sample. `self.samples` is a copy, to subtract from."""
        self._padded = np.pad(samples, (HOP, HOP + -len(samples) % HOP))
        self.samples = self._padded[HOP : HOP + len(samples)]
        first = math.ceil(low * WINDOW)
        self.bins = np.arange(first, min(first + WINDOW, max(first, math.floor(high * WINDOW)) + 1))
        self.cells = np.empty((len(self._padded) // HOP - 1, len(self.bins)), np.complex64)
        for start in range(0, len(self.cells), _COLUMNS_AT_ONCE):
            self.cells[start : start + _COLUMNS_AT_ONCE] = self._transformed(slice(start, start + _COLUMNS_AT_ONCE))
        self._stretch = -(-len(self.cells) // max(1, len(self.cells) // _COLUMNS_OF_A_FLOOR))
        stretches = [self.cells[start : start + self._stretch] for start in range(0, len(self.cells), self._stretch)]
        self._gains = np.array([self._floor(each, rounding) ** -0.5 for each in stretches], np.float32)
        for each, gains in zip(stretches, self._gains, strict=True):
            each *= gains
        self.cells[[0, -2, -1]] = 0  # They see the step at the signal's ends.
        self.powers = np.square(np.abs(self.cells))

    def _transformed(self, columns: slice) -> Array:
        stopping.check()
        frames = sliding_window_view(self._padded, WINDOW)[::HOP][columns] * _HANN
        if frames.dtype.kind == "c":
            return scipy.fft.fft(frames, overwrite_x=True).take(self.bins, axis=1, mode="wrap")
        return scipy.fft.rfft(frames)[:, self.bins[0] : self.bins[-1] + 1]

    @staticmethod
    def _floor(cells: Array, rounding: float) -> Array:
        """Digital silence, such as padding, says nothing of it. The power of noise is exponential."""
        heard = np.flatnonzero(cells[:, 0])
        powers = np.abs(cells[heard[:: 1 + len(heard) // _COLUMNS_TAKEN]].T.copy()) ** 2
        rank = int(_QUIET * powers.shape[1])
        quiet: Array = np.partition(powers, rank)[:, rank] if len(heard) else np.ones(len(powers))
        # The cells are in single precision, whatever the samples are.
        return quiet / -math.log(1 - _QUIET) + WINDOW * max(rounding, float(np.finfo(np.float32).eps) ** 2)

    def columns_of(self, start: float, stop: float) -> slice:
        """Those that see any of these samples."""
        return slice(max(0, int(start // HOP)), min(len(self.cells), int(stop // HOP) + 2))

    def renew(self, columns: slice) -> None:
        """After a change of the samples."""
        gains = self._gains[np.arange(columns.start, columns.stop) // self._stretch]
        self.cells[columns] = self._transformed(columns) * gains
        self.powers[columns] = np.square(np.abs(self.cells[columns]))
