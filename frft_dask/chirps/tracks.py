"""A chirp's frequency against time, from its row. Rows are in any one set of units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frft_dask.chirps.waves import wrapped
from frft_dask.common.dtypes import Array

TRACK_POINTS = 17
ALONG = np.linspace(-0.5, 0.5, TRACK_POINTS)
"""Where the points of a track lie, from the chirp's middle and in units of its duration."""
TRACK_COLUMNS = [f"track_{j}" for j in range(TRACK_POINTS)]
# One chirp lies on another if they differ by less than so many cells of its own resolution, and this fraction of the
# other's sweep, which the splines of that one could have followed.
_CELLS, _OF_THE_SWEEP = 2.0, 0.05


def frequency_at(row: Any, times: Any) -> Array:
    """Beyond its ends a chirp goes on at its mean rate."""
    within = np.clip(times, row["time"] - row["duration"] / 2, row["time"] + row["duration"] / 2)
    return np.interp(within, row["time"] + row["duration"] * ALONG, row["track"]) + row["rate"] * (times - within)


def bend_of(row: Any) -> float:
    """How far its frequency mostly strays from its best line."""
    return float(np.median(np.abs(row["track"] - row["frequency"] - row["rate"] * row["duration"] * ALONG)))


def distance(first: Array, second: Array, real: bool) -> Array:
    """Between frequencies in cycles a sample, or their aliases. A real signal also holds each one's mirror image."""
    apart = np.abs(wrapped(first - second))
    return np.minimum(apart, np.abs(wrapped(first + second))) if real else apart


def lies_on(row: Any, other: Any, real: bool = False) -> bool:
    """Whether `row` is a piece of `other`, or of its skirts. Both are in samples and cycles."""
    times = row["time"] + row["duration"] * ALONG
    apart = distance(row["track"], frequency_at(other, times), real)
    is_near = abs(row["time"] - other["time"]) < 1.5 * other["duration"]
    return bool(is_near and np.median(apart) < _CELLS / row["duration"] + _OF_THE_SWEEP * np.ptp(other["track"]))


def extents(found: Mapping[str, Array]) -> dict[str, Array]:
    """The box in time and frequency that each chirp fills."""
    half = found["duration"] / 2
    ends = found["frequency"][..., None] + (found["rate"] * half)[..., None] * [-1, 1]
    track = found.get("track", ends)
    return {
        "start_time": found["time"] - half,
        "end_time": found["time"] + half,
        "low_frequency": track.min(axis=-1),
        "high_frequency": track.max(axis=-1),
    }


def unalias(measured: Array, lowest: float) -> None:
    """Moves each row's frequency, by whole cycles a sample, to lie from `lowest` up to `lowest` + 1."""
    aliased_by = np.floor(measured["frequency"] - lowest)
    measured["frequency"] -= aliased_by
    measured["track"] -= aliased_by[..., None]
    measured["low"] -= aliased_by
    measured["high"] -= aliased_by
    # Aliases agree on the samples, but are half a turn apart midway between two.
    measured["phase"] -= aliased_by * measured["time"] % 1
