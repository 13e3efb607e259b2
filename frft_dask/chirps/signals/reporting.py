"""Search a tile of signals, report its chirps in the user's units, and remove them. Importing this loads Numba."""

import warnings
from functools import partial

import numpy as np

from frft_dask.chirps import padding
from frft_dask.chirps.compression import kept_bins
from frft_dask.chirps.notch import notch
from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.recordings.screening import screened_search
from frft_dask.chirps.recordings.sounds import search_for_sounds
from frft_dask.chirps.results import order_and_position
from frft_dask.chirps.signals.alone import search_each_signal
from frft_dask.chirps.signals.band import Baseband, Searcher
from frft_dask.chirps.signals.looks import search_looks
from frft_dask.chirps.signals.measuring import Detections, Signals
from frft_dask.chirps.tracks import extents, unalias
from frft_dask.chirps.waves import MOST_MISSING, as_recorded, rounding_floor, searchable_signals, wrapped
from frft_dask.common.dtypes import Array


def _run_search(signals: Signals, search: Search, slots: int, are_looks: bool) -> Detections:
    """Run the kind of search that the options ask for, within their band."""
    if search.screened:
        return screened_search(signals, search, slots)
    searcher: Searcher = search_looks if are_looks else search_each_signal
    if search.selects_sounds:
        searcher = partial(search_for_sounds, searcher, are_looks=are_looks)
    real = signals.is_real
    # Each look at a real chirp has its own phase, so looks can be added up only as complex signals.
    if search.limits_the_band(real) or (are_looks and real):
        baseband = Baseband.for_band(signals.samples.shape[1], *search.band_edges(real), real)
        return baseband.run_search(searcher, signals, search, slots)
    return searcher(signals, search, slots)


