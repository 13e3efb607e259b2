"""From columns with headings to a recording: the axis is taken out, and I and Q are joined."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import Recording, Stated, as_iq
from frft_dask.formats.text import timing
from frft_dask.formats.text.timing import Column

_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))


def _are_parts(first: str, second: str) -> bool:
    """Such as I and Q, or `ch1_re` and `ch1_im`."""
    first, second = (name.lower().replace("-", "").replace("_", " ").split() for name in (first, second))  # type: ignore[assignment]
    differing = [pair for pair in zip(first, second, strict=False) if pair[0] != pair[1]]
    return len(first) == len(second) and len(differing) == 1 and differing[0] in _PARTS


def recording_of(
    columns: dict[int, Column],
    options: Stated,
    stated_rate: Callable[[], Any] = lambda: None,
    line_of: Callable[[int], int] | None = None,
) -> Recording:
    """Each column that is not the axis is a signal. See `timing.find` for the last two.

    The recording's `encoding` lists the signals' columns.
    """
    is_matrix = options.axes is not None and len(options.axes) == 2
    wants_rate = options.sample_rate is None and options.spacing is None
    rows = len(next(each.values for each in columns.values() if not each.is_stamp))
    found = timing.Timing({j for j, each in columns.items() if each.is_stamp})
    if rows > 1 and not is_matrix:
        found = timing.find(columns, stated_rate, line_of, wants_rate)
    signals = [each for j, each in columns.items() if j not in found.axis_columns]
    dtype, length = np.result_type(*(each.values.dtype for each in signals)), rows // found.segments

    def part(region: Box) -> Array:
        segments, times, channels = region if found.segments > 1 else (slice(0, 1), *region)
        starts = range(segments.start * length, segments.stop * length, length)
        spans = [slice(start + times.start, start + times.stop) for start in starts]
        values = np.array([[each.values[span] for each in signals[channels]] for span in spans], dtype)
        return values.swapaxes(1, 2)[slice(None) if found.segments > 1 else 0]

    dims = ["segment", "time", "channel"][found.segments == 1 :]
    shape, channel = (found.segments, length, len(signals))[-len(dims) :], len(dims) - 1
    recording = Recording(shape, dtype, part, (channel - 1,), dict(enumerate(dims)), {}, found.attrs, found.notes)
    del recording.names[channel - 1]
    recording.encoding = [j for j in columns if j not in found.axis_columns]
    if any(each.heading.text for each in signals):
        recording.labels[channel] = [each.heading.text for each in signals]
    units = recording.channel_units = [each.heading.unit for each in signals]
    if len(set(units)) == 1 and units[0]:
        recording.attrs["units"] = units[0]
    elif len(set(units) - {""}) > 1:
        recording.notes.append(f"The channels have different units, and keep them: {', '.join(units[:8])}.")
    if len(signals) == 2 and dtype.kind != "c" and _are_parts(*(each.heading.name for each in signals)):
        return as_iq(recording)
    if len(signals) == 2 and dtype.kind != "c" and _are_parts(signals[1].heading.name, signals[0].heading.name):
        signals.reverse()
        recording.encoding.reverse()
        return as_iq(recording)
    if not signals:
        raise InputError("It holds no samples.")
    return recording.without_axis(channel) if len(signals) == 1 else recording
