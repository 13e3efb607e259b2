"""The search in a long recording: look cheaply everywhere, and fit only where something is.

The highest cell of the spectrogram names a patch. The band and the stretch around that are searched, the chirp is
subtracted, and the cells that its event explains are passed over. Last comes a coherent search of what is left.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.recordings import events
from frft_dask.chirps.recordings.faint import faint_chirps
from frft_dask.chirps.recordings.spectra import HOP, WINDOW, Spectra
from frft_dask.chirps.signals.alone import each_alone
from frft_dask.chirps.signals.band import Baseband
from frft_dask.chirps.signals.entry import MEASURED
from frft_dask.chirps.signals.measuring import Found, Signals, pursued
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import frequency_at, lies_on
from frft_dask.chirps.waves import seen
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

_SHORTEST_SCREENED = 1 << 15  # A shorter signal does not tell its floor, and gets the fast search.
_FEWEST_BINS = 8  # A narrower band is first taken out of the signal, so that the window is longer.
_FIRST_REACH = 32  # In columns, on either side of a peak.
_EIGHT_NEIGHBOURS = np.ones((3, 3), bool)
_LOBE = 4 / WINDOW  # The width of the window's main lobe.
_MOST_WIDENINGS = 8
_RIM = 1 / 32  # A chirp that reaches into this fraction of a stretch or a band may go on beyond it.
_RATE_CELLS = 32  # Around a faint chirp's first rate, in which it is looked for again.
_COMPANIONS = 8  # That are removed for each event, on average and at most.


class _Box(NamedTuple):
    """In samples and cycles."""

    start: float
    stop: float
    low: float
    high: float

    @classmethod
    def around(cls, row: np.void) -> "_Box":
        """With room for it to be twice as long."""
        ends = row["time"] + row["duration"] * np.array([-1, 1])
        frequencies = np.append(frequency_at(row, ends), row["track"])
        return cls(ends[0], ends[1], frequencies.min(), frequencies.max())


class _Fitted(NamedTuple):
    row: np.void
    start: int
    wave: Array
    is_cut: bool  # By the stretch or the band in which it was fitted.


def _round_length(least: float) -> int:
    """Four lengths in an octave, so that the search's tables are used again."""
    step = 1 << max(0, int(least).bit_length() - 3)
    return step * math.ceil(least / step)


def _length_before_padding(samples: Array) -> int:
    return len(samples) if samples[-1] else max(_SHORTEST_SCREENED, len(samples) - int(np.argmax(samples[::-1] != 0)))


def _only_pursued(signals: Signals, search: Search, slots: int) -> Found:
    return pursued(signals, search, slots)[0]


