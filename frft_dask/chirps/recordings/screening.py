"""The search in a long recording: look cheaply everywhere, and fit only where something is.

A spectrogram shows what is loud. Where the user has said how long the sounds are, it is cut into stretches, and each
gets its strongest chirp. Otherwise chirps are fitted from the highest cell down, and the cells that may be their echoes
are skipped. Last comes a coherent search of what is left.
"""

import itertools
from dataclasses import replace

import numpy as np

from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.recordings import sounds
from frft_dask.chirps.recordings.faint import faint_chirps
from frft_dask.chirps.recordings.fitting import Box, Fitted, PatchFitter
from frft_dask.chirps.recordings.grouping import FAR_WEAKER, Grouping
from frft_dask.chirps.recordings.spectra import round_length
from frft_dask.chirps.recordings.stretches import Stretch, contour_under, smoothed, stretches
from frft_dask.chirps.signals.alone import each_alone
from frft_dask.chirps.signals.band import Baseband
from frft_dask.chirps.signals.entry import MEASURED
from frft_dask.chirps.signals.measuring import Found, Signals
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.sought import ANY_SOUND, FEWEST_BINS
from frft_dask.chirps.tracks import bend_of, lies_on
from frft_dask.common.dtypes import Array

_USUAL_WINDOW = 256  # In samples, where no time is stated. It suits bats, as they are recorded.
# A signal must have so many windows to tell its floor. A stated window may shrink for that; the usual one does not.
_FEWEST_WINDOWS, _FEWEST_USUAL_WINDOWS = 32, 128
_RATE_CELLS = 32  # Around a faint chirp's first rate, in which it is looked for again.
_COMPANIONS = 8  # That are removed for each sound, on average and at most.
_LONGEST_PIECE = 8  # In units of the shortest sound, where the longest is not known.
_ROUNDING = 1 - 1e-9  # Times in seconds seldom come to whole samples exactly.
_FITS_OF_A_STRETCH = 3  # Its highest patch may be a click that lies over the sound.


def _is_straight(row: np.void, leaves_only_noise: bool) -> bool:
    """Tell whether a pulse is seen to be straight, as a radar's is."""
    is_bent = bend_of(row) > T.bent * np.ptp(row["track"])
    return bool(not is_bent and (leaves_only_noise or row["snr"] > T.plainly_straight))


def _rows_of(chirps: list[Fitted]) -> Array:
    return np.array([chirp.row for chirp in chirps], MEASURED)


