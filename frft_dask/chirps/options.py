"""The settings of a search, checked and in units of samples."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from frft_dask.chirps.sought import ANY_SOUND, Sought
from frft_dask.common.errors import InputError, suggest

SHORTEST = 8  # Signals and image sides below this report nothing.
MAX_CHIRPS = 1000
# Tones and other chirps that are not asked for are fitted too, up to this many, so that they hide nothing.
MAX_UNREPORTED = 12
FFTS_OF_A_SCAN = 20  # For rings, counted along one axis of the image. That decides what computes them.


def word(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if (text := str(value).strip().lower()) not in choices:
        raise InputError(f"{name} is {value!r}. {suggest(text, choices)}")
    return text


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}. Give a finite number above 0.")
    return float(value)


def checked_rates(rates: Any) -> tuple[float, float]:
    """Return a range of rates as two numbers. An end that is None is open."""
    try:
        low, high = (None, None) if rates is None else rates.split() if isinstance(rates, str) else rates
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high or (low == high and math.isfinite(low))):
        raise InputError(f"rates is {rates!r}. Give (low, high), with low below high, or equal if it is known.")
    return low, high


def checked_max_chirps(max_chirps: Any) -> int:
    """Return `max_chirps` as an int, or refuse it."""
    if not isinstance(max_chirps, Integral) or not 1 <= int(max_chirps) <= MAX_CHIRPS:
        raise InputError(f"max_chirps is {max_chirps!r}. Give a whole number from 1 to {MAX_CHIRPS}.")
    return int(max_chirps)


def checked_band(band: Any) -> tuple[float, float]:
    """An end that is None is open."""
    try:
        low, high = (None, None) if band is None else band.split() if isinstance(band, str) else band
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"band is {band!r}. Give two frequencies, (low, high), with low below high. One may be None.")
    return low, high


@dataclass(frozen=True)
class Search:
    """`steps` holds the distance between samples on each axis. The limits on rates are in the user's units."""

    steps: tuple[float, ...]
    max_chirps: int
    exhaustive: bool
    false_alarm: float
    rates: tuple[float, float]
    min_rate: float | None  # None: whatever can be told from a tone.
    curved: bool = False
    band: tuple[float, float] = (-math.inf, math.inf)
    screened: bool = False
    in_windows: bool = True  # Whether short, loud chirps are looked for too.
    is_white: bool = False  # Whether the noise has been whitened already.
    wavelength: float | None = None
    cautious: bool | None = None  # For the removal of rings, else None: whether those that are scenery stay.
    sought: Sought = ANY_SOUND

    @classmethod
    def checked(
        cls,
        steps: tuple[float, ...],
        max_chirps: Any,
        search: Any,
        false_alarm: Any,
        rates: Any,
        min_rate: Any,
        curved: Any = False,
        band: Any = None,
        sought: Sought = ANY_SOUND,
    ) -> "Search":
        """Return the user's options as numbers. A `search` of None is screened where times are stated, else fast."""
        if search is None:
            search = "screened" if sought.has_times and len(steps) == 1 else "fast"
        if not isinstance(false_alarm, Real) or not 0 < float(false_alarm) < 1:
            raise InputError(f"false_alarm is {false_alarm!r}. Give a probability between 0 and 1, such as 1e-3.")
        low, high = checked_rates(rates)
        if min_rate is not None:
            if not isinstance(min_rate, Real) or not 0 <= float(min_rate) < math.inf:
                raise InputError(f"min_rate is {min_rate!r}. It bounds the absolute rate: give a number from 0.")
            if (min_rate := float(min_rate)) > max(-low, high):
                raise InputError(f"min_rate {min_rate:g} excludes all of rates {rates!r}. Lower it.")
        kind = word("search", search, ("fast", "exhaustive", "screened")[: 4 - len(steps)])
        limits = (float(false_alarm), (low, high), min_rate, switch("curved", curved), checked_band(band))
        return cls(
            steps, checked_max_chirps(max_chirps), kind == "exhaustive", *limits, kind == "screened", sought=sought
        )

    def for_rings(self, wavelength: Any, cautious: bool | None = None) -> "Search":
        return replace(
            self, wavelength=None if wavelength is None else positive("wavelength", wavelength), cautious=cautious
        )

    def in_samples(self, step: float = 1.0) -> "Search":
        """For a signal that holds only the band, and whose samples each stand for `step` of these."""
        scale = (step * self.steps[0]) ** 2
        rates, least = (self.rates[0] * scale, self.rates[1] * scale), self.min_rate and self.min_rate * scale
        sought = self.sought.in_units_of(step * self.steps[0])
        return replace(self, steps=(1.0,), rates=rates, min_rate=least, band=(-math.inf, math.inf), sought=sought)

    @property
    def selects_sounds(self) -> bool:
        """Whether the user has said anything of the sounds that are sought."""
        return self.sought != ANY_SOUND

    @property
    def limits_the_rate(self) -> bool:
        return self.rates != (-math.inf, math.inf)

    def scales(self, real: bool) -> Sought:
        """Return the times, in samples, from which the screened search takes its window and its reach."""
        (low, high), own = self.edges(real), self.in_samples()
        return own.sought.or_by_rates(own.rates, high - low)

    def edges(self, real: bool) -> tuple[float, float]:
        """Of the band, in cycles a sample, and within what such a signal holds."""
        return max(self.band[0] * self.steps[0], 0.0 if real else -0.5), min(self.band[1] * self.steps[0], 0.5)

    def limits_the_band(self, real: bool) -> bool:
        return self.edges(real) != (0.0 if real else -0.5, 0.5)

    def is_too_short(self, n: int, real: bool) -> bool:
        """Tell whether a signal of `n` samples has too few frequencies within the band to be searched."""
        low, high = self.edges(real)
        return (high - low if self.limits_the_band(real) else 1) * n < SHORTEST

    def check_band(self, n: int, real: bool) -> None:
        """For signals of `n` samples."""
        top = 0.5 / self.steps[0]
        if n and self.limits_the_band(real) and self.is_too_short(n, real):
            raise InputError(
                f"band ({self.band[0]:g}, {self.band[1]:g}) holds fewer than {SHORTEST} of the signal's frequencies, "
                f"which run from {0 if real else -top:g} to {top:g} in steps of {2 * top / n:g}. "
                "Check the sample rate, or widen the band."
            )

    def span(self, axis: int = 0) -> tuple[float, float]:
        """`rates` in cycles per sample squared."""
        return self.rates[0] * self.steps[axis] ** 2, self.rates[1] * self.steps[axis] ** 2

    def steep(self, rate: float, length: float, snr: float, axis: int) -> bool:
        """Whether a chirp of `length` samples, with `snr` in its focusing domain, passes `min_rate`."""
        if self.min_rate is not None:
            return abs(rate) >= self.min_rate * self.steps[axis] ** 2
        # It must sweep two resolution cells, and five standard errors of a tone's fitted sweep.
        return abs(rate) * length**2 >= max(2, 15 / math.sqrt(max(snr, 1)))


def threshold(cells: float, false_alarm: float, dimensions: int = 2) -> float:
    """The peak over floor that noise passes with that chance, anywhere among `cells` resolution cells.

    A search refined past its grid sees a smooth random field, whose excursions above T number about
    ``cells * (T/pi)^(dimensions/2) * exp(-T)``.
    """
    level = base = math.log(max(cells, 1) / false_alarm)
    for _ in range(4):
        level = base + dimensions / 2 * math.log(max(level / math.pi, 1))
    return level
