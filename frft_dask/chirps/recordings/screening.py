"""Search a long recording: look cheaply everywhere, and fit only where something is.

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
from frft_dask.chirps.recordings.fitting import Box, FittedChirp, PatchFitter
from frft_dask.chirps.recordings.grouping import FAR_WEAKER, Grouping
from frft_dask.chirps.recordings.spectra import round_length
from frft_dask.chirps.recordings.stretches import Stretch, contour_under, find_stretches, smooth_powers
from frft_dask.chirps.signals.alone import search_each_signal
from frft_dask.chirps.signals.band import Baseband
from frft_dask.chirps.signals.entry import MEASURED
from frft_dask.chirps.signals.measuring import Detections, Signals
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.sought import ANY_SOUND, FEWEST_BINS
from frft_dask.chirps.tracks import bend_of, lies_on
from frft_dask.common.dtypes import Array

_USUAL_WINDOW = 256  # A window has this many samples where no time is stated. That suits recordings of bats.
# A signal must have so many windows to show its floor. A stated window may shrink for that; the usual one does not.
_FEWEST_WINDOWS, _FEWEST_USUAL_WINDOWS = 32, 128
_RATE_CELLS = 32  # A faint chirp is fitted again within this many resolution cells of its first rate.
_COMPANIONS = 8  # At most this many echoes and other parts are removed for each sound, on average.
_LONGEST_PIECE = 8  # Where the longest sound is not known, it is taken as this many times the shortest.
_ROUNDING = 1 - 1e-9  # Times in seconds seldom come to whole samples exactly.
_FITS_OF_A_STRETCH = 3  # Several fits are tried, since the highest patch may be a click that lies over the sound.


def _is_straight(row: np.void, leaves_only_noise: bool) -> bool:
    """Tell whether a pulse is seen to be straight, as a radar's is."""
    is_bent = bend_of(row) > T.bent * np.ptp(row["track"])
    return bool(not is_bent and (leaves_only_noise or row["snr"] > T.plainly_straight))


def _rows_of(chirps: list[FittedChirp]) -> Array:
    return np.array([chirp.row for chirp in chirps], MEASURED)


