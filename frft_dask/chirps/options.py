"""Check the settings of a search, and convert them to units of samples."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from frft_dask.chirps.sought import ANY_SOUND, SoundLimits, split_range
from frft_dask.common.errors import InputError, suggest

SHORTEST = 8  # Signals and image sides below this report nothing.
MAX_CHIRPS = 1000
# Tones and other chirps that are not asked for are fitted too, up to this many, so that they hide nothing.
MAX_UNREPORTED = 12
# A scan for rings takes about this many FFTs along one axis of the image. The count decides what computes them.
FFTS_OF_A_SCAN = 20


def checked_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return the option `name` as one of `choices`, in lower case, or refuse it."""
    if (text := str(value).strip().lower()) not in choices:
        raise InputError(f"{name} is {value!r}. {suggest(text, choices)}")
    return text


def checked_bool(name: str, value: Any) -> bool:
    """Return the option `name` as a bool, or refuse it."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def checked_positive(name: str, value: Any) -> float:
    """Return the option `name` as a finite float above 0, or refuse it."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}. Give a finite number above 0.")
    return float(value)


def _range_as_floats(limits: Any) -> tuple[float, float]:
    """Return a range's two ends as floats: infinite for None, and NaN if they are not two numbers."""
    try:
        low, high = split_range(limits)
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        return math.nan, math.nan


def checked_rates(rates: Any) -> tuple[float, float]:
    """Return a range of rates as two numbers, or refuse it. An end that is None is open."""
    low, high = _range_as_floats(rates)
    if not (low < high or (low == high and math.isfinite(low))):
        raise InputError(
            f"rates is {rates!r}. Give (low, high), with low below high, or both equal if the rate is known."
        )
    return low, high


def checked_max_chirps(max_chirps: Any) -> int:
    """Return `max_chirps` as an int, or refuse it."""
    if not isinstance(max_chirps, Integral) or not 1 <= int(max_chirps) <= MAX_CHIRPS:
        raise InputError(f"max_chirps is {max_chirps!r}. Give a whole number from 1 to {MAX_CHIRPS}.")
    return int(max_chirps)


def checked_band(band: Any) -> tuple[float, float]:
    """Return a band as two frequencies, or refuse it. An end that is None is open."""
    low, high = _range_as_floats(band)
    if not low < high:
        raise InputError(f"band is {band!r}. Give two frequencies, (low, high), with low below high. One may be None.")
    return low, high


