"""Compute a picture of a signal of any length, from a bounded number of its samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from frft_dask.common.dtypes import Array

_LONGEST_WINDOW = 1024
_WINDOWS_READ_AT_ONCE = 4096
# Of a longer signal, only evenly spread stretches are read.
_MOST_SAMPLES = 1 << 26


class Spectrogram(NamedTuple):
    """A spectrogram holds the magnitudes of a signal's short-time spectra, pooled into a few columns."""

    magnitudes: Array  # Its axes are frequency and time. A column has the largest of the windows that it stands for.
    span: tuple[float, float]  # The columns cover this range of samples.
    is_real: bool
    is_complete: bool  # False if only some stretches of the signal were read.


def _magnitudes(samples: Array, window: int, hop: int) -> Array:
    samples = np.nan_to_num(samples * np.float32(1), posinf=0, neginf=0)
    taper = np.hanning(window + 2)[1:-1].astype("f4")
    frames = np.lib.stride_tricks.sliding_window_view(samples, window)[::hop] * taper
    size = max(256, window)
    if samples.dtype.kind == "c":
        return np.abs(scipy.fft.fftshift(scipy.fft.fft(frames, size), axes=1))
    return np.abs(scipy.fft.rfft(frames, size))


def compute_spectrogram(
    read: Callable[[slice], Array], length: int, columns: int, detail: float | None = None
) -> Spectrogram:
    """Return a spectrogram with at most so many `columns`, of a signal whose slices `read` gives.

    The window suits pulses that last `detail` samples, or else the whole `length`.
    """
    window = min(length, int(np.clip(2 * np.sqrt(detail or length), 8, _LONGEST_WINDOW)))
    hop = int(np.clip((length - window) // columns, 1, max(1, window // 2)))
    window_count = (length - window) // hop + 1
    # Each column stands for the windows from one edge to the next.
    edges = np.unique(np.linspace(0, window_count, columns + 1).astype(np.int64))
    most_per_column = max(1, _MOST_SAMPLES // (columns * hop))
    is_complete = bool(np.diff(edges).max() <= most_per_column)
    columns_at_once = max(1, _WINDOWS_READ_AT_ONCE * len(edges) // window_count) if is_complete else 1
    parts = []
    for column in range(0, len(edges) - 1, columns_at_once):
        part_edges = edges[column : column + columns_at_once + 1]
        stop = part_edges[-1] if is_complete else min(part_edges[-1], part_edges[0] + most_per_column)
        samples = read(slice(int(part_edges[0] * hop), int((stop - 1) * hop + window)))
        parts.append(np.maximum.reduceat(_magnitudes(samples, window, hop), part_edges[:-1] - part_edges[0]))
    start = (window - 1 - hop) / 2
    span = (start, start + window_count * hop)
    return Spectrogram(np.concatenate(parts).T, span, samples.dtype.kind != "c", is_complete)
