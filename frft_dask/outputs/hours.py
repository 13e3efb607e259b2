"""Counts a collection's rows for each hour of recording, over the time of its files' clocks."""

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
            lasting = durations if len(durations) == len(starts) else durations[0]
            yield from zip(_seconds(starts), _seconds(starts) + lasting, strict=True)
        return
    places = np.array([place for place, _ in table.clock.jumps])
    starts = _seconds(table.clock.dates(places))
    yield from zip(starts, starts + np.diff(places, append=places[0] + durations[0]), strict=True)


class HourlyCounts:
    """Counts rows as they pass, by the hour of their `clock_time`."""

    def __init__(self) -> None:
        self._rows, self._zones = Counter[int](), set[str]()

    def add(self, rows: pd.DataFrame) -> None:
        """Count those of some rows that have a date."""
        if "clock_time" in rows:
            dated = rows[rows["clock_time"].notna()]
            self._rows.update((_seconds(dated["clock_time"].to_numpy()) // _HOUR).astype(int).tolist())
            self._zones.update(dated["clock_time_zone"].fillna("the recorder's clock").unique())

    def section(self, result: StoredResult) -> Section | None:
        """Return the plot, or None where no row has a date."""
        if not self._rows:
            return None
        recorded = defaultdict[int, float](float)  # The seconds within each hour, which are summed over recorders.
        for start, end in (span for member in result.members() for span in _recorded_spans(member)):
            for hour in range(int(start // _HOUR), int(end // _HOUR) + 1) if np.isfinite(start) else ():
                recorded[hour] += min(end, (hour + 1) * _HOUR) - max(start, hour * _HOUR)
        hours = pd.DataFrame({"rows": self._rows, "seconds": recorded}).fillna(0)
        width, noun = (1, "an hour") if np.ptp(hours.index) < _MOST_BARS else (24, "a day")
        bars = hours.groupby(hours.index // width * width).sum().query("seconds > 0")
        starts = bars.index.to_numpy().astype("datetime64[h]")
        figure, axes = plots.new_figure(height=3.2)
        rates, span = bars["rows"] * _HOUR / bars["seconds"], np.timedelta64(width, "h")
        axes.bar(starts, 1, span, align="edge", color="#e8ecf2", transform=axes.get_xaxis_transform(), label="recorded")
        axes.bar(starts, rates, span, align="edge", color=plots.INK, edgecolor=plots.INK, linewidth=0.5)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.set(xlabel=f"time ({' or '.join(sorted(self._zones))})", ylabel="rows for each hour of recording")
        axes.set_ylim(0, 1.08 * rates.max())
        total = bars["seconds"].sum() / _HOUR
        caption = f"A bar is {noun}. Grey marks those in which anything was recorded: {total:.3g} hours in all."
        return Section.of("Rows over time", caption, figure)
