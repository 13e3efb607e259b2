"""Search coherently for chirps that are too faint to show in any cell of a spectrogram."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.recordings.spectra import Spectra
from frft_dask.chirps.signals.measuring import Signals, run_pursuit
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.tracks import unalias
from frft_dask.chirps.waves import rounding_floor
from frft_dask.common.dtypes import Array

# Each pair is a length of frame, in samples of the band, and whether short chirps are looked for too. A chirp that
# is four times as long or as short as a frame needs 3 dB more than one that fits it.
_FRAMES = ((4096, True), (65536, False))
_HOP = 3 / 4  # Frames start at most this fraction of their length apart.
_CHIRPS_IN_A_FRAME = 2
_LINE_BINS = 64  # Noise in so many bins together has never twice its mean power.
_AROUND = 2  # A local mean takes this many cells on each side.


def _mean_around(values: Array) -> Array:
    """Return the moving mean along the first axis.

    SciPy's filter takes several times as long, since it goes line by line in doubles.
    """
    padded = np.pad(values, ((_AROUND, _AROUND), (0, 0)), "edge")
    return functools.reduce(np.add, (padded[j : j + len(values)] for j in range(2 * _AROUND + 1))) / (2 * _AROUND + 1)


def _whiten_band(spectra: Spectra, is_known: Array) -> Array:
    """Return the whitened band as a complex signal, from its lowest bin up.

    What is loud is turned down, or off if it `is_known`.
    """
    size = len(spectra.bins) // 2 * 2
    local_power = _mean_around(_mean_around(spectra.powers[:, :size]).T).T
    gains = np.sqrt(T.limit / np.maximum(local_power, T.limit)) * ~(is_known[:, :size] & (local_power > T.limit))
    gains[1::2] *= (-1.0) ** spectra.bins[0]  # A hop turns each odd bin by half a cycle.
    frames = scipy.fft.ifft(spectra.cells[:, :size] * gains, norm="ortho", overwrite_x=True)
    return (frames[:-1, size // 2 :] + frames[1:, : size // 2]).ravel()


def _excise_lines(white: Array) -> Array:
    """Return the signal with its spectral lines excised.

    Hum and narrow hiss are coherent too, and would take most of the search's turns.
    """
    length = min(_FRAMES[-1][0], scipy.fft.next_fast_len(len(white)))
    spectra = scipy.fft.fft(np.pad(white, (0, -len(white) % length)).reshape(-1, length), overwrite_x=True)
    powers = np.square(np.abs(spectra))
    powers /= np.median(powers[:, ::_LINE_BINS], axis=1, keepdims=True) / np.log(2) + np.finfo(np.float32).tiny
    starts = np.arange(0, length, _LINE_BINS)
    local_power = np.repeat(np.add.reduceat(powers, starts, axis=1) / _LINE_BINS, _LINE_BINS, axis=1)[:, :length]
    spectra *= np.where((local_power > T.limit) | (powers > T.line), 1 / np.sqrt(np.maximum(powers, 1)), np.float32(1))
    return scipy.fft.ifft(spectra, overwrite_x=True).ravel()[: len(white)]


def faint_chirps(spectra: Spectra, is_known: Array, search: Search) -> Iterator[np.void]:
    """Yield a row for each faint chirp, with its place in the recording and its rate. `search` is in samples."""
    if len(spectra.bins) < 2:
        return
    white = _whiten_band(spectra, is_known)
    if len(white) < SHORTEST:
        return
    white = _excise_lines(white)
    step = (len(spectra.cells) - 1) * spectra.hop / len(white)
    low_edge = spectra.bins[0] / spectra.window
    for longest, in_windows in _FRAMES:
        length = min(longest, len(white))
        frame_count = 1 + int(np.ceil((len(white) / length - 1) / _HOP))
        starts = np.linspace(0, len(white) - length, frame_count).astype(int)
        frame_search = replace(
            search,
            max_chirps=_CHIRPS_IN_A_FRAME,
            curved=False,
            in_windows=in_windows,
            is_white=True,
            false_alarm=search.false_alarm / (len(_FRAMES) * len(starts)),
        )
        none_missing = np.zeros((len(starts), 0), bool)
        frames = Signals(sliding_window_view(white, length)[starts], none_missing, rounding_floor(white))
        measured = run_pursuit(frames, frame_search.in_samples(step), 0)[0].measured
        unalias(measured, 0)
        measured["time"] = (measured["time"] + starts[:, None]) * step
        measured["duration"] *= step
        measured["rate"] /= step**2
        for name in ("frequency", "track"):
            measured[name] = low_edge + measured[name] / step
        yield from measured[np.isfinite(measured["snr"])]
