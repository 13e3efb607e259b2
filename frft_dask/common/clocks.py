"""Describe when a recording was made: the date of its first sample, and the places where the recorder paused."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError

CLOCK = "clock"
"""The attribute that holds a `Clock`, of a file, of a store's array, or of a table's `snr_db`."""
DATES = np.dtype("datetime64[us]")
# What each of strptime's directives matches in a name.
_DIRECTIVES = {
    **dict.fromkeys("ymdHIMS", r"\d\d"),
    **{"Y": r"\d{4}", "j": r"\d{3}", "f": r"\d{1,6}", "z": r"(?:Z|[-+]\d\d:?\d\d)", "%": "%"},
    **{"b": "[A-Za-z]{3}", "B": "[A-Za-z]{3,9}", "p": "[AaPp][Mm]"},
}


class Clock(NamedTuple):
    """A clock turns times within a recording into dates.

    `start` is in ISO 8601, and in UTC if `zone` says so; it is None where the dates are unknown.

    Each of `jumps` is a pair: a place at which the recording resumes after a pause, and the seconds from the start to
    that place. A place is the number of a sample, or in a table a time.
    """

    start: str | None = None
    zone: str | None = None
    jumps: Any = ()

    @classmethod
    def starting(cls, start: datetime, jumps: Iterable[tuple[float, float]] = ()) -> "Clock":
        """Return the clock of a recording. A start with an offset is turned into UTC."""
        zone = None if start.tzinfo is None else "UTC"
        naive = start.astimezone(UTC).replace(tzinfo=None) if zone else start
        return cls(naive.isoformat(), zone, [list(jump) for jump in jumps])

    def as_attrs(self) -> dict[str, Any]:
        """Return the clock as attributes of plain JSON."""
        return {CLOCK: self._replace(jumps=list(self.jumps))._asdict()}

    def since_the_start(self, times: Array) -> Array:
        """Return the time that had passed, with the pauses, at each of a table's `times`, which are in seconds."""
        places, passed = np.array([(0, 0), *self.jumps], float).T
        last = np.searchsorted(places[1:], times, "right")
        return np.rint((passed[last] + times - places[last]) * 1e6).astype("timedelta64[us]")

    def dates(self, times: Array) -> Array:
        """Return the date of each of a table's `times`."""
        return np.datetime64(self.start or "NaT", "us") + self.since_the_start(times)


def clock_in(attrs: Any) -> Clock | None:
    """Return the clock among some attributes. A store from elsewhere may use that name for something else."""
    fields = attrs.get(CLOCK)
    return Clock(**fields) if isinstance(fields, dict) and fields.keys() == set(Clock._fields) else None


def checked_time_format(time_format: str) -> str:
    """Return a format for the dates in files' names, or refuse it."""
    used = re.findall("%(.?)", time_format)
    distinct = set(used)
    has_year = bool({"Y", "y"} & distinct)
    has_month = bool({"m", "b", "B"} & distinct)
    has_day = "j" in distinct or ("d" in distinct and has_month)
    if not (has_year and has_day) or not distinct <= _DIRECTIVES.keys() or len(distinct) < len(used):
        raise InputError(
            f"time_format is {time_format!r}. Give the year, the month and the day once each, as in %Y%m%d_%H%M%S. "
            f"It may hold {' '.join(f'%{letter}' for letter in _DIRECTIVES if letter != '%')}."
        )
    return time_format


def with_start_from_name(clock: Clock | None, path: str, time_format: str) -> tuple[Clock, list[str]]:
    """Return a file's clock with the start date from its name, and a note if the name gives no single date.

    If `time_format` holds a slash, the names of the file's folders are searched too.
    """
    pieces = re.split("(%.)", time_format)
    pattern = "".join(_DIRECTIVES[piece[1]] if piece.startswith("%") else re.escape(piece) for piece in pieces)
    searched = path if "/" in time_format else path.rpartition("/")[2]
    starts = set()
    for text in re.findall(rf"(?=(?<!\d)({pattern})(?!\d))", searched):
        try:
            starts.add(datetime.strptime(text, time_format))
        except ValueError:  # The digits are no date: they may be a serial number of the same length.
            continue
    if len(starts) == 1:
        return Clock.starting(starts.pop(), clock.jumps if clock else ()), []
    cause = f"Its name holds {'several dates' if starts else 'no date'} like {time_format}"
    if clock and clock.start:
        return clock, [f"{cause}, so clock_time is from its metadata."]
    return Clock(), [f"{cause}, so clock_time is empty."]
