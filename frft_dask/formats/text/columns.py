"""Make a recording of columns with headings: take out the axis, and join I and Q."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import ReaderOptions, Recording, as_iq
from frft_dask.formats.text import timing
from frft_dask.formats.text.timing import Column

_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))


def _are_iq_names(first: str, second: str) -> bool:
    """Tell whether two names are those of a real and an imaginary part, such as I and Q, or `ch1_re` and `ch1_im`."""
    first_words, second_words = (name.lower().replace("-", "").replace("_", " ").split() for name in (first, second))
    differing = [(word, other) for word, other in zip(first_words, second_words, strict=False) if word != other]
    return len(first_words) == len(second_words) and len(differing) == 1 and differing[0] in _PARTS


def recording_of(
    columns: dict[int, Column],
    options: ReaderOptions,
    stated_rate: Callable[[], Any] = lambda: None,
    line_of: Callable[[int], int] | None = None,
) -> Recording:
    """Return a recording with a channel for each column that is not the table's axis.

    Its `encoding` lists those columns. See `timing.find_axis` for `stated_rate` and `line_of`.
    """
    is_matrix = options.axes is not None and len(options.axes) == 2
    wants_rate = options.sample_rate is None and options.spacing is None
    rows = len(next(column.values for column in columns.values() if not column.is_stamp))
    table_timing = timing.Timing({j for j, column in columns.items() if column.is_stamp})
    if rows > 1 and not is_matrix:
        table_timing = timing.find_axis(columns, stated_rate, line_of, wants_rate)
    signals = [column for j, column in columns.items() if j not in table_timing.axis_columns]
    dtype = np.result_type(*(column.values.dtype for column in signals))
    length = rows // table_timing.segments

    def read_box(region: Box) -> Array:
        segments, times, channels = region if table_timing.segments > 1 else (slice(0, 1), *region)
        starts = range(segments.start * length, segments.stop * length, length)
        spans = [slice(start + times.start, start + times.stop) for start in starts]
        values = np.array([[column.values[span] for column in signals[channels]] for span in spans], dtype)
        values = values.swapaxes(1, 2)
        return values if table_timing.segments > 1 else values[0]

    shape: tuple[int, ...] = (length, len(signals))
    names = {1: "channel"}
    if table_timing.segments > 1:
        shape = (table_timing.segments, *shape)
        names = {0: "segment", 2: "channel"}
    time_axis, channel_axis = len(shape) - 2, len(shape) - 1
    recording = Recording(
        shape, dtype, read_box, (time_axis,), names, attrs=table_timing.attrs, notes=table_timing.notes
    )
    recording.encoding = [j for j in columns if j not in table_timing.axis_columns]
    if any(column.heading.text for column in signals):
        recording.labels[channel_axis] = [column.heading.text for column in signals]
    units = recording.channel_units = [column.heading.unit for column in signals]
    if len(set(units)) == 1 and units[0]:
        recording.attrs["units"] = units[0]
    elif len(set(units) - {""}) > 1:
        recording.notes.append(f"The channels have different units, and keep them: {', '.join(units[:8])}.")
    if len(signals) == 2 and dtype.kind != "c":
        first, second = (column.heading.name for column in signals)
        if _are_iq_names(first, second):
            return as_iq(recording)
        if _are_iq_names(second, first):
            signals.reverse()  # `read_box` reads from this list, so I now comes first.
            recording.encoding.reverse()
            return as_iq(recording)
    if not signals:
        raise InputError("It holds no samples.")
    return recording.without_axis(channel_axis) if len(signals) == 1 else recording