class _Screen:
    def __init__(self, signal: Signals, search: Search) -> None:
        self._signal, self._edges = signal, search.edges(signal.is_real)
        self._search = replace(search.in_samples(), screened=False)
        self._in_a_patch = replace(self._search, max_chirps=1, false_alarm=T.patch_false_alarm)
        self._spectra = Spectra(
            signal.samples[0, : _length_before_padding(signal.samples[0])], *self._edges, signal.floor
        )
        self._is_open = np.ones(self._spectra.powers.shape, bool)  # No fit has failed on these cells.
        self._heights = self._spectra.powers.max(axis=1)
        self._levels = np.full(len(self._heights), T.peak, np.float32)  # What the events explain in each column.
        self.chirps: list[_Fitted] = []
        self.may_join: list[bool] = []  # Whether each may make an event with others.

    def _patch(self, column: int) -> tuple[slice, Array]:
        """The columns of the cells that hang together with a column's highest, and which cells those are."""
        powers = self._spectra.powers
        at, reach = np.argmax(powers[column] * self._is_open[column]), _FIRST_REACH
        while True:
            first = max(0, column - reach)
            is_high = powers[first : column + reach] >= max(T.lowest_contour, T.contour * powers[column, at])
            labels = scipy.ndimage.label(is_high, _EIGHT_NEIGHBOURS)[0]
            cells = labels == labels[column - first, at]
            if not ((first and cells[0].any()) or (column + reach < len(powers) and cells[-1].any())):
                start, last = np.flatnonzero(cells.any(axis=1))[[0, -1]]
                return slice(first + start, first + last + 1), cells[start : last + 1]
            reach *= 4

    def _measure(self, columns: slice) -> None:
        self._heights[columns] = (self._spectra.powers[columns] * self._is_open[columns]).max(axis=1)

    def _fitted_in(self, box: _Box, search: Search) -> _Fitted | None:
        samples, missing, widening = self._spectra.samples, self._signal.missing, 1 + 2 * T.margin
        n = min(len(samples), _round_length(widening * (box.stop - box.start) + 2 * WINDOW))
        start = int(min(max(0, (box.start + box.stop - n) / 2), len(samples) - n))
        whole = Baseband.of(n, *self._edges, self._signal.is_real)
        if (count := min(whole.count, _round_length((widening * (box.high - box.low) + 2 * _LOBE) * n))) < SHORTEST:
            return None
        first = int(min(max(whole.first, ((box.low + box.high) * n - count) / 2), whole.first + whole.count - count))
        stretch = Signals(samples[None, start : start + n], missing[:, start : start + n], self._signal.floor)
        measured, parts = replace(whole, first=first, count=count).searched(_only_pursued, stretch, search, 1)
        if np.isnan((row := measured[0, 0])["time"]):
            return None
        times = (row["time"] + row["duration"] * np.array([-0.5, 0.5])) / n
        bins = (np.array([row["track"].min(), row["track"].max()]) * n - first) / count
        at_the_rim = (times[0] < _RIM, times[1] > 1 - _RIM, bins[0] < _RIM, bins[1] > 1 - _RIM)
        goes_on = (start > 0, start + n < len(samples), first > whole.first, first + count < whole.first + whole.count)
        row["time"] += start
        # Its band rings on to the stretch's ends, where that would leave a click.
        wave, rising = parts[0, 0], np.sin(np.linspace(0, np.pi / 2, math.ceil(_RIM * n))) ** 2
        wave[: len(rising)] *= rising if goes_on[0] else 1
        wave[-len(rising) :] *= rising[::-1] if goes_on[1] else 1
        return _Fitted(row, start, wave, bool(np.logical_and(at_the_rim, goes_on).any()))

    def _take_out(self, box: _Box, search: Search, least_snr: float = 0) -> _Fitted | None:
        """Fits a chirp, in a wider box for as long as it fills one, and subtracts it."""
        if not (chirp := self._fitted_in(box, search)):
            return None
        for _ in range(_MOST_WIDENINGS):
            wider = self._fitted_in(_Box.around(chirp.row), search) if chirp.is_cut else None
            if not (wider and wider.row["energy"] > chirp.row["energy"] and lies_on(chirp.row, wider.row)):
                break
            chirp = wider
        cycles = np.abs(chirp.row["track"]).mean() * chirp.row["duration"]
        if chirp.row["snr"] < least_snr or cycles < max(T.drift_cycles, chirp.row["terms"]):  # Splines draw any drift.
            return None
        part = self._spectra.samples[chirp.start : chirp.start + len(chirp.wave)]
        part -= seen(chirp.wave, part)
        if self._signal.missing.size:
            part[self._signal.missing[0, chirp.start :][: len(part)]] = 0
        self._spectra.renew(columns := self._spectra.columns_of(chirp.start, chirp.start + len(part)))
        self._measure(columns)
        return chirp

    def _loud(self, levels: Array) -> Iterator[tuple[_Fitted, float, slice]]:
        """The chirps at cells above `levels`, each with the height and the columns of its patch, the highest first.

        Every turn takes out half of a cell's power, or closes the cell.
        """
        while (above := self._heights * (self._heights > levels)).any():
            stopping.check()
            height, (columns, cells) = above.max(), self._patch(column := int(above.argmax()))
            low, high = self._spectra.bins[np.flatnonzero(cells.any(axis=0))[[0, -1]]] / WINDOW
            box = _Box((columns.start - 0.5) * HOP, (columns.stop - 0.5) * HOP, low, high)
            if chirp := self._take_out(box, self._in_a_patch, T.least_snr):
                yield chirp, height, columns
            if self._heights[column] > height / 2:
                self._is_open[columns] &= ~cells
                self._measure(columns)

    def _those_under(self, row: np.void) -> list[np.void]:
        """The known chirps that it lies on."""
        near = (each.row for each in self.chirps if abs(each.row["time"] - row["time"]) < each.row["duration"])
        return [each for each in near if lies_on(row, each)]

    def _event_count(self) -> int:
        leaders = events.leaders(np.array([chirp.row for chirp in self.chirps], MEASURED), self.may_join)
        return sum(leader == at for at, leader in enumerate(leaders))

    def take_the_loud(self, max_chirps: int) -> None:
        """Take chirps until none is loud, or until they make `max_chirps` events. Some are parts of others."""
        for chirp, height, columns in self._loud(self._levels):
            has_companions = events.has_companions(row := chirp.row, self._heights[columns].max() < T.peak)
            # A pulse that was fitted while another crossed it leaves a piece of itself, which is no target.
            is_leftover = any(row["energy"] < T.much_weaker * each["energy"] for each in self._those_under(row))
            self.chirps.append(chirp)
            self.may_join.append(has_companions or is_leftover)
            if has_companions:
                reach = events.reach(row, T.peak / height)
                near = self._spectra.columns_of(row["time"] - reach, row["time"] + reach)
                masked = T.masked * height * events.masked_share(row, HOP * np.arange(near.start, near.stop))
                self._levels[near] = np.maximum(self._levels[near], masked)
            if len(self.chirps) % (2 * max_chirps) == 0 and self._event_count() >= max_chirps:
                return

    def take_the_faint(self) -> None:
        is_known = ~self._is_open | (self._levels > T.peak)[:, None]
        for row in faint_chirps(self._spectra, is_known, self._search):
            columns = self._spectra.columns_of(*row["time"] + row["duration"] * np.array([-0.5, 0.5]))
            if np.median(self._levels[columns]) > T.peak or self._those_under(row):
                continue
            (low, high), slack = self._search.rates, _RATE_CELLS / row["duration"] ** 2
            middle = min(max(low, row["rate"]), high)
            search = replace(self._search, max_chirps=1, rates=(max(low, middle - slack), min(high, middle + slack)))
            if chirp := self._take_out(_Box.around(row), search):
                self.chirps.append(chirp)
                self.may_join.append(False)

    def companions(self) -> list[_Fitted]:
        """The chirps that were passed over as parts of events."""
        found = self._loud(np.where(self._levels > T.peak, T.peak, np.inf))
        return [chirp for chirp, _, _ in itertools.islice(found, _COMPANIONS * sum(self.may_join))]


