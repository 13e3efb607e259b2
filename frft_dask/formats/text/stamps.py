"""Convert dates and clock times to seconds."""

import re
import warnings

import numpy as np
import pandas as pd

from frft_dask.common.dtypes import Array

DAY_SECONDS = 86_400.0
_SECOND = pd.Timedelta(seconds=1)


def _seconds(moments: pd.Series, origin: pd.Timestamp) -> Array:
    return np.asarray((moments - origin) / _SECOND, float)


def _clock_seconds(clocks: pd.Series) -> Array:
    """Return clock times as seconds since midnight."""
    clocks = clocks.str.replace(",", ".")
    first = next((clock for clock in clocks if clock), "")
    if first[-1:].isalpha() or "+" in first or "-" in first:
        moments = pd.to_datetime("1970-01-01 " + clocks, format="mixed", utc=True, errors="coerce")
        return _seconds(moments, pd.Timestamp(0, tz="UTC"))
    if first.count(":") == 1:
        clocks = "0:" + clocks if "." in first else clocks + ":00"
    return np.asarray(pd.to_timedelta(clocks, errors="coerce") / _SECOND, float)


class StampReader:
    """A stamp reader converts one column of timestamps, a block at a time. Whatever is unreadable becomes NaN."""

    def __init__(self) -> None:
        self._origin: pd.Timestamp | None = None  # Doubles keep nanoseconds only for times near the origin.
        self.doubt = ""
        """This message says why the times could be wrong by a factor, if they could."""

    def _since_origin(self, moments: pd.Series) -> Array:
        if self._origin is None and moments.notna().any():
            self._origin = moments.dropna().iloc[0].floor("D")
        return _seconds(moments, self._origin) if self._origin else np.full(len(moments), np.nan)

    def __call__(self, cells: pd.Series) -> tuple[Array, Array]:
        """Return the times in seconds twice: read with the day before the month, and with the month before the day."""
        cells = cells.fillna("").str.strip()
        first = next((cell for cell in cells if cell), "")
        if ":" in first.partition(" ")[0] and "T" not in first:
            if re.fullmatch(r"\d+:\d+", first):
                self.doubt = f"'{first}' may be hours and minutes, or minutes and seconds. State --sample-rate."
            seconds = _clock_seconds(cells)
            return seconds, seconds
        if first[:4].isdigit() and first[4:5] == "-" and not first.upper().endswith(("M", "UTC")):
            moments = pd.to_datetime(cells.str.replace(",", "."), format="ISO8601", utc=True, errors="coerce")
            seconds = self._since_origin(moments)
            return seconds, seconds
        parts = cells.str.partition(" ")
        date_texts, clock_texts = parts[0], parts[2]
        clocks = _clock_seconds(clock_texts.str.strip()) if " " in first else 0
        codes, dates = pd.factorize(date_texts)
        starts_with_year = first[:4].isdigit()
        with warnings.catch_warnings(action="ignore"):
            readings = [
                pd.to_datetime(pd.Series(dates), format="mixed", dayfirst=day_first, utc=True, errors="coerce")
                for day_first in (not starts_with_year, False)
            ]
        day_first, month_first = (self._since_origin(reading)[codes] + clocks for reading in readings)
        return day_first, month_first