class _Screen:
    """A screen holds the state of the search in one recording."""

    def __init__(self, signal: Signals, search: Search, length: int, window: int) -> None:
        self._fitter = PatchFitter(signal, search, length, window)
        self._sought = search.in_samples().sought
        self._spectra = self._fitter.spectra
        self._max_chirps = search.max_chirps
        self._scales = search.scales(signal.is_real)
        self._takes_stretches = self._sought.fills_stretches(search.limits_the_rate)
        if self._takes_stretches:
            self._grouping = Grouping.for_gap(max(self._sought.gap or 0, self._spectra.window))
        else:
            self._grouping = Grouping(share=1.0, reach=T.echo_reach * window)
        columns = len(self._fitter.heights)
        self._echo_levels = np.full(columns, T.peak, np.float32)  # Under these, a cell may be of a known sound.
        self._in_a_stretch = np.zeros(columns, bool)
        self._whole_sounds: list[FittedChirp] = []  # The strongest chirp of each stretch, with the stretch's extent.
        self._parts: list[FittedChirp] = []  # These have yet to be grouped.
        self._is_straight: list[bool] = []

    def _widen_row(self, row: np.void, first: int, last: int, slack: float) -> None:
        """Give a chirp's row the times of some columns, where those reach over `slack` windows beyond its own."""
        hop = self._spectra.hop
        half = row["duration"] / 2 + slack * self._spectra.window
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

    def _known_chirps_under(self, row: np.void) -> list[np.void]:
        """Return the rows of the known chirps on which `row` lies."""
        known = (chirp.row for chirp in (*self._whole_sounds, *self._parts))
        return [
            other for other in known if abs(other["time"] - row["time"]) < other["duration"] and lies_on(row, other)
        ]

    def _take_loud_chirps(self) -> None:
        """Take chirps until none is loud, or until they make `max_chirps` sounds."""
        for chirp, patch in self._fitter.chirps_above(self._echo_levels, self._scales.longest):
            row = chirp.row
            columns = patch.columns
            # A stated rate describes a pulse, whatever lies around it.
            is_straight = _is_straight(row, self._scales.has_times or patch.height_left < T.peak)
            # A pulse that was fitted while another crossed it leaves a piece of itself, which is no target.
            is_leftover = any(
                row["energy"] < T.much_weaker * other["energy"] for other in self._known_chirps_under(row)
            )
            self._parts.append(chirp)
            self._is_straight.append(is_straight and not is_leftover)
            if not is_straight:
                if not self._scales.has_times:
                    self._widen_row(row, columns.start, columns.stop - 1, slack=1)
                self._mask_around(row["time"] - row["duration"] / 2, row["time"] + row["duration"] / 2, patch.height)
            if len(self._parts) % (2 * self._max_chirps) == 0:
                _, _, reported = self._sounds()
                if len(reported) == self._max_chirps:
                    return

    def _strongest_in(self, stretch: Stretch, room: range) -> FittedChirp | None:
        """Fit the highest patch of a stretch that holds a chirp."""
        columns = slice(stretch.first, stretch.last + 1)
        hop = self._spectra.hop
        for _ in range(_FITS_OF_A_STRETCH):
            heights = self._fitter.heights[columns]
            if heights.max() < contour_under(stretch.height):
                break
            chirp, _ = self._fitter.take_highest(stretch.first + int(heights.argmax()), columns, room)
            if not chirp:
                continue
            # The two overlap if their middles are less than half of their summed lengths apart.
            twice_apart = abs(2 * chirp.row["time"] - (stretch.first + stretch.last) * hop)
            if twice_apart < chirp.row["duration"] + (stretch.last - stretch.first) * hop:
                return chirp
        return None

    def _take_stretch(self, stretch: Stretch, room: range, powers: Array) -> FittedChirp | None:
        """Return a stretch's strongest chirp, with the extent of the whole sound in its row."""
        chirp = self._strongest_in(stretch, room)
        if not chirp:
            return None
        row = chirp.row
        window = self._spectra.window
        self._widen_row(row, stretch.first, stretch.last, slack=1 / 2)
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

    def _take_stretches(self) -> None:
        """Give each stretch its strongest chirp, the highest stretch first."""
        hop = self._spectra.hop
        sought = self._sought
        gap = self._grouping.gap or 0
        powers = smooth_powers(self._spectra.powers)
        is_taken = np.zeros(len(self._in_a_stretch), bool)
        candidates = find_stretches(powers.max(axis=1), gap / hop, sought.longest / hop)
        # A fit keeps clear of loud neighbours. A faint one may be a piece of the same chirp, which noise has cut off.
        loud_firsts = np.array([stretch.first for stretch in candidates if stretch.height > T.peak])
        loud_lasts = np.array([stretch.last for stretch in candidates if stretch.height > T.peak])
        for stretch in sorted(candidates, key=lambda stretch: -stretch.height):
            first, last, height, _ = stretch
            is_loud = height > T.peak
            if is_loud:
                self._in_a_stretch[self._spectra.columns_of(first * hop - gap, last * hop + gap)] = True
                self._mask_around(first * hop, last * hop, height)
            is_too_short = is_loud and (last - first + 2) * hop < sought.shortest
            is_too_long = (last - first - 2) * hop > sought.longest
            if is_too_short or is_too_long or is_taken[first : last + 1].any():
                continue
            before = loud_lasts[loud_lasts < first]
            after = loud_firsts[loud_firsts > last]
            start = (before.max() + 1) * hop if len(before) else 0
            stop = (after.min() - 1) * hop if len(after) else len(self._spectra.samples)
            if chirp := self._take_stretch(stretch, range(start, stop), powers):
                self._whole_sounds.append(chirp)
                (row,) = sounds.with_extents(_rows_of([chirp]))
                self._in_a_stretch[self._spectra.columns_of(row["start"] - gap, row["stop"] + gap)] = True
                is_taken[int(max(0, row["start"]) / hop) + 1 : int(row["stop"] / hop)] = True

    def _take_faint_chirps(self) -> None:
        """Search coherently in what is left, and take the chirps that no known sound explains."""
        is_explained = self._in_a_stretch | (self._echo_levels > T.peak)
        search = replace(self._fitter.search, max_chirps=self._max_chirps)
        for row in faint_chirps(self._spectra, ~self._fitter.is_open | is_explained[:, None], search):
            start, stop = row["time"] + row["duration"] * np.array([-0.5, 0.5])
            columns = self._spectra.columns_of(start, stop)
            if is_explained[columns].mean() >= 1 / 2 or self._known_chirps_under(row):
                continue
            if self._spectra.may_be_codec_artefact(row["track"]):
                continue
            low, high = search.rates
            slack = _RATE_CELLS / row["duration"] ** 2
            middle = min(max(low, row["rate"]), high)
            narrowed = replace(self._fitter.search, rates=(max(low, middle - slack), min(high, middle + slack)))
            if chirp := self._fitter.take_out(Box.around(row), narrowed):
                self._parts.append(chirp)
                self._is_straight.append(True)

    def _sounds(self) -> tuple[Array, Array, Array]:
        """Return the rows of all chirps, the leader of each, and the indices of the leaders that are reported."""
        parts, leaders = sounds.group_rows(_rows_of(self._parts), self._grouping, np.array(self._is_straight, bool))
        whole = sounds.with_extents(_rows_of(self._whole_sounds))
        rows = np.concatenate([parts, whole])
        leaders = np.append(leaders, len(parts) + np.arange(len(whole)))
        return rows, leaders, sounds.sought_leaders(rows, leaders, self._sought)[: self._max_chirps]

    def _fit_companions(self, rows: Array, leaders: Array, kept: Array) -> list[tuple[int, sounds.Wave]]:
        """Fit the chirps that were skipped as parts of sounds, and return each with the leader of its sound."""
        may_have_echoes = ~np.append(np.array(self._is_straight, bool), np.zeros(len(self._whole_sounds), bool))
        if self._takes_stretches:
            is_wanted = np.zeros(len(self._in_a_stretch), bool)
            for row in rows[kept]:
                is_wanted[self._spectra.columns_of(row["start"], row["stop"])] = True
        else:
            is_wanted = self._echo_levels > T.peak
        fitted = self._fitter.chirps_above(np.where(is_wanted, T.peak, np.inf), self._scales.longest)
        companions = []
        for chirp, _ in itertools.islice(fitted, _COMPANIONS * int(may_have_echoes.sum())):
            levels = self._grouping.echo_level(rows["start"], rows["stop"], chirp.row["time"])
            source = np.argmax(may_have_echoes * rows["energy"] * levels)
            companions.append((leaders[source], chirp.wave))
        return companions

    def search_into(self, detections: Detections, index: int) -> None:
        """Search the recording, and write its sounds to the signal `index` of `detections`."""
        if self._takes_stretches:
            self._take_stretches()
        else:
            self._take_loud_chirps()
        self._take_faint_chirps()
        rows, leaders, kept = self._sounds()
        waves = list(zip(leaders, (chirp.wave for chirp in (*self._parts, *self._whole_sounds)), strict=True))
        companions = self._fit_companions(rows, leaders, kept) if detections.waves.size else []
        sounds.put_sounds(detections, index, rows, kept, waves + companions)


