"""Read units of time, frequency and length, as people and instruments spell them."""

import re

INCH = 0.0254
_MICRO = str.maketrans({"\u00b5": "u", "\u03bc": "u"})
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "g": 1e9}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "sek", "sekunde", "sekunden"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisec", "millisecond", "milli"), 1e-3),
    **dict.fromkeys(("us", "usec", "microsec", "microsecond", "micro"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nano"), 1e-9),
    **dict.fromkeys(("ps", "psec", "picosecond"), 1e-12),
    **dict.fromkeys(("fs", "femtosecond"), 1e-15),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
_METRES = {
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e3),
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("in", "inch"), INCH),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e-2),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e-3),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1e-6),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-9),
    **dict.fromkeys(("\u00e5", "angstrom"), 1e-10),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-12),
}
_RATE = re.compile(r"([kKMGg]?)(?i:hz|hertz|sps|(?:s|sa|samples?)/s(?:ec(?:ond)?)?)")


def _look_up(table: dict[str, float], unit: object) -> float | None:
    word = str(unit or "").strip().translate(_MICRO).lower()
    return table.get(word) or (table.get(word.removesuffix("s")) if len(word) > 2 else None)


def seconds_in(unit: object) -> float | None:
    """Return the seconds in a unit of time, or None for anything else. An origin (`days since 1970`) is ignored."""
    return _look_up(_SECONDS, str(unit or "").split(" since ")[0])


def seconds_of(text: str) -> float | None:
    """Return the seconds in a text such as `5ms` or `2.5e-3 s`, or None unless it is a time above 0."""
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)(\D+)", text)
    if not match:
        return None
    number, unit = match.groups()
    seconds = float(number) * (seconds_in(unit) or 0)
    return seconds or None


def metres_in(unit: object) -> float | None:
    """Return the metres in a unit of length, or None for anything else."""
    return _look_up(_METRES, unit)


def hertz_in(unit: object) -> float | None:
    """Return the hertz in a unit of frequency or of samples a second, or None for anything else.

    `mHz` gives None, since instruments write it for megahertz too.
    """
    match = _RATE.fullmatch(str(unit or "").strip())
    return _PREFIXES[match[1]] if match else None