def screened(signals: Signals, search: Search, slots: int) -> Found:
    """A row for each event. Its part holds the event's other chirps too."""
    n, real, (low, high) = signals.samples.shape[1], signals.is_real, search.edges(signals.is_real)
    if search.limits_the_band(real) and (n < _SHORTEST_SCREENED or (high - low) * WINDOW < _FEWEST_BINS):
        return Baseband.of(n, low, high, real).searched(screened, signals, search, slots)
    if n < _SHORTEST_SCREENED:
        return each_alone(signals, search, slots)
    found = Found.nothing(signals.samples.shape, search.max_chirps, slots)
    for at in range(len(signals.samples)):
        screen = _Screen(signals.row(at), search)
        screen.take_the_loud(search.max_chirps)
        screen.take_the_faint()
        rows = np.array([each.row for each in screen.chirps], MEASURED)
        leaders = list(events.leaders(rows, screen.may_join))
        kept = sorted({j for j in leaders if leaders[j] == j}, key=lambda j: -rows["energy"][j])[: search.max_chirps]
        found.measured[at, : len(kept)] = rows[kept]
        companions, slot_of = screen.companions() if slots else [], {j: slot for slot, j in enumerate(kept)}
        for each in companions:
            leaders.append(
                leaders[np.argmax(screen.may_join * rows["energy"] * events.masked_share(rows, each.row["time"]))]
            )
        for chirp, leader in zip(screen.chirps + companions, leaders, strict=True):
            if slots and (leader := leaders[leader]) in slot_of:
                found.parts[at, min(slot_of[leader], slots - 1), chirp.start :][: len(chirp.wave)] += chirp.wave
    return found