class _Screen:
    """The search of one recording."""

    def __init__(self, signal: Signals, search: Search, length: int, window: int) -> None:
        self._fitter, self._sought = PatchFitter(signal, search, length, window), search.in_samples().sought
        self._spectra, self._max_chirps = self._fitter.spectra, search.max_chirps
        self._scales = search.scales(signal.is_real)
        self._takes_stretches = self._sought.fills_stretches(search.limits_the_rate)
        if self._takes_stretches:
            self._grouping = Grouping.over(max(self._sought.gap or 0, self._spectra.window))
        else:
            self._grouping = Grouping(share=1.0, reach=T.echo_reach * window)
        columns = len(self._fitter.heights)
        self._echo_levels = np.full(columns, T.peak, np.float32)  # What may be a part of a known sound.
        self._in_a_stretch = np.zeros(columns, bool)
        self._whole_sounds: list[Fitted] = []  # The strongest chirp of each stretch, with the stretch's extent.
        self._parts: list[Fitted] = []  # These have yet to be grouped.
        self._is_straight: list[bool] = []

    def _widen(self, row: np.void, first: int, last: int, slack: float) -> None:
        """Give a chirp's row the times of some columns, where those reach over `slack` windows beyond its own."""
        hop, half = self._spectra.hop, row["duration"] / 2 + slack * self._spectra.window
        if first * hop < row["time"] - half:
            row["start"] = first * hop
        if last * hop > row["time"] + half:
            row["stop"] = last * hop

    def _mask_around(self, start: float, stop: float, height: float) -> None:
        """Raise the levels around a sound to those that its echoes may have."""
        reach = self._grouping.farthest(stop - start, T.peak / height)
        near = self._spectra.columns_of(start - reach, stop + reach)
        shares = self._grouping.echo_level(start, stop, self._spectra.hop * np.arange(near.start, near.stop))
        self._echo_levels[near] = np.maximum(self._echo_levels[near], T.masked * height * shares)

    def _those_under(self, row: np.void) -> list[np.void]:
        """Return the known chirps that it lies on."""
        known = (chirp.row for chirp in (*self._whole_sounds, *self._parts))
        return [
            other for other in known if abs(other["time"] - row["time"]) < other["duration"] and lies_on(row, other)
        ]

    def _take_the_loud(self) -> None:
        """Take chirps until none is loud, or until they make `max_chirps` sounds."""
        for chirp, patch in self._fitter.chirps_above(self._echo_levels, self._scales.longest):
            row, columns = chirp.row, patch.columns
            # A stated rate describes a pulse, whatever lies around it.
            is_straight = _is_straight(row, self._scales.has_times or patch.height_left < T.peak)
            # A pulse that was fitted while another crossed it leaves a piece of itself, which is no target.
            is_leftover = any(row["energy"] < T.much_weaker * other["energy"] for other in self._those_under(row))
            self._parts.append(chirp)
            self._is_straight.append(is_straight and not is_leftover)
            if not is_straight and not self._scales.has_times:
                self._widen(row, columns.start, columns.stop - 1, slack=1)
            if not is_straight:
                self._mask_around(row["time"] - row["duration"] / 2, row["time"] + row["duration"] / 2, patch.height)
            if len(self._parts) % (2 * self._max_chirps) == 0 and len(self._sounds()[2]) == self._max_chirps:
                return

    def _strongest_in(self, stretch: Stretch, room: range) -> Fitted | None:
        """Fit the highest patch of a stretch that holds a chirp."""
        columns, hop = slice(stretch.first, stretch.last + 1), self._spectra.hop
        for _ in range(_FITS_OF_A_STRETCH):
            if (heights := self._fitter.heights[columns]).max() < contour_under(stretch.height):
                break
            chirp, _ = self._fitter.take_highest(stretch.first + int(heights.argmax()), columns, room)
            if chirp and abs(2 * chirp.row["time"] - (stretch.first + stretch.last) * hop) < (
                chirp.row["duration"] + (stretch.last - stretch.first) * hop
            ):
                return chirp
        return None

    def _take_a_stretch(self, stretch: Stretch, room: range, powers: Array) -> Fitted | None:
        """Return a stretch's strongest chirp, with the extent of the whole sound in its row."""
        if not (chirp := self._strongest_in(stretch, room)):
            return None
        row, window = chirp.row, self._spectra.window
        self._widen(row, stretch.first, stretch.last, slack=1 / 2)
        is_loud = powers[stretch.first : stretch.last + 1].max(axis=0) > max(T.smooth_peak, FAR_WEAKER * stretch.height)
        if is_loud.any():
            low, high = self._spectra.bins[np.flatnonzero(is_loud)[[0, -1]]]
            # The window and the smoothing spread a tone over so many bins on either side.
            if low + T.blur < row["track"].min() * window:
                row["low"] = (low + 1) / window
            if high - T.blur > row["track"].max() * window:
                row["high"] = (high - 1) / window
        row["parts"] = stretch.parts
        return chirp

    def _take_the_stretches(self) -> None:
        """Give each stretch its strongest chirp, the highest stretch first."""
        hop, sought, gap = self._spectra.hop, self._sought, self._grouping.gap or 0
        powers, is_taken = smoothed(self._spectra.powers), np.zeros(len(self._in_a_stretch), bool)
        found = stretches(powers.max(axis=1), gap / hop, sought.longest / hop)
        # A fit keeps clear of loud neighbours. A faint one may be a piece of the same chirp, which noise has cut off.
        fences = np.array([(each.first, each.last) for each in found if each.height > T.peak]).reshape(-1, 2)
        for stretch in sorted(found, key=lambda each: -each.height):
            first, last, height, _ = stretch
            is_loud = height > T.peak
            if is_loud:
                self._in_a_stretch[self._spectra.columns_of(first * hop - gap, last * hop + gap)] = True
                self._mask_around(first * hop, last * hop, height)
            is_too_short = is_loud and (last - first + 2) * hop < sought.shortest
            if is_too_short or (last - first - 2) * hop > sought.longest or is_taken[first : last + 1].any():
                continue
            before, after = fences[fences[:, 1] < first, 1], fences[fences[:, 0] > last, 0]
            start = (before.max() + 1) * hop if len(before) else 0
            stop = (after.min() - 1) * hop if len(after) else len(self._spectra.samples)
            if chirp := self._take_a_stretch(stretch, range(start, stop), powers):
                self._whole_sounds.append(chirp)
                (row,) = sounds.with_extents(_rows_of([chirp]))
                self._in_a_stretch[self._spectra.columns_of(row["start"] - gap, row["stop"] + gap)] = True
                is_taken[int(max(0, row["start"]) / hop) + 1 : int(row["stop"] / hop)] = True

    def _take_the_faint(self) -> None:
        is_explained = self._in_a_stretch | (self._echo_levels > T.peak)
        search = replace(self._fitter.search, max_chirps=self._max_chirps)
        for row in faint_chirps(self._spectra, ~self._fitter.is_open | is_explained[:, None], search):
            columns = self._spectra.columns_of(*row["time"] + row["duration"] * np.array([-0.5, 0.5]))
            if is_explained[columns].mean() >= 1 / 2 or self._those_under(row):
                continue
            if self._spectra.may_be_of_a_codec(row["track"]):
                continue
            (low, high), slack = search.rates, _RATE_CELLS / row["duration"] ** 2
            middle = min(max(low, row["rate"]), high)
            narrowed = replace(self._fitter.search, rates=(max(low, middle - slack), min(high, middle + slack)))
            if chirp := self._fitter.take_out(Box.around(row), narrowed):
                self._parts.append(chirp)
                self._is_straight.append(True)

    def _sounds(self) -> tuple[Array, Array, Array]:
        """Return the rows of all chirps, the leader of each, and the places of the leaders that are reported."""
        parts, leaders = sounds.grouped(_rows_of(self._parts), self._grouping, np.array(self._is_straight, bool))
        whole = sounds.with_extents(_rows_of(self._whole_sounds))
        rows, leaders = np.concatenate([parts, whole]), np.append(leaders, len(parts) + np.arange(len(whole)))
        return rows, leaders, sounds.admitted(rows, leaders, self._sought)[: self._max_chirps]

    def _companions(self, rows: Array, leaders: Array, kept: Array) -> list[tuple[int, sounds.Wave]]:
        """Fit the chirps that were skipped as parts of sounds, and return each with the leader of its sound."""
        may_own = ~np.append(np.array(self._is_straight, bool), np.zeros(len(self._whole_sounds), bool))
        is_wanted = np.zeros(len(self._in_a_stretch), bool) if self._takes_stretches else self._echo_levels > T.peak
        for row in rows[kept] if self._takes_stretches else ():
            is_wanted[self._spectra.columns_of(row["start"], row["stop"])] = True
        fitted = self._fitter.chirps_above(np.where(is_wanted, T.peak, np.inf), self._scales.longest)
        owned = []
        for chirp, _ in itertools.islice(fitted, _COMPANIONS * int(may_own.sum())):
            levels = self._grouping.echo_level(rows["start"], rows["stop"], chirp.row["time"])
            owned.append((leaders[np.argmax(may_own * rows["energy"] * levels)], chirp.wave))
        return owned

    def search_into(self, found: Found, at: int) -> None:
        """Search the recording, and give its sounds to the signal `at`."""
        if self._takes_stretches:
            self._take_the_stretches()
        else:
            self._take_the_loud()
        self._take_the_faint()
        rows, leaders, kept = self._sounds()
        waves = list(zip(leaders, (chirp.wave for chirp in (*self._parts, *self._whole_sounds)), strict=True))
        companions = self._companions(rows, leaders, kept) if found.parts.size else []
        sounds.put_sounds(found, at, rows, kept, waves + companions)


