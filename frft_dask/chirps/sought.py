"""Hold the user's limits on the sounds that are sought: their duration, the gap between them, and their SNR."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from frft_dask.common.errors import InputError
from frft_dask.common.quantities import seconds_of

_USUAL_BINS = 128  # A spectrogram has this many bins in its band, where the shortest sound is not known.
# A sweep over so many resolution cells crosses four bins within a window of half its length, which is a main lobe.
_CELLS_OF_A_SWEEP = 16
FEWEST_BINS = 8  # With fewer bins, what lies beside the band leaks into most of it.


def _seconds(value: Any) -> float:
    """Return a number of seconds or a text such as ``4ms`` as a number, and anything else as NaN."""
    if isinstance(value, str) and (seconds := seconds_of(value)):
        return seconds
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def split_range(limits: Any) -> tuple[Any, Any]:
    """Return the two ends of a range that is given as a pair, as two words in a string, or as None for no limits.

    Anything else raises a TypeError or a ValueError.
    """
    if limits is None:
        return None, None
    low, high = limits.split() if isinstance(limits, str) else limits
    return low, high


def _checked_duration(duration: Any) -> tuple[float, float]:
    try:
        low, high = split_range(duration)
    except (TypeError, ValueError):
        low = high = math.nan
    shortest = 0.0 if low is None else _seconds(low)
    longest = math.inf if high is None else _seconds(high)
    if not 0 <= shortest < longest:
        raise InputError(
            f"duration is {duration!r}. Give two times in seconds, (low, high), with low below high. One may be None."
        )
    return shortest, longest


@dataclass(frozen=True)
class SoundLimits:
    """Sound limits say which whole sounds are reported, and what `gap` separates two.

    Times are in seconds, or in samples.
    """

    shortest: float = 0.0
    longest: float = math.inf
    gap: float | None = None
    min_snr_db: float | None = None

    @classmethod
    def checked(cls, duration: Any = None, gap: Any = None, min_snr_db: Any = None) -> "SoundLimits":
        """Return the user's options as numbers, or refuse them."""
        if gap is not None and not 0 <= _seconds(gap) < math.inf:
            raise InputError(f"gap is {gap!r}. Give a time in seconds, such as 0.01.")
        if min_snr_db is not None and not (isinstance(min_snr_db, Real) and math.isfinite(min_snr_db)):
            raise InputError(f"min_snr_db is {min_snr_db!r}. Give a number of decibels, such as 20.")
        least_snr = None if min_snr_db is None else float(min_snr_db)
        return cls(*_checked_duration(duration), None if gap is None else _seconds(gap), least_snr)

    @property
    def has_times(self) -> bool:
        """Tell whether a duration or a gap is stated."""
        return self.shortest > 0 or self.longest < math.inf or self.gap is not None

    def fills_stretches(self, has_rates: bool) -> bool:
        """Tell whether a sound is all that lies in a stretch of time. With rates and no gap, pulses may overlap."""
        return self.gap is not None or (self.has_times and not has_rates)

    def in_units_of(self, step: float) -> "SoundLimits":
        """Return a copy whose times are counted in steps of that length."""
        gap = self.gap / step if self.gap else self.gap
        return replace(self, shortest=self.shortest / step, longest=self.longest / step, gap=gap)

    def window(self, bandwidth: float) -> float:
        """Return the length of a spectrogram's window that resolves the shortest sound, and pauses of half a gap."""
        for_shortest = self.shortest / 2 or _USUAL_BINS / bandwidth
        for_gap = self.gap / 3 if self.gap else math.inf
        limits = [for_shortest, self.longest / 4, for_gap]
        return max(min(limits), FEWEST_BINS / bandwidth)

    def with_times_from_rates(self, rates: tuple[float, float], bandwidth: float) -> "SoundLimits":
        """Return the limits that set the screened search's scales: these if they state times, or else those of `rates`.

        No chirp lasts longer than the slowest takes to cross the band.
        """
        slowest = max(0, rates[0], -rates[1])
        fastest = max(map(abs, rates))
        if self.has_times or not slowest or fastest == math.inf:
            return self
        shortest = math.sqrt(_CELLS_OF_A_SWEEP / math.sqrt(slowest * fastest))
        return replace(self, shortest=shortest, longest=max(2 * shortest, bandwidth / slowest))

    def admits(self, duration: Any, snr_db: Any) -> Any:
        """Tell which sounds lie within the limits."""
        is_clear = True if self.min_snr_db is None else snr_db >= self.min_snr_db
        return (self.shortest <= duration) & (duration <= self.longest) & is_clear


ANY_SOUND = SoundLimits()
