"""Group the parts of a recording into sounds, by the one rule that all searches share.

Parts that are less than a stated gap apart are one sound. Further apart, or where no gap is stated, a part belongs to a
stronger one only as its echo, harmonic or tail: while it stays under a level that falls with the delay, as in the
masking of one sound by another. Two straight pulses, such as a radar's, are never each other's echoes, since a delayed
copy of one is another target. All times are in any one unit.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array

FAR_WEAKER = 0.01
"""A part with under this share of a sound's strength, 20 dB below it, lies outside the sound's extent."""
# The level falls by e over these delays, in units of the reach. They were set on the scorecard's bats.
_DECAY = 20 / 13  # After a sound it falls as reverberation does.
_LEAD_IN = 1 / 13  # Before a sound it falls fast, since no echo lies there.
_OWN_REACH = 2 / 3  # An echo that follows two durations behind may then have a quarter of the share.
_LEAST_SHARE = 1e-9  # No recording has a wider range.
_HARMONICS = np.array([1, 2, 3])[:, None]


class Parts(NamedTuple):
    """Parts are the chirps, or the patches of a spectrogram, to be grouped. Each field has an entry for each part."""

    start: Array
    stop: Array
    strength: Array  # A power or an energy.
    is_straight: Array
    band: tuple[Array, Array] | None = None
    """If given, an echo that is not far weaker must lie in its sound's band, or in that of a harmonic."""


class Sounds(NamedTuple):
    """This tells for each part which sound it belongs to, and whether it counts toward that sound's extent.

    A sound is named by its leader, which is the index of its strongest part.
    """

    leaders: Array
    is_in_extent: Array

    def least(self, values: Array) -> Array:
        """Return, at the index of each leader, the least of the values that its sound's parts have."""
        least = np.array(values, float)
        np.fmin.at(least, self.leaders[self.is_in_extent], values[self.is_in_extent])
        return least

    def most(self, values: Array) -> Array:
        """Return the greatest, as `least` does."""
        return -self.least(-values)

    def total(self, values: Array) -> Array:
        """Return the sum, as `least` does."""
        return np.bincount(self.leaders, values * self.is_in_extent, len(values))

    def strongest_parts(self) -> Array:
        """Return the index of each sound's leader."""
        return np.flatnonzero(self.leaders == np.arange(len(self.leaders)))


@dataclass(frozen=True)
class Grouping:
    """A grouping is the rule for what counts as an echo, and for the `gap` that separates two sounds.

    An echo has at most `share` of a sound's strength up to `reach` from it, and ever less beyond. Without a `reach`, it
    is two thirds of each sound's own duration.
    """

    share: float
    reach: float | None = None
    gap: float | None = None

    @classmethod
    def for_gap(cls, gap: float) -> "Grouping":
        """Return the rule for a stated gap. An echo is then far weaker than its sound."""
        return cls(FAR_WEAKER, gap or None, gap)

    def echo_level(self, start: Any, stop: Any, times: Any) -> Array:
        """Return the most that an echo has at `times`, as a share of a sound that lasts from `start` to `stop`."""
        reach = self.reach or _OWN_REACH * (stop - start) + np.finfo(float).tiny
        beyond = np.maximum(np.maximum(start - times, times - stop) - reach, 0)
        with np.errstate(over="ignore"):
            return self.share * np.exp(-beyond / reach / np.where(times > start, _DECAY, _LEAD_IN))

    def farthest(self, duration: float, least_share: float = _LEAST_SHARE) -> float:
        """Return how far from a sound of that duration any of its parts can lie, if that has `least_share`."""
        return (self.reach or _OWN_REACH * duration) * (1 + _DECAY * math.log(max(1, self.share / least_share)))

    def _echoes(self, parts: Parts) -> Array:
        """Return for each part the strongest one whose echo it is, or else itself."""
        sources = np.arange(len(parts.start))
        middles = (parts.start + parts.stop) / 2
        by_time = np.argsort(middles)
        sorted_middles = middles[by_time]
        for index in np.argsort(-parts.strength, kind="stable").tolist():
            if sources[index] != index:
                continue
            start, stop = parts.start[index], parts.stop[index]
            farthest = self.farthest(stop - start)
            first, last = np.searchsorted(sorted_middles, [start - farthest, stop + farthest])
            near = by_time[first:last]
            is_echo = parts.strength[near] < parts.strength[index] * self.echo_level(start, stop, middles[near])
            is_echo &= (sources[near] == near) & ~(parts.is_straight[index] & parts.is_straight[near])
            if parts.band:
                low, high = parts.band
                bottoms, tops = np.sort([_HARMONICS * low[index], _HARMONICS * high[index]], axis=0)
                is_in_band = ((low[near] <= tops) & (high[near] >= bottoms)).any(axis=0)
                is_echo &= is_in_band | (parts.strength[near] < FAR_WEAKER * parts.strength[index])
            sources[near[is_echo]] = index
        return sources

    def sounds(self, parts: Parts) -> Sounds:
        """Group the parts of one recording."""
        sources = self._echoes(parts)
        is_in_extent = parts.strength >= FAR_WEAKER * parts.strength[sources]
        leaders = sources.copy()
        originals = np.flatnonzero(sources == np.arange(len(sources)))
        if self.gap is not None and len(originals):
            originals = originals[np.argsort(parts.start[originals], kind="stable")]
            pauses = parts.start[originals[1:]] - np.maximum.accumulate(parts.stop[originals])[:-1]
            for run in np.split(originals, 1 + np.flatnonzero(pauses >= self.gap)):
                leaders[run] = run[parts.strength[run].argmax()]
        return Sounds(leaders[sources], is_in_extent)
