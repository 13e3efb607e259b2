"""Find the sample rate among a file's settings, whether those are named values or lines of text."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.common.quantities import hertz_in, seconds_in

CELL_BREAK = "\x1f"
"""This character separates the cells of a line of settings."""

_RATE = r"(?:sampl(?:e|ing)|acq(?:uisition)?|scan|abtast)[ _]?(?:rate|freq(?:uen(?:cy|z))?)|s?rate|fs(?:amp(?:le)?)?"
_STEP = (
    r"(?:sampl(?:e|ing)|time|abtast)[ _]?(?:interval+|period|step|inc(?:rement)?)|sample[ _]?time"
    r"|(?:wf_)?increment|[xt][ _]?(?:inc(?:r|rement)?|interval|spacing)|delta[ _]?[xt]|dt|hresolution"
)
# In a line of text, a data rate is more often that of a serial port.
_NAME = re.compile(
    rf"(?:(?P<rate>{_RATE}|(?:output[ _]?)?data[ _]?rate)|{_STEP})(?:(?:_| ?[(\[])(?P<unit>[\w/]+)[)\]]?)?", re.I
)
# A stated time step is often rounded, so two rates agree if they differ by less than this fraction.
_AGREEMENT = 0.01
_SETTING = re.compile(
    rf"(?:^|(?<=[{CELL_BREAK};,.(\"]))\s*(?:(?P<rate>{_RATE})|{_STEP})\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?"
    rf"[\s:=;\"{CELL_BREAK}]+(?:CH\d+:)?\+?(?P<number>\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)"
    rf"(?P<gap>[ {CELL_BREAK}]*)(?P<word>[^\W\d][\w/]*)?",
    re.I,
)
# This matches a number with a thousands separator, such as 44,100 or 44 100. But where the comma is the delimiter,
# 500,500 is the same setting for each of two channels.
_GROUPED = re.compile(rf"([1-9]\d{{0,2}})(?:[, ']|{CELL_BREAK}(?!\1\b))\d{{3}}(?!\d)")


class _Setting(NamedTuple):
    rate: float
    text: str
    is_step: bool  # True if it states the time step, and not the rate itself.


def rounded(rate: float, tolerance: float = 1e-12) -> float:
    """Return the rate with the fewest digits, in itself or in its time step, within a relative tolerance of `rate`."""
    for digits in range(1, 13):
        for simple in (float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")):
            if abs(simple - rate) <= tolerance * rate:
                return float(f"{simple:.12g}")
    return float(f"{rate:.12g}")


def text_of(value: Any) -> str:
    """Return a value as a string, decoding it if it is bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def among_values(values: Mapping[str, Any], variable: str = "") -> dict[str, float]:
    """Return the sample rate that each value with a name such as `fs` or `Tinterval` gives, by that name.

    Stated rates come before those that follow from a time step. With a `variable`, only the names that also mention it
    count, as `fs_x` does for `x`.
    """
    mention = re.compile(rf"^{re.escape(variable)}_|_{re.escape(variable)}$" if variable else "$", re.I)
    axis_unit = next((text_of(value) for name, value in values.items() if name.lower() in ("xunits", "xunit")), "s")
    by_rates, by_steps = {}, {}
    for name, value in values.items():
        match = _NAME.fullmatch(mention.sub("", name)) if mention.search(name) else None
        if not match or not (number := _positive_number(value)):
            continue
        if match["rate"]:
            if factor := hertz_in(match["unit"] or "Hz"):
                by_rates[name] = number * factor
        elif factor := seconds_in(match["unit"] or axis_unit):
            tolerance = 1e-7 if np.asarray(value).dtype == "f4" else 1e-12
            by_steps[name] = rounded(1 / (number * factor), tolerance)
    # Programs write a step of 1 where they know of none.
    return by_rates | {name: rate for name, rate in by_steps.items() if rate != 1 or not by_rates}


def agree(first: float, second: float) -> bool:
    """Tell whether two sample rates are equal to within 1%."""
    return math.isclose(first, second, rel_tol=_AGREEMENT)


def describe(candidates: Mapping[str, float]) -> str:
    """Return the rates and the names of their sources as text for a message."""
    return ", ".join(f"{rate:.10g} Hz by '{name}'" for name, rate in candidates.items())


def agreed(candidates: Mapping[str, float]) -> float | None:
    """Return the first of these rates, or None if there is none. Raise if they disagree."""
    first = next(iter(candidates.values()), None)
    if first and not all(agree(first, other) for other in candidates.values()):
        raise InputError(
            f"It gives several sample rates: {describe(candidates)}. State the right one with --sample-rate."
        )
    return first


def _positive_number(value: Any) -> float | None:
    """Return the value as a float if it is a single finite number above 0, and otherwise None."""
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
        return None
    number = float(np.ravel(value)[0])
    return number if 0 < number < math.inf else None


def _rate_of_setting(match: re.Match[str], decimal: str) -> float | None:
    """Return the rate that a match of `_SETTING` gives, or None. Raise if its number or its unit is ambiguous."""
    digits, is_rate = match["number"], bool(match["rate"])
    factor_of = hertz_in if is_rate else seconds_in
    # A word in the next cell may be the next setting's name.
    unit = match["word"] if CELL_BREAK not in match["gap"] or factor_of(match["word"]) else None
    unit = unit or match["unit"]
    number = float(digits.replace(",", "."))
    if not 0 < number < math.inf or ((match["rate"] or "").lower() == "rate" and not factor_of(unit)):
        return None
    rest = match.string[match.start("number") :]
    is_grouped = _GROUPED.match(rest) or (decimal == "," and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits))
    if unit:
        factor = factor_of(unit)
    elif is_rate or number < 1:
        factor = 1.0
    else:
        factor = None  # A step of 1 or more may be in seconds or in a smaller unit.
    if not unit and not is_rate and number == 1:
        return None  # Programs write a step of 1 where they know of none.
    if factor is None or is_grouped:
        raise InputError(
            f"The setting '{_single_spaced(match[0])}' could be read in more than one way. State --sample-rate."
        )
    return number * factor if is_rate else rounded(1 / (number * factor))


def _single_spaced(text: str) -> str:
    return " ".join(text.replace(CELL_BREAK, " ").split())


def is_stated_in(cells: Iterable[str]) -> bool:
    """Tell whether the cells of a line hold a setting for the sample rate or the time step."""
    return bool(_SETTING.search(CELL_BREAK.join(cells)))


def in_lines(lines: Iterable[str], decimal: str) -> tuple[float, str] | None:
    """Return the sample rate that lines of settings state and the text of that setting, or None if they state none.

    Raise if two settings disagree, or if one could be misread by a factor.
    """
    settings = []
    for line in lines:
        for match in _SETTING.finditer(line):
            if rate := _rate_of_setting(match, decimal):
                settings.append(_Setting(rate, _single_spaced(match[0]), is_step=not match["rate"]))
    if not settings:
        return None
    best = min(settings, key=lambda setting: setting.is_step)  # A step is more often rounded than a rate.
    for other in settings:
        if not agree(other.rate, best.rate):
            raise InputError(f"The settings '{best.text}' and '{other.text}' disagree. State --sample-rate.")
    return best.rate, best.text
