"""Refine the peaks of signals between the steps of a grid, and between the bins of the FFT."""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.sweeps import highest
from frft_dask.sweeps.climbing import FINE_CELLS, climb
from frft_dask.sweeps.dechirping import dechirped_spectra, powers
from frft_dask.transforms.convention import offsets, turns
from frft_dask.transforms.fft.plain import fft_in_place, quick_length
from frft_dask.transforms.per_signal_chirps import times_chirps

PATCH_BINS = 32  # They hold a peak that is nearly in focus, or that of a tapered pulse an eighth as long as the signal.
_FINER = 8  # A coarse grid is swept again in a patch around the peak, this many times as finely, as often as needed.


class RefinedPeaks(NamedTuple):
    """This holds each signal's refined peak, and its spectrum dechirped and shifted at very nearly that place."""

    k: Array
    frequencies: Array
    magnitudes: Array
    spectra: Array
    spectra_k: Array
    spectra_frequencies: Array

    def only(self, index: Array | slice) -> "RefinedPeaks":
        """Return the peaks of the signals that `index` selects."""
        return RefinedPeaks(*(values[index] for values in self))

    def main_lobes(self, n: int) -> tuple[Array, Array]:
        """Return the part of each signal that is its peak, down to the first minimum on each side; and its cells."""
        spectra, width = self.spectra, self.spectra.shape[1]
        lobes = np.zeros_like(spectra)
        counts = np.ones(len(spectra))
        reach = np.arange(min(PATCH_BINS, width // 8) + 1)
        lobes[:, 0] = spectra[:, 0]
        for side in (reach, -reach):
            values = spectra.take(side, axis=1)
            is_falling = np.logical_and.accumulate(np.diff(powers(values), axis=1) < 0, axis=1)
            lobes[:, side[1:]] = np.where(is_falling, values[:, 1:], 0)
            counts += is_falling.sum(axis=1)
        dechirped = np.ascontiguousarray(fft_in_place(lobes, [1], inverse=True)[:, :n])
        return times_chirps(dechirped, offsets(n), self.spectra_k / n, self.spectra_frequencies), counts * n / width


def _patches(spectra: Array, size: int, n: int) -> tuple[Array, Array]:
    """Return the samples that stand for the `size` bins around 0, and add up to bin 0; and their times.

    They lie evenly about the signal's middle, so that none falls where the signal's two ends meet.
    """
    width = spectra.shape[1]
    size = min(size, width)
    bins = np.fft.ifftshift(offsets(size))
    times = (n - 1) / 2 + (np.arange(size) - (size - 1) / 2) * width / size
    ramp = (turns(bins * times[0] / width) * (width / n / size) ** 0.5).astype(spectra.dtype)
    if size < width:
        ramp[2 * bins == -size] = 0  # A bin without a partner would pull the peak to its side.
    return fft_in_place(spectra.take(bins, axis=1) * ramp, [1], inverse=True), times - n // 2


def places_tried(widest: float, n: int) -> float:
    """Return about how many places `refine` tries beside the grid's own, at each of which noise may peak."""
    return 2 * min(_FINER, widest / FINE_CELLS) * min(n, 2 * widest)


def refine(rows: Array, k: Array, frequencies: Array, gaps: Array, widest: float) -> RefinedPeaks:
    """Find the top of the peak near each guess of k and a frequency.

    `gaps` has the cells to search on either side of each k. No grid that these signals could have come from has a gap
    of over `widest`, and where that is 0, k stays as it is.
    """
    n = rows.shape[1]
    width = quick_length(n)
    is_swept = widest > 0
    while widest > FINE_CELLS:
        spacing = max(FINE_CELLS, widest / _FINER)
        cells = spacing * offsets(2 * math.ceil(widest / spacing - 0.5) + 1)
        spectra = dechirped_spectra(rows, k, width, frequencies)
        samples, times = _patches(spectra, quick_length(math.ceil(2 * widest) + PATCH_BINS // 2), n)
        size = len(times)
        tried = highest.highest_powers(samples, times, cells / n**2, 2 * size)[1]
        best = np.where(np.abs(cells) <= gaps[:, None] + spacing / 2, tried.power, -1).argmax(axis=1)
        half_bins = (tried.where[np.arange(len(rows)), best] + size) % (2 * size) - size
        k = k + cells[best] / n
        frequencies = frequencies + half_bins / (2 * width)
        gaps, widest = np.full(len(rows), spacing), spacing
    # A patch's edges bias a long climb a little. The second starts from the top of the first.
    for steps in (3, 1):
        spectra = dechirped_spectra(rows, k, width, frequencies)
        spectra_k, spectra_frequencies = k, frequencies
        samples, times = _patches(spectra, PATCH_BINS, n)
        phases = [times, times**2 / (2 * n)] if is_swept else [times]
        shifts, magnitudes = climb(samples, -np.array(phases), steps)
        frequencies = frequencies + shifts[:, 0]
        if is_swept:
            k = k + shifts[:, 1]
    return RefinedPeaks(k, (frequencies + 0.5) % 1 - 0.5, magnitudes, spectra, spectra_k, spectra_frequencies)