def _public_fields(measured: Array, n: int, scale: Array, real: bool, search: Search) -> dict[str, Array]:
    """Convert measured rows to the fields of `Chirps`, in the user's units. `scale` is each signal's factor."""
    unalias(measured, -0.5)
    # A real chirp is described by the one of its two halves whose frequency is positive.
    sign = np.where(real & (measured["frequency"] < 0), -1, 1)
    step = search.steps[0]
    rate = sign * measured["rate"]
    frequency = sign * measured["frequency"]
    track = measured["track"]
    order, position = order_and_position(rate, frequency + rate * (n // 2 - measured["time"]), n)
    half_turns = np.where(measured["amplitude"] < 0, 0.5, 0.0)  # They make a negative amplitude positive.
    fields = {
        "order": order,
        "position": position,
        "rate": rate / step**2,
        "time": measured["time"] * step,
        "duration": measured["duration"] * step,
        "frequency": frequency / step,
        "amplitude": np.abs(measured["amplitude"]) * scale[:, None],
        "phase": 2 * np.pi * wrapped(sign * (measured["phase"] + half_turns)),
        "snr_db": 10 * np.log10(measured["snr"].clip(1e-30)),
        "track": sign[..., None] * track / step,
    }
    fields |= extents(fields)
    ends = np.stack([measured["low"], measured["high"]])
    sound_low, sound_high = np.where(sign < 0, -ends[::-1], ends)
    fields |= {
        "start_time": np.fmin(fields["start_time"], measured["start"] * step),
        "end_time": np.fmax(fields["end_time"], measured["stop"] * step),
        "low_frequency": np.fmin(fields["low_frequency"], sound_low / step),
        "high_frequency": np.fmax(fields["high_frequency"], sound_high / step),
        "parts": np.where(np.isnan(measured["time"]), np.nan, np.fmax(measured["parts"], 1)),
    }
    # Beyond half the sample rate a complex chirp comes round again. A real one turns back, there and at 0 Hz.
    low = fields["low_frequency"]
    high = fields["high_frequency"]
    nyquist = 0.5 / step
    if real:
        low, high = np.minimum(low, 2 * nyquist - high), np.maximum(high, -low)
        fields["track"] = np.abs(wrapped(track)) / step
    else:
        comes_round = np.maximum(-low, high) > nyquist + 1 / fields["duration"]
        low, high = np.where(comes_round, -nyquist, low), np.where(comes_round, nyquist, high)
    lowest, highest = np.divide(search.band_edges(real), step)
    fields |= {"low_frequency": low.clip(lowest, highest), "high_frequency": high.clip(lowest, highest)}
    return fields | {"start_frequency": fields["track"][..., 0], "end_frequency": fields["track"][..., -1]}


def _notch_out(x: Array, chirps: Array, report: np.void, search: Search) -> Array:
    """Return one signal with a notch at each reported chirp.

    A transform needs every sample, so the missing ones are filled in from the fitted `chirps` in the meantime.
    """
    is_missing = ~np.isfinite(x)
    real = x.dtype.kind != "c"
    filled = np.where(is_missing, chirps + (x - chirps)[~is_missing].mean(), x) if is_missing.any() else x
    cleaned = filled
    for j in np.flatnonzero(np.isfinite(report["order"])):
        order, position, duration = (report[name][j] for name in ("order", "position", "duration"))
        cleaned = notch(cleaned.astype(x.dtype), [order], [position], [duration / search.steps[0] / len(x)])
    if search.limits_the_band(real):
        is_within = kept_bins(len(x), real, 1.0, search.band_edges(real))
        cleaned = filled - as_recorded(np.fft.ifft(np.fft.fft(filled - cleaned) * is_within), x)
    return np.where(is_missing, x, cleaned)


def _warn_of_skipped(x: Array, search: Search) -> None:
    """Warn if any row of `x` is not searched. The text is fixed, so that Python shows it once."""
    missing_shares = np.mean(~np.isfinite(x), axis=1)
    if search.is_too_short(x.shape[1], x.dtype.kind != "c") or (missing_shares > MOST_MISSING).any():
        warnings.warn(
            f"Some signals were not searched for chirps: between their first and last samples, over {MOST_MISSING:.0%} "
            f"are missing, or they have fewer than {SHORTEST} frequencies to search. Split them at their gaps.",
            stacklevel=1,
        )


def analyse(x: Array, search: Search, mode: str | None, report: Array, are_looks: bool) -> Array:
    """Fill `report` for the rows of `x`. Return what `mode` asks for, in `x` itself unless it is ``"separate"``.

    Each row is taken without its padding, but its times count from the row's start. What is not finite stays as it is.
    """
    if not padding.is_padded(x):
        return _analyse_unpadded(x, search, mode, report, are_looks)
    result = np.zeros((len(x), search.max_chirps, x.shape[1]), x.dtype) if mode == "separate" else x
    for row_numbers, span in padding.spans(x, together=are_looks):
        rows = report[row_numbers]
        result[row_numbers, ..., span] = _analyse_unpadded(x[row_numbers, span], search, mode, rows, are_looks)
        for name in ("time", "start_time", "end_time"):
            rows[name] += span.start * search.steps[0]
        report[row_numbers] = rows
    return result


def _analyse_unpadded(x: Array, search: Search, mode: str | None, report: Array, are_looks: bool) -> Array:
    """Do what `analyse` does, for rows that have no padding."""
    n = x.shape[1]
    real = x.dtype.kind != "c"
    separates = mode == "separate"
    result = np.zeros((len(x), search.max_chirps, n), x.dtype) if separates else x
    usable, scale, missing = searchable_signals(x)
    is_too_short = search.is_too_short(n, real)
    if is_too_short or len(usable) < len(x):
        _warn_of_skipped(x, search)
    if is_too_short or not len(usable):
        return result
    rows = slice(None) if len(usable) == len(x) else usable
    # Scaling by a power of two rounds nothing.
    scale = np.exp2(np.ceil(np.log2(scale)).clip(None, np.finfo(scale.dtype).maxexp - 1))
    samples = np.where(missing, 0, x[rows]) if missing.size else x[rows]
    samples = (samples.view(scale.dtype) * (1 / scale[:, None])).view(x.dtype)
    if separates:
        slots = search.max_chirps
    elif mode is not None:
        slots = 1  # It holds the sum of the waves.
    else:
        slots = 0
    measured, waves = _run_search(Signals(samples, missing, rounding_floor(x)), search, slots, are_looks)
    ranking = np.argsort(-measured["energy"], axis=1, kind="stable")
    with_chirps = np.flatnonzero(np.isfinite(measured["energy"]).any(axis=1))
    if len(with_chirps):
        fields = _public_fields(
            measured[with_chirps[:, None], ranking[with_chirps]], n, scale[with_chirps], real, search
        )
        for name in report.dtype.names or ():
            report[name][usable[with_chirps]] = fields[name]
    if separates:
        result[rows] = np.take_along_axis(as_recorded(waves, x), ranking[..., None], axis=1) * scale[:, None, None]
    elif mode == "subtract":
        x[rows] -= as_recorded(waves[:, 0], x) * scale[:, None]
    elif mode == "notch":
        for row, (wave,), peak in zip(usable, waves, scale, strict=True):
            x[row] = _notch_out(x[row], as_recorded(wave, x) * peak, report[row], search)
    return result