def _window(search: Search, n: int, real: bool) -> int | None:
    """Return the samples of the spectrogram's window, or None if a signal of `n` is too short to be screened."""
    low, high = search.edges(real)
    if not (scales := search.scales(real)).has_times:
        return _USUAL_WINDOW if n >= _FEWEST_USUAL_WINDOWS * _USUAL_WINDOW else None
    window = min(scales.window(high - low), n / _FEWEST_WINDOWS)
    return 2 * round_length(window / 2 * _ROUNDING) if window * (high - low) >= FEWEST_BINS * _ROUNDING else None


def _unscreened(signals: Signals, search: Search, slots: int) -> Found:
    """Return what the fast search finds."""
    n, real = signals.samples.shape[1], signals.is_real
    if search.limits_the_band(real):
        return Baseband.of(n, *search.edges(real), real).searched(_unscreened, signals, search, slots)
    if search.selects_sounds:
        return sounds.of_whole_signals(each_alone, signals, search, slots, are_looks=False)
    return each_alone(signals, search, slots)


def _never_pauses(signal: Signals, search: Search, length: int) -> bool:
    """Tell whether even the quietest piece holds a pulse that is sought, as under a jammer. They would be its floor."""
    scales = search.scales(signal.is_real)
    if not scales.has_times or search.sought.fills_stretches(search.limits_the_rate):
        return False
    size = min(length, round_length(2 * min(scales.longest, _LONGEST_PIECE * max(scales.shortest, SHORTEST))))
    start = size * int(np.linalg.norm(signal.samples[0, : length // size * size].reshape(-1, size), axis=1).argmin())
    piece = Signals(signal.samples[:, start : start + size], signal.missing[:, start : start + size], signal.floor)
    if search.is_too_short(size, signal.is_real):
        return False
    return bool(
        np.isfinite(_unscreened(piece, replace(search, max_chirps=1, sought=ANY_SOUND), 0).measured["time"]).any()
    )


def screened(signals: Signals, search: Search, slots: int) -> Found:
    """Return a row for each sound. Its part holds the sound's other chirps too."""
    n, real, (low, high) = signals.samples.shape[1], signals.is_real, search.edges(signals.is_real)
    if (window := _window(search, n, real)) is None:
        return _unscreened(signals, search, slots)
    if (high - low) * window < FEWEST_BINS * _ROUNDING:
        return Baseband.of(n, low, high, real).searched(screened, signals, search, slots)
    found = Found.nothing(signals.samples.shape, search.max_chirps, slots)
    fewest = window * (_FEWEST_WINDOWS if search.scales(real).has_times else _FEWEST_USUAL_WINDOWS)
    for at, samples in enumerate(signals.samples):
        length = max(n - int(np.argmax(samples[::-1] != 0)), min(n, fewest))  # Without the zeros that pad a frame.
        if _never_pauses(signal := signals.row(at), search, length):
            found.measured[at : at + 1], found.parts[at : at + 1] = _unscreened(signal, search, slots)
        else:
            _Screen(signal, search, length, window).search_into(found, at)
    return found
