"""Fit one chirp at a time to a patch of a recording's spectrogram, and subtract it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.recordings.grouping import FAR_WEAKER
from frft_dask.chirps.recordings.sounds import Wave
from frft_dask.chirps.recordings.spectra import Spectra, round_length
from frft_dask.chirps.signals.band import Baseband
from frft_dask.chirps.signals.measuring import Signals, run_pursuit
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.sought import SoundLimits
from frft_dask.chirps.tracks import frequency_at, lies_on
from frft_dask.chirps.waves import as_recorded
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

_FIRST_REACH = 32  # A patch is first looked for in this many columns on either side of its peak.
_EIGHT_NEIGHBOURS = np.ones((3, 3), bool)
_LOBE = 4  # The width of a Hann window's main lobe, in bins.
_MOST_WIDENINGS = 8
_RIM = 1 / 32  # A chirp that reaches into this fraction of a stretch or a band may continue beyond it.


class Box(NamedTuple):
    """A box is a rectangle in the time-frequency plane, in samples and cycles."""

    start: float
    stop: float
    low: float
    high: float

    @classmethod
    def around(cls, row: np.void) -> "Box":
        """Return a box in which a chirp has room to be twice as long."""
        ends = row["time"] + row["duration"] * np.array([-1, 1])
        frequencies = np.append(frequency_at(row, ends), row["track"])
        return cls(ends[0], ends[1], frequencies.min(), frequencies.max())


class FittedChirp(NamedTuple):
    """A fitted chirp has its row of measurements and its samples."""

    row: np.void
    wave: Wave
    is_cut: bool  # Whether it may continue beyond the stretch or the band in which it was fitted.


class Patch(NamedTuple):
    """A patch is the cells that are connected to a column's highest. `cells` is true at those, within `columns`."""

    height: float
    columns: slice
    cells: Array
    height_left: float = 0.0  # The highest open cell of those columns, once the patch's chirp is subtracted.


