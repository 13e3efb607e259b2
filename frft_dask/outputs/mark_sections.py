"""Make the page's sections that show a user's marks beside the result's rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from frft_dask.outputs import plots
from frft_dask.outputs.label_files import TIMES
from frft_dask.outputs.plots import Section
from frft_dask.outputs.replay import replaying
from frft_dask.outputs.scoring import Comparison
from frft_dask.outputs.spectrogram import Spectrogram
from frft_dask.results.stored import StoredResult

_FILES = 3
_MARKS_OF_A_VIEW = 40  # More marks than this could not be told apart.
# Marks and rows each have a label and a colour for those that are matched, and for those that are not.
_KINDS = {
    "marks": {True: ("mark with a row", "#2e9e5b"), False: ("missed mark", "#d6278c")},
    "rows": {True: ("row with a mark", plots.INK), False: ("row without a mark", "#f08c00")},
}


def _view(marks: pd.DataFrame) -> tuple[float, float]:
    """Return the start and the end of a span of time around the run of marks that holds the most misses."""
    marks = marks.sort_values("start_time")
    misses = np.convolve(~marks["is_matched"].to_numpy(), np.ones(min(len(marks), _MARKS_OF_A_VIEW)), "valid")
    shown = marks.iloc[int(misses.argmax()) :][:_MARKS_OF_A_VIEW]
    start, end = shown["start_time"].min(), shown["end_time"].max()
    margin = max((end - start) / 20, (shown["end_time"] - shown["start_time"]).max()) or 1.0
    return start - margin, end + margin


def _figure(
    picture: tuple[Spectrogram, plots.ItemScale] | None, view: tuple[float, float], **tables: pd.DataFrame
) -> Figure:
    """Draw the marks and the rows within `view` as two lanes, above the spectrogram if there is one."""
    figure = Figure((9, 4.4 if picture else 1.8), dpi=110)
    if picture:
        lanes, below = figure.subplots(2, sharex=True, height_ratios=(1, 5))
        plots.draw_spectrogram(below, *picture)
    else:
        lanes = figure.subplots()
        lanes.set(xlim=view, xlabel="time (s)")
    view_start, view_end = view
    for lane, (name, table) in enumerate(tables.items()):
        for is_matched, (_, colour) in _KINDS[name].items():
            times = table.loc[table["is_matched"] == is_matched, TIMES].to_numpy()
            times = times[(times[:, 1] >= view_start) & (times[:, 0] <= view_end)]
            spans = np.column_stack([times[:, 0], times[:, 1] - times[:, 0]])
            lanes.broken_barh(spans, (lane - 0.4, 0.8), color=colour, linewidth=0.6)
    lanes.set(yticks=(0, 1), yticklabels=list(tables), ylim=(1.6, -0.6))
    legend = [Patch(color=colour, label=label) for kinds in _KINDS.values() for label, colour in kinds.values()]
    lanes.legend(handles=legend, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


def mark_sections(result: StoredResult, comparison: Comparison) -> Iterator[Section]:
    """Yield a picture of the marks and the rows for each of the few files with the most misses."""
    marks = comparison.marks
    rows = comparison.rows
    misses = (~marks["is_matched"]).groupby(marks["file"]).sum().sort_values(ascending=False, kind="stable")
    for name in map(str, misses.index[:_FILES]):
        member = result.member(name)
        file_marks = marks[marks["file"] == name]
        file_rows = rows[rows["file"] == name]
        table = member.table()
        view = _view(file_marks)
        index = [0] * len(table.dims)
        if len(file_rows):
            index = file_rows[table.index_columns].iloc[0].astype(int).tolist()
        elif "file" in table.dims:
            index[table.dims.index("file")] = member.file_names.index(name)
        with replaying(member) as replayer:
            median_duration = (file_marks["end_time"] - file_marks["start_time"]).median() or None
            picture = replayer.recording(tuple(index), median_duration, view)
        caption = (
            "This is the span with the most missed marks."
            if len(file_marks) > _MARKS_OF_A_VIEW and misses[name]
            else ""
        )
        title = f"Marks and rows in {name}" if name else "Marks and rows"
        yield Section.from_figure(title, caption, _figure(picture, view, marks=file_marks, rows=file_rows))
