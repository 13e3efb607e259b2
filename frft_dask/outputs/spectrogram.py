"""A picture of a signal of any length, from a bounded part of its samples."""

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
    magnitudes: Array  # By frequency and time. Each column has the largest of the windows that it stands for.
    span: tuple[float, float]  # In samples.
    is_real: bool
    is_complete: bool


def _magnitudes(samples: Array, window: int, hop: int) -> Array:
    samples = np.nan_to_num(samples * np.float32(1), posinf=0, neginf=0)
    frames = np.lib.stride_tricks.sliding_window_view(samples, window)[::hop] * np.hanning(window + 2)[1:-1].astype(
        "f4"
    )
    size = max(256, window)
    if samples.dtype.kind == "c":
        return np.abs(scipy.fft.fftshift(scipy.fft.fft(frames, size), axes=1))
    return np.abs(scipy.fft.rfft(frames, size))


def spectrogram_of(
    read: Callable[[slice], Array], length: int, columns: int, detail: float | None = None
) -> Spectrogram:
    """The window suits pulses that last `detail` samples, or else the whole length."""
    window = min(length, int(np.clip(2 * np.sqrt(detail or length), 8, _LONGEST_WINDOW)))
    hop = int(np.clip((length - window) // columns, 1, max(1, window // 2)))
    count = (length - window) // hop + 1
    edges = np.unique(np.linspace(0, count, columns + 1).astype(np.int64))
    most = max(1, _MOST_SAMPLES // (columns * hop))  # Windows for one column.
    is_complete, parts = bool(np.diff(edges).max() <= most), []
    together = max(1, _WINDOWS_READ_AT_ONCE * len(edges) // count) if is_complete else 1
    for at in range(0, len(edges) - 1, together):
        own = edges[at : at + together + 1]
        last = own[-1] if is_complete else min(own[-1], own[0] + most)
        samples = read(slice(int(own[0] * hop), int((last - 1) * hop + window)))
        parts.append(np.maximum.reduceat(_magnitudes(samples, window, hop), own[:-1] - own[0]))
    span = ((window - 1 - hop) / 2, (window - 1 - hop) / 2 + count * hop)
    return Spectrogram(np.concatenate(parts).T, span, samples.dtype.kind != "c", is_complete)