@dataclass(frozen=True)
class Search:
    """A search holds the checked options that say which chirps to look for, and how.

    `steps` holds the distance between samples on each axis. The limits on rates are in the user's units.
    """

    steps: tuple[float, ...]
    max_chirps: int
    exhaustive: bool
    false_alarm: float
    rates: tuple[float, float]
    min_rate: float | None  # None admits any rate that can be told from a tone's.
    curved: bool = False
    band: tuple[float, float] = (-math.inf, math.inf)
    screened: bool = False
    in_windows: bool = True  # Whether short, loud chirps are looked for too.
    is_white: bool = False  # Whether the noise has been whitened already.
    wavelength: float | None = None
    cautious: bool | None = None  # Whether rings that are scenery stay. It is None unless rings are removed.
    sought: SoundLimits = ANY_SOUND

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
        sought: SoundLimits = ANY_SOUND,
    ) -> "Search":
        """Return the user's options as numbers. A `search` of None is screened where times are stated, else fast."""
        if search is None:
            search = "screened" if sought.has_times and len(steps) == 1 else "fast"
        if not isinstance(false_alarm, Real) or not 0 < float(false_alarm) < 1:
            raise InputError(f"false_alarm is {false_alarm!r}. Give a probability between 0 and 1, such as 1e-3.")
        low, high = checked_rates(rates)
        if min_rate is not None:
            if not isinstance(min_rate, Real) or not 0 <= float(min_rate) < math.inf:
                raise InputError(f"min_rate is {min_rate!r}. It is a lower limit on the absolute rate: give 0 or more.")
            min_rate = float(min_rate)
            if min_rate > max(-low, high):
                raise InputError(f"min_rate {min_rate:g} excludes all of rates {rates!r}. Lower it.")
        kinds = ("fast", "exhaustive", "screened") if len(steps) == 1 else ("fast", "exhaustive")
        kind = checked_choice("search", search, kinds)
        is_curved = checked_bool("curved", curved)
        band_limits = checked_band(band)
        return cls(
            steps=steps,
            max_chirps=checked_max_chirps(max_chirps),
            exhaustive=kind == "exhaustive",
            false_alarm=float(false_alarm),
            rates=(low, high),
            min_rate=min_rate,
            curved=is_curved,
            band=band_limits,
            screened=kind == "screened",
            sought=sought,
        )

    def for_rings(self, wavelength: Any, cautious: bool | None = None) -> "Search":
        """Return a copy with the options that only images have. The wavelength is checked."""
        return replace(
            self,
            wavelength=None if wavelength is None else checked_positive("wavelength", wavelength),
            cautious=cautious,
        )

    def in_samples(self, step: float = 1.0) -> "Search":
        """Return a copy in units of samples, for a signal that holds only the band.

        Each sample of that signal stands for `step` of the original ones.
        """
        scale = (step * self.steps[0]) ** 2
        rates = (self.rates[0] * scale, self.rates[1] * scale)
        min_rate = self.min_rate * scale if self.min_rate else self.min_rate
        sought = self.sought.in_units_of(step * self.steps[0])
        return replace(self, steps=(1.0,), rates=rates, min_rate=min_rate, band=(-math.inf, math.inf), sought=sought)

    @property
    def selects_sounds(self) -> bool:
        """Tell whether the user has set any limit on the sounds that are sought."""
        return self.sought != ANY_SOUND

    @property
    def limits_the_rate(self) -> bool:
        """Tell whether `rates` excludes any rate."""
        return self.rates != (-math.inf, math.inf)

    def scales(self, real: bool) -> SoundLimits:
        """Return the times, in samples, from which the screened search takes its window and its reach."""
        low, high = self.band_edges(real)
        in_samples = self.in_samples()
        return in_samples.sought.with_times_from_rates(in_samples.rates, high - low)

    def band_edges(self, real: bool) -> tuple[float, float]:
        """Return the band's edges in cycles a sample, clipped to what a real or a complex signal holds."""
        return max(self.band[0] * self.steps[0], 0.0 if real else -0.5), min(self.band[1] * self.steps[0], 0.5)

    def limits_the_band(self, real: bool) -> bool:
        """Tell whether the band excludes any frequency that a real or a complex signal holds."""
        return self.band_edges(real) != (0.0 if real else -0.5, 0.5)

    def is_too_short(self, n: int, real: bool) -> bool:
        """Tell whether a signal of `n` samples has too few frequencies within the band to be searched."""
        low, high = self.band_edges(real)
        bandwidth = high - low if self.limits_the_band(real) else 1
        return bandwidth * n < SHORTEST

    def check_band(self, n: int, real: bool) -> None:
        """Raise an InputError if the band holds too few frequencies of a signal of `n` samples."""
        nyquist = 0.5 / self.steps[0]
        if n and self.limits_the_band(real) and self.is_too_short(n, real):
            raise InputError(
                f"band ({self.band[0]:g}, {self.band[1]:g}) holds fewer than {SHORTEST} of the signal's frequencies, "
                f"which run from {0 if real else -nyquist:g} to {nyquist:g} in steps of {2 * nyquist / n:g}. "
                "Check the sample rate, or widen the band."
            )

    def rate_range(self, axis: int = 0) -> tuple[float, float]:
        """Return `rates` in cycles per sample squared, for one axis."""
        return self.rates[0] * self.steps[axis] ** 2, self.rates[1] * self.steps[axis] ** 2

    def is_steep_enough(self, rate: float, length: float, snr: float, axis: int) -> bool:
        """Tell whether a chirp of `length` samples, with `snr` in its focusing domain, passes `min_rate`."""
        if self.min_rate is not None:
            return abs(rate) >= self.min_rate * self.steps[axis] ** 2
        # It must sweep two resolution cells, and five standard errors of a tone's fitted sweep.
        return abs(rate) * length**2 >= max(2, 15 / math.sqrt(max(snr, 1)))


def threshold(cells: float, false_alarm: float, dimensions: int = 2) -> float:
    """Return the peak over floor that noise passes with the chance `false_alarm`, in any of `cells` resolution cells.

    A search refined past its grid sees a smooth random field, whose excursions above T number about
    ``cells * (T/pi)^(dimensions/2) * exp(-T)``.
    """
    level = base = math.log(max(cells, 1) / false_alarm)
    for _ in range(4):
        level = base + dimensions / 2 * math.log(max(level / math.pi, 1))
    return level
