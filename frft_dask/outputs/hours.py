"""Count a collection's rows for each hour of recording, by the dates that its files' clocks give."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter

from frft_dask.common.dtypes import Array
from frft_dask.outputs import plots
from frft_dask.outputs.plots import Section
from frft_dask.outputs.sounds import SearchedPart
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.results.table_group import read
from frft_dask.storage.sources.dates import decoded
from frft_dask.workflow.labels import DATED_BY

_HOUR = 3600
_MOST_BARS = 24 * 21  # Beyond three weeks, a bar is a day.


def _seconds(dates: Array) -> Array:
    """Return dates as seconds since 1970."""
    return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _recorded_spans(member: MemberResult) -> Iterator[tuple[float, float]]:
    """Yield the start and the end of each stretch that a member's recorder ran, in seconds since 1970."""
    table = member.table()
    if not table.clock:
        return
    durations = np.array(SearchedPart(member, member.table_name(None)).durations())
    if name := table.group["snr_db"].attrs.get(DATED_BY):
        node = table.group[name]
        starts = np.ravel(decoded(read(node, ()), list(node.metadata.dimension_names or ()), dict(node.attrs)))
        if starts.dtype.kind == "M":
            lengths = durations if len(durations) == len(starts) else durations[0]
            yield from zip(_seconds(starts), _seconds(starts) + lengths, strict=True)
        return
    jump_times = np.array([place for place, _ in table.clock.jumps])
    starts = _seconds(table.clock.dates(jump_times))
    yield from zip(starts, starts + np.diff(jump_times, append=jump_times[0] + durations[0]), strict=True)


def _recorded_seconds(result: StoredResult) -> dict[int, float]:
    """Return how many seconds were recorded within each hour since 1970, summed over all recorders."""
    seconds = defaultdict[int, float](float)
    for member in result.members():
        for start, end in _recorded_spans(member):
            if not np.isfinite(start):
                continue
            for hour in range(int(start // _HOUR), int(end // _HOUR) + 1):
                seconds[hour] += min(end, (hour + 1) * _HOUR) - max(start, hour * _HOUR)
    return seconds


class HourlyCounts:
    """This counts a table's rows by the hour of their `clock_time`, while they are streamed."""

    def __init__(self) -> None:
        self._rows_by_hour = Counter[int]()
        self._zones: set[str] = set()

    def add(self, rows: pd.DataFrame) -> None:
        """Count the rows that have a date."""
        if "clock_time" in rows:
            dated = rows[rows["clock_time"].notna()]
            self._rows_by_hour.update((_seconds(dated["clock_time"].to_numpy()) // _HOUR).astype(int).tolist())
            self._zones.update(dated["clock_time_zone"].fillna("the recorder's clock").unique())

    def section(self, result: StoredResult) -> Section | None:
        """Return the plot of rows for each hour of recording, or None if no row has a date."""
        if not self._rows_by_hour:
            return None
        recorded = _recorded_seconds(result)
        hours = pd.DataFrame({"rows": self._rows_by_hour, "seconds": recorded}).fillna(0)
        width, noun = (1, "an hour") if np.ptp(hours.index) < _MOST_BARS else (24, "a day")
        bars = hours.groupby(hours.index // width * width).sum().query("seconds > 0")
        starts = bars.index.to_numpy().astype("datetime64[h]")
        figure, axes = plots.new_figure(height=3.2)
        rates = bars["rows"] * _HOUR / bars["seconds"]
        span = np.timedelta64(width, "h")
        axes.bar(starts, 1, span, align="edge", color="#e8ecf2", transform=axes.get_xaxis_transform(), label="recorded")
        axes.bar(starts, rates, span, align="edge", color=plots.INK, edgecolor=plots.INK, linewidth=0.5)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.set(xlabel=f"time ({' or '.join(sorted(self._zones))})", ylabel="rows for each hour of recording")
        axes.set_ylim(0, 1.08 * rates.max())
        total = bars["seconds"].sum() / _HOUR
        caption = f"A bar is {noun}. Grey marks those in which anything was recorded: {total:.3g} hours in all."
        return Section.from_figure("Rows over time", caption, figure)