def _window_length(search: Search, n: int, real: bool) -> int | None:
    """Return the samples of the spectrogram's window, or None if a signal of `n` is too short to be screened."""
    low, high = search.band_edges(real)
    scales = search.scales(real)
    if not scales.has_times:
        return _USUAL_WINDOW if n >= _FEWEST_USUAL_WINDOWS * _USUAL_WINDOW else None
    window = min(scales.window(high - low), n / _FEWEST_WINDOWS)
    return 2 * round_length(window / 2 * _ROUNDING) if window * (high - low) >= FEWEST_BINS * _ROUNDING else None


def _unscreened_search(signals: Signals, search: Search, slots: int) -> Detections:
    """Return what the fast search finds."""
    n = signals.samples.shape[1]
    real = signals.is_real
    if search.limits_the_band(real):
        return Baseband.for_band(n, *search.band_edges(real), real).run_search(
            _unscreened_search, signals, search, slots
        )
    if search.selects_sounds:
        return sounds.search_for_sounds(search_each_signal, signals, search, slots, are_looks=False)
    return search_each_signal(signals, search, slots)


def _never_pauses(signal: Signals, search: Search, length: int) -> bool:
    """Tell whether even the quietest piece holds a pulse that is sought, as under a jammer.

    A spectrogram would take such pulses for its floor.
    """
    scales = search.scales(signal.is_real)
    if not scales.has_times or search.sought.fills_stretches(search.limits_the_rate):
        return False
    size = min(length, round_length(2 * min(scales.longest, _LONGEST_PIECE * max(scales.shortest, SHORTEST))))
    pieces = signal.samples[0, : length // size * size].reshape(-1, size)
    start = size * int(np.linalg.norm(pieces, axis=1).argmin())
    piece = Signals(signal.samples[:, start : start + size], signal.missing[:, start : start + size], signal.floor)
    if search.is_too_short(size, signal.is_real):
        return False
    detections = _unscreened_search(piece, replace(search, max_chirps=1, sought=ANY_SOUND), 0)
    return bool(np.isfinite(detections.measured["time"]).any())


def screened_search(signals: Signals, search: Search, slots: int) -> Detections:
    """Run the screened search, and return a row for each sound. Its wave holds the sound's other chirps too."""
    n = signals.samples.shape[1]
    real = signals.is_real
    low, high = search.band_edges(signals.is_real)
    window = _window_length(search, n, real)
    if window is None:
        return _unscreened_search(signals, search, slots)
    if (high - low) * window < FEWEST_BINS * _ROUNDING:
        return Baseband.for_band(n, low, high, real).run_search(screened_search, signals, search, slots)
    detections = Detections.empty(signals.samples.shape, search.max_chirps, slots)
    fewest_samples = window * (_FEWEST_WINDOWS if search.scales(real).has_times else _FEWEST_USUAL_WINDOWS)
    for index, samples in enumerate(signals.samples):
        trailing_zeros = int(np.argmax(samples[::-1] != 0))  # These pad a frame, and are left out.
        length = max(n - trailing_zeros, min(n, fewest_samples))
        signal = signals.row(index)
        if _never_pauses(signal, search, length):
            detections.measured[index : index + 1], detections.waves[index : index + 1] = _unscreened_search(
                signal, search, slots
            )
        else:
            _Screen(signal, search, length, window).search_into(detections, index)
    return detections
