"""Tells the rows that only accompany a curved pulse: its harmonics, its near echoes, and what its fit has left.

Straight pulses have none. Their fit leaves nothing, and a delayed copy of one is another target.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.chirps.tracks import ALONG, TRACK_POINTS

TRACK_COLUMNS = [f"track_{j}" for j in range(TRACK_POINTS)]
REACH = 2.0
"""An echo is near up to this many durations of its pulse behind it."""
_HARMONICS = (1, 2, 3)
# A companion has at most this fraction of the pulse's energy.
_WEAKER = 0.25
# The slope of a piece that lasts less than this fraction of the pulse says little, and that of a longer one must agree
# with the pulse's within this factor.
_SHORT, _SLOPE_FACTOR = 0.4, 2.5
# A companion's frequency is one of the pulse's, to within this fraction of its band.
_FRINGE = 0.2
# The fit of a real call leaves up to this fraction of its energy, in pieces of about its size and of any shape.
_REMAINS, _SIZE_FACTOR = 0.03, 3
# Two frames' fits of one pulse differ by no more than this fraction of its duration, and of its band.
_SAME = 0.1

Row = dict[str, Any]


def _energy(row: Row) -> float:
    return row["amplitude"] ** 2 * row["duration"]


class _BentPulse:
    def __init__(self, row: Row) -> None:
        self.row, self.duration = row, row["duration"]
        self.times = row["time"] + self.duration * ALONG
        self.track = np.array([row[name] for name in TRACK_COLUMNS])
        self.band = np.ptp(self.track)

    def is_bent(self) -> bool:
        """By more than one resolution cell."""
        line = self.row["frequency"] + self.row["rate"] * (self.times - self.row["time"])
        return bool(np.abs(self.track - line).max() * self.duration > 1)

    def is_the_same(self, other: Row) -> bool:
        spans = (other["time"] - self.row["time"], other["duration"] - self.duration)
        bands = (other["frequency"] - self.row["frequency"], (other["rate"] - self.row["rate"]) * self.duration / 2)
        return max(map(abs, spans)) < _SAME * self.duration and max(map(abs, bands)) < _SAME * self.band

    def explains(self, other: Row) -> bool:
        if _energy(other) > _WEAKER * _energy(self.row):
            return self.is_the_same(other)
        is_during = -_SHORT <= (other["time"] - self.times[0]) / self.duration <= 1 + REACH / 2
        is_of_its_size = 1 / _SIZE_FACTOR < other["duration"] / self.duration < _SIZE_FACTOR
        if is_during and is_of_its_size and _energy(other) < _REMAINS * _energy(self.row):
            return True
        slopes = np.gradient(self.track, self.times)
        # The pulse fades in and out beyond its track.
        beyond = _SHORT * self.duration * np.linspace(0.25, 1, 4)
        times = np.r_[self.times[0] - beyond, self.times, self.times[-1] + beyond]
        track = np.r_[self.track[0] - beyond * self.row["rate"], self.track, self.track[-1] + beyond * slopes[-1]]
        slopes = np.pad(slopes, len(beyond), "edge")
        for multiple in _HARMONICS:
            at = int(np.abs(track - other["frequency"] / multiple).argmin())
            is_in_band = abs(track[at] - other["frequency"] / multiple) <= _FRINGE * self.band
            is_near = -_SHORT <= (other["time"] - times[at]) / self.duration <= REACH
            ratios = [other["rate"] / (multiple * slope) for slope in (slopes[at], self.row["rate"]) if slope]
            is_alike = any(1 / _SLOPE_FACTOR < ratio < _SLOPE_FACTOR for ratio in ratios)
            if is_in_band and is_near and (is_alike or other["duration"] < _SHORT * self.duration):
                return True
        return False


def companions(rows: Sequence[Row]) -> dict[int, int]:
    """For each row of one recording that is a companion, the row of its pulse."""
    by_time = sorted(range(len(rows)), key=lambda j: rows[j]["time"])
    times, owners, pulses = [rows[j]["time"] for j in by_time], dict[int, int](), set[int]()
    for j in sorted(range(len(rows)), key=lambda j: -_energy(rows[j])):
        if j in owners or not (curve := _BentPulse(rows[j])).is_bent():
            continue
        pulses.add(j)
        first, last = curve.times[0] - _SHORT * curve.duration, curve.times[-1] + REACH * curve.duration
        for other in by_time[bisect_left(times, first) : bisect_right(times, last)]:
            if other not in owners and other not in pulses and _energy(rows[other]) <= _energy(rows[j]):
                owners |= {other: j} if curve.explains(rows[other]) else {}
    return owners


def without_companions(rows: list[Row], recording_columns: list[str]) -> list[Row]:
    """Return the rows that are no companions, in their sequence."""
    by_recording, dropped = defaultdict(list), set[int]()
    for number, row in enumerate(rows):
        by_recording[tuple(row[name] for name in recording_columns)].append(number)
    for numbers in (numbers for numbers in by_recording.values() if len(numbers) > 1):
        dropped.update(numbers[at] for at in companions([rows[number] for number in numbers]))
    return [row for number, row in enumerate(rows) if number not in dropped]
