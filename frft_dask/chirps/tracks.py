"""Work with a chirp's track, its frequency against time, as its row gives it. Rows are in any one set of units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frft_dask.chirps.waves import wrapped
from frft_dask.common.dtypes import Array

TRACK_POINTS = 17
ALONG = np.linspace(-0.5, 0.5, TRACK_POINTS)
"""Where the points of a track lie, from the chirp's middle and in units of its duration."""
TRACK_COLUMNS = [f"track_{j}" for j in range(TRACK_POINTS)]
# One chirp lies on another if they differ by less than so many cells of its own resolution, plus this fraction of the
# other's sweep, which the other's splines could have followed.
_CELLS = 2.0
_SWEEP_SHARE = 0.05


def frequency_at(row: Any, times: Any) -> Array:
    """Return a chirp's frequency at `times`. Beyond its ends it continues at its mean rate."""
    within = np.clip(times, row["time"] - row["duration"] / 2, row["time"] + row["duration"] / 2)
    return np.interp(within, row["time"] + row["duration"] * ALONG, row["track"]) + row["rate"] * (times - within)


def bend_of(row: Any) -> float:
    """Return the median distance of a chirp's track from its best straight line."""
    return float(np.median(np.abs(row["track"] - row["frequency"] - row["rate"] * row["duration"] * ALONG)))


def frequency_distance(first: Array, second: Array, real: bool) -> Array:
    """Return the distance between frequencies in cycles a sample, or between their nearest aliases.

    A real signal also holds each frequency's mirror image.
    """
    apart = np.abs(wrapped(first - second))
    return np.minimum(apart, np.abs(wrapped(first + second))) if real else apart


def lies_on(row: Any, other: Any, real: bool = False) -> bool:
    """Tell whether `row` is a piece of `other`, or of its skirts. Both are in samples and cycles."""
    times = row["time"] + row["duration"] * ALONG
    apart = frequency_distance(row["track"], frequency_at(other, times), real)
    is_near = abs(row["time"] - other["time"]) < 1.5 * other["duration"]
    return bool(is_near and np.median(apart) < _CELLS / row["duration"] + _SWEEP_SHARE * np.ptp(other["track"]))


def extents(chirps: Mapping[str, Array]) -> dict[str, Array]:
    """Return the box in time and frequency that each chirp fills."""
    half = chirps["duration"] / 2
    ends = chirps["frequency"][..., None] + (chirps["rate"] * half)[..., None] * [-1, 1]
    track = chirps.get("track", ends)
    return {
        "start_time": chirps["time"] - half,
        "end_time": chirps["time"] + half,
        "low_frequency": track.min(axis=-1),
        "high_frequency": track.max(axis=-1),
    }


def unalias(measured: Array, lowest: float) -> None:
    """Move each row's frequency in place, by whole cycles a sample, to lie from `lowest` up to `lowest` + 1."""
    aliased_by = np.floor(measured["frequency"] - lowest)
    measured["frequency"] -= aliased_by
    measured["track"] -= aliased_by[..., None]
    measured["low"] -= aliased_by
    measured["high"] -= aliased_by
    # Aliases agree on the samples, but are half a turn apart midway between two.
    measured["phase"] -= aliased_by * measured["time"] % 1
