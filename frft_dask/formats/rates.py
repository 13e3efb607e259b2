"""The sample rate, from the settings that a file holds: as named values, or as lines of text."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.common.quantities import hertz_in, seconds_in

CELL_BREAK = "\x1f"
"""Stands between the cells of a line of settings."""

_RATE = r"(?:sampl(?:e|ing)|acq(?:uisition)?|scan|abtast)[ _]?(?:rate|freq(?:uen(?:cy|z))?)|s?rate|fs(?:amp(?:le)?)?"
_STEP = (
    r"(?:sampl(?:e|ing)|time|abtast)[ _]?(?:interval+|period|step|inc(?:rement)?)|sample[ _]?time"
    r"|(?:wf_)?increment|[xt][ _]?(?:inc(?:r|rement)?|interval|spacing)|delta[ _]?[xt]|dt|hresolution"
)
# In a line of text, a data rate is more often that of a serial port.
_NAME = re.compile(
    rf"(?:(?P<rate>{_RATE}|(?:output[ _]?)?data[ _]?rate)|{_STEP})(?:(?:_| ?[(\[])(?P<unit>[\w/]+)[)\]]?)?", re.I
)
# A step is often rounded, so rates agree within this share.
_AGREEMENT = 0.01
_SETTING = re.compile(
    rf"(?:^|(?<=[{CELL_BREAK};,.(\"]))\s*(?:(?P<rate>{_RATE})|{_STEP})\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?"
    rf"[\s:=;\"{CELL_BREAK}]+(?:CH\d+:)?\+?(?P<number>\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)"
    rf"(?P<gap>[ {CELL_BREAK}]*)(?P<word>[^\W\d][\w/]*)?",
    re.I,
)
# As in 44,100 or 44 100. With a delimiter between them, 500,500 is one setting for each of two channels.
_GROUPED = re.compile(rf"([1-9]\d{{0,2}})(?:[, ']|{CELL_BREAK}(?!\1\b))\d{{3}}(?!\d)")


def rounded(rate: float, doubt: float = 1e-12) -> float:
    """The rate with the fewest digits, in itself or in its step, that is within that share of `rate`."""
    for digits in range(1, 13):
        for simple in (float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")):
            if abs(simple - rate) <= doubt * rate:
                return float(f"{simple:.12g}")
    return float(f"{rate:.12g}")


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def among_values(values: Mapping[str, Any], variable: str = "") -> dict[str, float]:
    """The rate that each name such as `fs` or `Tinterval` gives; those of rates before those of steps.

    With a `variable`, only from names that name it too, as `fs_x` does.
    """
    own = re.compile(rf"^{re.escape(variable)}_|_{re.escape(variable)}$" if variable else "$", re.I)
    axis_unit = next((text_of(value) for name, value in values.items() if name.lower() in ("xunits", "xunit")), "s")
    by_rates, by_steps = {}, {}
    for name, value in values.items():
        if own.search(name) and (match := _NAME.fullmatch(own.sub("", name))) and (number := _positive(value)):
            if match["rate"] and (factor := hertz_in(match["unit"] or "Hz")):
                by_rates[name] = number * factor
            elif not match["rate"] and (factor := seconds_in(match["unit"] or axis_unit)):
                by_steps[name] = rounded(1 / (number * factor), 1e-7 if np.asarray(value).dtype == "f4" else 1e-12)
    # Programs write a step of 1 where they know of none.
    return by_rates | {name: rate for name, rate in by_steps.items() if rate != 1 or not by_rates}


def agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_AGREEMENT)


def listed(candidates: Mapping[str, float]) -> str:
    return ", ".join(f"{rate:.10g} Hz by '{name}'" for name, rate in candidates.items())


def agreed(candidates: Mapping[str, float]) -> float | None:
    """The first of these rates, if there is any. Asks where they disagree."""
    first = next(iter(candidates.values()), None)
    if first and not all(agree(first, other) for other in candidates.values()):
        raise InputError(
            f"It gives several sample rates: {listed(candidates)}. State the right one with --sample-rate."
        )
    return first


def _positive(value: Any) -> float | None:
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
        return None
    return number if 0 < (number := float(np.ravel(value)[0])) < math.inf else None


def _from_setting(match: re.Match[str], decimal: str) -> float | None:
    digits, is_rate = match["number"], bool(match["rate"])
    factor_of = hertz_in if is_rate else seconds_in
    # A word in the next cell may be the next setting's name.
    unit = match["word"] if CELL_BREAK not in match["gap"] or factor_of(match["word"]) else None
    unit, number = unit or match["unit"], float(digits.replace(",", "."))
    if not 0 < number < math.inf or ((match["rate"] or "").lower() == "rate" and not factor_of(unit)):
        return None
    rest = match.string[match.start("number") :]
    is_grouped = _GROUPED.match(rest) or (decimal == "," and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits))
    factor = factor_of(unit) if unit else 1.0 if is_rate or number < 1 else None
    if not unit and not is_rate and number == 1:
        return None  # Programs write a step of 1 where they know of none.
    if factor is None or is_grouped:
        raise InputError(f"The setting '{_plain(match[0])}' could be read in more than one way. State --sample-rate.")
    return number * factor if is_rate else rounded(1 / (number * factor))


def _plain(text: str) -> str:
    return " ".join(text.replace(CELL_BREAK, " ").split())


def is_stated_in(cells: Iterable[str]) -> bool:
    """Whether the cells of a line hold a setting for the rate or the step."""
    return bool(_SETTING.search(CELL_BREAK.join(cells)))


def in_lines(lines: Iterable[str], decimal: str) -> tuple[float, str] | None:
    """The rate, and the setting that gives it. Refuses what could be wrong by a factor."""
    found = [
        (not match["rate"], rate, _plain(match[0]))
        for line in lines
        for match in _SETTING.finditer(line)
        if (rate := _from_setting(match, decimal))
    ]
    if not found:
        return None
    _, rate, words = min(found, key=lambda each: each[0])  # A step is more often rounded than a rate.
    if other := next((each[2] for each in found if not agree(each[1], rate)), None):
        raise InputError(f"The settings '{words}' and '{other}' disagree. State --sample-rate.")
    return rate, words
