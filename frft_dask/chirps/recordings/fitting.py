"""Fits one chirp at a time to a patch of a recording's spectrogram, and subtracts it."""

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
from frft_dask.chirps.signals.measuring import Signals, pursued
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.sought import Sought
from frft_dask.chirps.tracks import frequency_at, lies_on
from frft_dask.chirps.waves import seen
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

_FIRST_REACH = 32  # In columns, on either side of a peak.
_EIGHT_NEIGHBOURS = np.ones((3, 3), bool)
_LOBE = 4  # The width of a Hann window's main lobe, in bins.
_MOST_WIDENINGS = 8
_RIM = 1 / 32  # A chirp that reaches into this fraction of a stretch or a band may go on beyond it.


class Box(NamedTuple):
    """A part of the time-frequency plane, in samples and cycles."""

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


class Fitted(NamedTuple):
    """A chirp, with its samples."""

    row: np.void
    wave: Wave
    is_cut: bool  # By the stretch or the band in which it was fitted.


class Patch(NamedTuple):
    """The cells that hang together with a column's highest. `cells` is true at those, within `columns`."""

    height: float
    columns: slice
    cells: Array
    height_left: float = 0.0  # The highest open cell of those columns, once the patch's chirp is subtracted.


class PatchFitter:
    """Holds what is left of one recording, and its spectrogram."""

    def __init__(self, signal: Signals, search: Search, length: int, window: int) -> None:
        """Take the first `length` samples, with a window of that many."""
        self._signal, self._edges = signal, search.edges(signal.is_real)
        self.search = replace(search.in_samples(), screened=False, max_chirps=1, sought=Sought())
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
        self.is_open = np.ones(self.spectra.powers.shape, bool)  # No fit has failed on these cells.
        self.heights = self.spectra.powers.max(axis=1)  # Of each column's open cells.

    def patch_at(self, column: int, within: slice) -> Patch:
        """Return the patch of a column's highest open cell, as far as it lies `within` some columns."""
        powers = self.spectra.powers
        highest, reach = np.argmax(powers[column] * self.is_open[column]), _FIRST_REACH
        least = min(max(T.lowest_contour, FAR_WEAKER * powers[column, highest]), powers[column, highest])
        while True:
            first, stop = max(within.start, column - reach), min(within.stop, column + reach)
            labels = scipy.ndimage.label(powers[first:stop] >= least, _EIGHT_NEIGHBOURS)[0]
            cells = labels == labels[column - first, highest]
            if not ((first > within.start and cells[0].any()) or (stop < within.stop and cells[-1].any())):
                start, last = np.flatnonzero(cells.any(axis=1))[[0, -1]].tolist()
                return Patch(self.heights[column], slice(first + start, first + last + 1), cells[start : last + 1])
            reach *= 4

    def _measure(self, columns: slice) -> None:
        self.heights[columns] = (self.spectra.powers[columns] * self.is_open[columns]).max(axis=1)

    def _fitted_in(self, box: Box, search: Search, room: range) -> Fitted | None:
        """Fit one chirp in a box and its margins. Samples outside `room` count as silence."""
        samples, window, widening = self.spectra.samples, self.spectra.window, 1 + 2 * T.margin
        n = min(len(samples), round_length(min(len(room), widening * (box.stop - box.start) + 2 * window)))
        start = min(max(room.start, int((box.start + box.stop - n) / 2)), room.stop - n)
        start = min(max(0, start), len(samples) - n)
        whole = Baseband.of(n, *self._edges, self._signal.is_real)
        count = min(whole.count, round_length((widening * (box.high - box.low) + 2 * _LOBE / window) * n))
        if count < SHORTEST:
            return None
        first = int(min(max(whole.first, ((box.low + box.high) * n - count) / 2), whole.first + whole.count - count))
        heard = samples[None, start : start + n]
        if start < room.start:
            heard = np.pad(heard[:, room.start - start :], ((0, 0), (room.start - start, 0)))
        band = replace(whole, first=first, count=count)
        narrow = band.down(Signals(heard, self._signal.missing[:, start : start + n], self._signal.floor))
        narrow.samples[0, self._is_a_click[start + ((np.arange(count) + 0.5) * band.step).astype(int)]] = 0
        measured, parts = band.up(pursued(narrow, search.in_samples(band.step), 1)[0])
        if np.isnan((row := measured[0, 0])["time"]):
            return None
        times = (row["time"] + row["duration"] * np.array([-0.5, 0.5])) / n
        bins = (np.array([row["track"].min(), row["track"].max()]) * n - first) / count
        at_the_rim = (times[0] < _RIM, times[1] > 1 - _RIM, bins[0] < _RIM, bins[1] > 1 - _RIM)
        has_room = (
            start > room.start,
            start + n < room.stop,
            first > whole.first,
            first + count < whole.first + whole.count,
        )
        row["time"] += start
        # Its band rings on to the stretch's ends, where that would leave a click.
        wave, rising = parts[0, 0], np.sin(np.linspace(0, np.pi / 2, math.ceil(_RIM * n))) ** 2
        if start > 0:
            wave[: len(rising)] *= rising
        if start + n < len(samples):
            wave[-len(rising) :] *= rising[::-1]
        return Fitted(row, Wave(start, wave), bool(np.logical_and(at_the_rim, has_room).any()))

    def take_out(self, box: Box, search: Search, least_snr: float = 0, room: range | None = None) -> Fitted | None:
        """Fit a chirp, in a wider box for as long as it fills one, and subtract it."""
        room = room or range(len(self.spectra.samples))
        if not (chirp := self._fitted_in(box, search, room)):
            return None
        for _ in range(_MOST_WIDENINGS):
            wider = self._fitted_in(Box.around(chirp.row), search, room) if chirp.is_cut else None
            if not (wider and wider.row["energy"] > chirp.row["energy"] and lies_on(chirp.row, wider.row)):
                break
            chirp = wider
        cycles = np.abs(chirp.row["track"]).mean() * chirp.row["duration"]
        if chirp.row["snr"] < least_snr or cycles < max(T.drift_cycles, chirp.row["terms"]):  # Splines draw any drift.
            return None
        start, wave = chirp.wave
        part = self.spectra.samples[start : start + len(wave)]
        part -= seen(wave, part)
        if self._signal.missing.size:
            part[self._signal.missing[0, start:][: len(part)]] = 0
        self.spectra.renew(columns := self.spectra.columns_of(start, start + len(part)))
        self._measure(columns)
        return chirp

    def take_highest(self, column: int, within: slice, room: range | None = None) -> tuple[Fitted | None, Patch]:
        """Fit the patch of a column's highest cell. That takes out half of the cell's power, or closes the patch."""
        stopping.check()
        patch, hop = self.patch_at(column, within), self.spectra.hop
        low, high = self.spectra.bins[np.flatnonzero(patch.cells.any(axis=0))[[0, -1]]] / self.spectra.window
        box = Box((patch.columns.start - 0.5) * hop, (patch.columns.stop - 0.5) * hop, low, high)
        chirp = next(filter(None, (self.take_out(box, way, T.least_snr, room) for way in self._patch_searches)), None)
        patch = patch._replace(height_left=self.heights[patch.columns].max())
        if self.heights[column] > patch.height / 2 and (chirp or not self._mute_if_a_click(column, patch)):
            self.is_open[patch.columns] &= ~patch.cells
            self._measure(patch.columns)
        return chirp, patch

    def _mute_if_a_click(self, column: int, patch: Patch) -> bool:
        """Tell whether a peak is shorter than any sound. Later fits then hear silence there, so it hides nothing."""
        runs = scipy.ndimage.label(self.heights[patch.columns] > patch.height / T.valley)[0]
        first, last = patch.columns.start + np.flatnonzero(runs == runs[column - patch.columns.start])[[0, -1]]
        if (last - first + 1) * (hop := self.spectra.hop) >= self._shortest:
            return False
        self._is_a_click[max(0, (first - 1) * hop) : (last + 1) * hop] = True
        self.is_open[first : last + 1], self.heights[first : last + 1] = False, 0
        return True

    def chirps_above(self, levels: Array, longest: float) -> Iterator[tuple[Fitted, Patch]]:
        """Yield the chirps at cells above each column's level, the highest first. No patch is far over `longest`."""
        count = len(self.heights)
        reach = int(min(count, longest / self.spectra.hop + 1))
        while (above := self.heights * (self.heights > levels)).any():
            column = int(above.argmax())
            chirp, patch = self.take_highest(column, slice(max(0, column - reach), min(count, column + reach + 1)))
            if chirp:
                yield chirp, patch
