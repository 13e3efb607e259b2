"""Cut a recording into the stretches of time that its sounds fill, where the user has said how long those are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from frft_dask.chirps.recordings.grouping import FAR_WEAKER, Grouping, Parts
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

_FIRST_REACH = 32  # A run is first looked for in this many columns on either side of its peak.


class Stretch(NamedTuple):
    """A stretch is one sound: its first and last column, its highest level, and the number of its parts."""

    first: int
    last: int
    height: float
    parts: int


def smooth_powers(powers: Array) -> Array:
    """Return the mean power around each cell, which is steadier than the cell.

    It is that of three bins, over three columns or over one, whichever is less. So a sound's ends stay sharp.
    """
    padded = np.pad(powers, 1)
    over_bins = (padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]) / 3
    return np.minimum(over_bins[1:-1], (over_bins[:-2] + over_bins[1:-1] + over_bins[2:]) / 3)


def contour_under(height: float) -> float:
    """Return the level at which a sound of that height ends."""
    return max(T.lowest_contour, FAR_WEAKER * height)


def _run_length(levels: Array, least: float) -> int:
    """Return the number of levels, from the first on, that are over `least`."""
    reach = _FIRST_REACH
    is_over = levels[:reach] > least
    while is_over.all() and reach < len(levels):
        reach *= 4
        is_over = levels[:reach] > least
    return len(is_over) if is_over.all() else int(is_over.argmin())


def _parts(levels: Array) -> Array:
    """Return the first column, the last and the height of each run of columns about a peak, the highest first."""
    unclaimed = levels.copy()
    parts = []
    peaks = np.flatnonzero(levels > T.smooth_peak)
    for peak in peaks[np.argsort(-levels[peaks], kind="stable")].tolist():
        if unclaimed[peak]:
            stopping.check()
            contour = contour_under(levels[peak])
            first = peak + 1 - _run_length(unclaimed[peak::-1], contour)
            stop = peak + _run_length(unclaimed[peak:], contour)
            parts.append((first, stop - 1, levels[peak]))
            unclaimed[first:stop] = 0
    return np.reshape(parts, (-1, 3))


def _cut_to_length(bridged: Array, first: int, last: int, longest: float) -> Iterator[tuple[int, int]]:
    """Yield a stretch as it is; or, if it is too long for one sound, the pieces between its deepest valleys.

    A piece that is still too long loses its tail, which may be reverberation.
    """
    waiting = [(first, last)]
    while waiting:
        first, last = waiting.pop()
        levels = bridged[first : last + 1]
        lower_side = np.minimum(np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1])
        depths = lower_side / np.maximum(levels, T.lowest_contour)
        if last - first <= longest:
            yield first, last
            continue
        if depths.max() < T.valley:
            yield first, first + int(np.flatnonzero(levels >= levels.max() / T.valley)[-1])
            continue
        valley = first + int(depths.argmax())
        for start, stop in ((first, valley), (valley + 1, last + 1)):
            contour = max(contour_under(bridged[start:stop].max()), bridged[valley])
            loud = start + np.flatnonzero(bridged[start:stop] > contour)
            waiting.append((int(loud[0]), int(loud[-1])))


def find_stretches(levels: Array, gap: float, longest: float) -> list[Stretch]:
    """Return the sounds in order of time. `levels` has each column's level, and times are in columns."""
    firsts, lasts, heights = _parts(levels).T
    sounds = Grouping.for_gap(gap).sounds(Parts(firsts, lasts, heights, np.zeros(len(firsts), bool)))
    leaders = sounds.strongest_parts()
    spans = zip(sounds.least(firsts)[leaders].astype(int), sounds.most(lasts)[leaders].astype(int), strict=True)
    # A dip that is shorter than the gap is no valley.
    bridged = scipy.ndimage.grey_closing(levels, max(1, int(min(gap, len(levels)))))
    pieces = sorted(piece for span in spans for piece in _cut_to_length(bridged, *span, longest))
    starts, stops = np.sort(firsts[sounds.is_in_extent]), np.sort(lasts[sounds.is_in_extent])
    result = []
    for first, last in pieces:
        height = float(levels[first : last + 1].max())
        part_count = int(np.searchsorted(starts, last, "right") - np.searchsorted(stops, first))
        result.append(Stretch(first, last, height, part_count))
    return result