class PatchFitter:
    """A patch fitter holds what is left of one recording and its spectrogram, and takes chirps out of both."""

    def __init__(self, signal: Signals, search: Search, length: int, window: int) -> None:
        """Take the signal's first `length` samples, for a spectrogram with windows of `window` samples."""
        self._signal = signal
        self._edges = search.band_edges(signal.is_real)
        self.search = replace(search.in_samples(), screened=False, max_chirps=1, sought=SoundLimits())
        self._patch_searches = [replace(self.search, false_alarm=T.patch_false_alarm)]
        scales = search.scales(signal.is_real)
        self._shortest = scales.shortest if search.limits_the_rate else 0
        if scales.has_times:
            # The user has vouched for such sounds. So where a fit fails, a straight line is tried; and unless its rate
            # has to tell it from other sounds, that is judged by its SNR alone.
            false_alarm = T.patch_false_alarm if search.limits_the_rate else T.no_test
            self._patch_searches.append(replace(self.search, curved=False, false_alarm=false_alarm))
        self._is_a_click = np.zeros(length, bool)
        self.spectra = Spectra(signal.samples[0, :length], *self._edges, signal.floor, window)
        self.is_open = np.ones(self.spectra.powers.shape, bool)  # A cell is open until a fit fails on it.
        self.heights = self.spectra.powers.max(axis=1)  # The highest power among each column's open cells.

    def patch_at(self, column: int, within: slice) -> Patch:
        """Return the patch of a column's highest open cell, as far as it lies `within` some columns."""
        powers = self.spectra.powers
        peak_bin = np.argmax(powers[column] * self.is_open[column])
        reach = _FIRST_REACH
        contour = min(max(T.lowest_contour, FAR_WEAKER * powers[column, peak_bin]), powers[column, peak_bin])
        while True:
            first, stop = max(within.start, column - reach), min(within.stop, column + reach)
            labels, _ = scipy.ndimage.label(powers[first:stop] >= contour, _EIGHT_NEIGHBOURS)
            cells = labels == labels[column - first, peak_bin]
            goes_on_before = first > within.start and cells[0].any()
            goes_on_after = stop < within.stop and cells[-1].any()
            if not (goes_on_before or goes_on_after):
                start, last = np.flatnonzero(cells.any(axis=1))[[0, -1]].tolist()
                return Patch(self.heights[column], slice(first + start, first + last + 1), cells[start : last + 1])
            reach *= 4

    def _update_heights(self, columns: slice) -> None:
        self.heights[columns] = (self.spectra.powers[columns] * self.is_open[columns]).max(axis=1)

    def _fit_in_box(self, box: Box, search: Search, room: range) -> FittedChirp | None:
        """Fit one chirp in a box and its margins. Samples outside `room` count as silence."""
        samples = self.spectra.samples
        window = self.spectra.window
        widening = 1 + 2 * T.margin
        n = min(len(samples), round_length(min(len(room), widening * (box.stop - box.start) + 2 * window)))
        start = min(max(room.start, int((box.start + box.stop - n) / 2)), room.stop - n)
        start = min(max(0, start), len(samples) - n)
        whole_band = Baseband.for_band(n, *self._edges, self._signal.is_real)
        bin_count = min(whole_band.count, round_length((widening * (box.high - box.low) + 2 * _LOBE / window) * n))
        if bin_count < SHORTEST:
            return None
        first_bin = int(
            min(
                max(whole_band.first, ((box.low + box.high) * n - bin_count) / 2),
                whole_band.first + whole_band.count - bin_count,
            )
        )
        stretch = samples[None, start : start + n]
        if start < room.start:
            stretch = np.pad(stretch[:, room.start - start :], ((0, 0), (room.start - start, 0)))
        band = replace(whole_band, first=first_bin, count=bin_count)
        narrow = band.downconvert(Signals(stretch, self._signal.missing[:, start : start + n], self._signal.floor))
        is_a_click = self._is_a_click[start + ((np.arange(bin_count) + 0.5) * band.step).astype(int)]
        narrow.samples[0, is_a_click] = 0
        measured, waves = band.upconvert(run_pursuit(narrow, search.in_samples(band.step), 1)[0])
        row = measured[0, 0]
        if np.isnan(row["time"]):
            return None
        # The chirp's extent is taken as fractions of the stretch and of the band.
        begins, ends = (row["time"] + row["duration"] * np.array([-0.5, 0.5])) / n
        lowest, highest = (np.array([row["track"].min(), row["track"].max()]) * n - first_bin) / bin_count
        is_cut = (
            (begins < _RIM and start > room.start)
            or (ends > 1 - _RIM and start + n < room.stop)
            or (lowest < _RIM and first_bin > whole_band.first)
            or (highest > 1 - _RIM and first_bin + bin_count < whole_band.first + whole_band.count)
        )
        row["time"] += start
        # The band-limited wave rings on to the stretch's ends, where it would leave a click. So it is faded there.
        wave = waves[0, 0]
        rising = np.sin(np.linspace(0, np.pi / 2, math.ceil(_RIM * n))) ** 2
        if start > 0:
            wave[: len(rising)] *= rising
        if start + n < len(samples):
            wave[-len(rising) :] *= rising[::-1]
        return FittedChirp(row, Wave(start, wave), bool(is_cut))

    def take_out(self, box: Box, search: Search, least_snr: float = 0, room: range | None = None) -> FittedChirp | None:
        """Fit a chirp, in a wider box for as long as it fills one, and subtract it.

        Return it, or None if no fit passes.
        """
        room = room or range(len(self.spectra.samples))
        chirp = self._fit_in_box(box, search, room)
        if not chirp:
            return None
        for _ in range(_MOST_WIDENINGS):
            wider = self._fit_in_box(Box.around(chirp.row), search, room) if chirp.is_cut else None
            if not (wider and wider.row["energy"] > chirp.row["energy"] and lies_on(chirp.row, wider.row)):
                break
            chirp = wider
        cycles = np.abs(chirp.row["track"]).mean() * chirp.row["duration"]
        if chirp.row["snr"] < least_snr or cycles < max(T.drift_cycles, chirp.row["terms"]):  # Splines draw any drift.
            return None
        start, wave = chirp.wave
        part = self.spectra.samples[start : start + len(wave)]
        part -= as_recorded(wave, part)
        if self._signal.missing.size:
            part[self._signal.missing[0, start:][: len(part)]] = 0
        columns = self.spectra.columns_of(start, start + len(part))
        self.spectra.recompute(columns)
        self._update_heights(columns)
        return chirp

    def take_highest(self, column: int, within: slice, room: range | None = None) -> tuple[FittedChirp | None, Patch]:
        """Fit the patch of a column's highest cell. Return the chirp, or None, and the patch.

        If that does not take out half of the cell's power, the patch is closed.
        """
        stopping.check()
        patch = self.patch_at(column, within)
        hop = self.spectra.hop
        low, high = self.spectra.bins[np.flatnonzero(patch.cells.any(axis=0))[[0, -1]]] / self.spectra.window
        box = Box((patch.columns.start - 0.5) * hop, (patch.columns.stop - 0.5) * hop, low, high)
        chirp = None
        for search in self._patch_searches:
            chirp = self.take_out(box, search, T.least_snr, room)
            if chirp:
                break
        patch = patch._replace(height_left=self.heights[patch.columns].max())
        if self.heights[column] > patch.height / 2:
            was_muted = not chirp and self._mute_if_a_click(column, patch)
            if not was_muted:
                self.is_open[patch.columns] &= ~patch.cells
                self._update_heights(patch.columns)
        return chirp, patch

    def _mute_if_a_click(self, column: int, patch: Patch) -> bool:
        """Mute a peak that is shorter than any sound, and return whether it was.

        Later fits then see silence there, so it hides nothing.
        """
        runs, _ = scipy.ndimage.label(self.heights[patch.columns] > patch.height / T.valley)
        first, last = patch.columns.start + np.flatnonzero(runs == runs[column - patch.columns.start])[[0, -1]]
        hop = self.spectra.hop
        if (last - first + 1) * hop >= self._shortest:
            return False
        self._is_a_click[max(0, (first - 1) * hop) : (last + 1) * hop] = True
        self.is_open[first : last + 1] = False
        self.heights[first : last + 1] = 0
        return True

    def chirps_above(self, levels: Array, longest: float) -> Iterator[tuple[FittedChirp, Patch]]:
        """Yield the chirps at cells above each column's level, the highest first. No patch is far over `longest`."""
        count = len(self.heights)
        reach = int(min(count, longest / self.spectra.hop + 1))
        while True:
            above = self.heights * (self.heights > levels)
            if not above.any():
                return
            column = int(above.argmax())
            chirp, patch = self.take_highest(column, slice(max(0, column - reach), min(count, column + reach + 1)))
            if chirp:
                yield chirp, patch
