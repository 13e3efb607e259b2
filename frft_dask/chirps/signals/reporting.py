"""The chirps of a tile of signals, in the user's units, and the signals without them. Importing this loads Numba."""

import warnings
from functools import partial

import numpy as np

from frft_dask.chirps import padding
from frft_dask.chirps.compression import kept_bins
from frft_dask.chirps.notch import notch
from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.recordings.screening import screened
from frft_dask.chirps.recordings.sounds import of_whole_signals
from frft_dask.chirps.results import focus
from frft_dask.chirps.signals.alone import each_alone
from frft_dask.chirps.signals.band import Baseband, Searcher
from frft_dask.chirps.signals.looks import in_looks
from frft_dask.chirps.signals.measuring import Found, Signals
from frft_dask.chirps.tracks import extents, unalias
from frft_dask.chirps.waves import MOST_MISSING, rounding_floor, searchable_signals, seen, wrapped
from frft_dask.common.dtypes import Array


def _found(signals: Signals, search: Search, slots: int, are_looks: bool) -> Found:
    if search.screened:
        return screened(signals, search, slots)
    searcher: Searcher = in_looks if are_looks else each_alone
    if search.selects_sounds:
        searcher = partial(of_whole_signals, searcher, are_looks=are_looks)
    real = signals.is_real
    # Each look at a real chirp has its own phase, so looks can be added up only as complex signals.
    if search.limits_the_band(real) or (are_looks and real):
        return Baseband.of(signals.samples.shape[1], *search.edges(real), real).searched(
            searcher, signals, search, slots
        )
    return searcher(signals, search, slots)


def _described(measured: Array, n: int, scale: Array, real: bool, search: Search) -> dict[str, Array]:
    unalias(measured, -0.5)
    # A real chirp is described by the one of its two halves whose frequency is positive.
    sign, step = np.where(real & (measured["frequency"] < 0), -1, 1), search.steps[0]
    rate, frequency, track = sign * measured["rate"], sign * measured["frequency"], measured["track"]
    order, position = focus(rate, frequency + rate * (n // 2 - measured["time"]), n)
    found = {
        "order": order,
        "position": position,
        "rate": rate / step**2,
        "time": measured["time"] * step,
        "duration": measured["duration"] * step,
        "frequency": frequency / step,
        "amplitude": np.abs(measured["amplitude"]) * scale[:, None],
        "phase": 2 * np.pi * wrapped(sign * (measured["phase"] + (measured["amplitude"] < 0) / 2)),
        "snr_db": 10 * np.log10(measured["snr"].clip(1e-30)),
        "track": sign[..., None] * track / step,
    }
    found |= extents(found)
    ends = np.stack([measured["low"], measured["high"]])
    ends = np.where(sign < 0, -ends[::-1], ends)
    found |= {
        "start_time": np.fmin(found["start_time"], measured["start"] * step),
        "end_time": np.fmax(found["end_time"], measured["stop"] * step),
        "low_frequency": np.fmin(found["low_frequency"], ends[0] / step),
        "high_frequency": np.fmax(found["high_frequency"], ends[1] / step),
        "parts": np.where(np.isnan(measured["time"]), np.nan, np.fmax(measured["parts"], 1)),
    }
    # Beyond half the sample rate a complex chirp comes round again. A real one turns back, there and at 0 Hz.
    low, high, top = found["low_frequency"], found["high_frequency"], 0.5 / step
    if real:
        low, high = np.minimum(low, 2 * top - high), np.maximum(high, -low)
        found["track"] = np.abs(wrapped(track)) / step
    else:
        comes_round = np.maximum(-low, high) > top + 1 / found["duration"]
        low, high = np.where(comes_round, -top, low), np.where(comes_round, top, high)
    lowest, highest = np.divide(search.edges(real), step)
    found |= {"low_frequency": low.clip(lowest, highest), "high_frequency": high.clip(lowest, highest)}
    return found | {"start_frequency": found["track"][..., 0], "end_frequency": found["track"][..., -1]}


def _notched(x: Array, chirps: Array, report: np.void, search: Search) -> Array:
    """A transform needs every sample, so the missing ones are those of the fitted `chirps` for the while."""
    is_missing, real = ~np.isfinite(x), x.dtype.kind != "c"
    filled = np.where(is_missing, chirps + (x - chirps)[~is_missing].mean(), x) if is_missing.any() else x
    cleaned = filled
    for j in np.flatnonzero(np.isfinite(report["order"])):
        order, position, duration = (report[name][j] for name in ("order", "position", "duration"))
        cleaned = notch(cleaned.astype(x.dtype), [order], [position], [duration / search.steps[0] / len(x)])
    if search.limits_the_band(real):
        is_within = kept_bins(len(x), real, 1.0, search.edges(real))
        cleaned = filled - seen(np.fft.ifft(np.fft.fft(filled - cleaned) * is_within), x)
    return np.where(is_missing, x, cleaned)


def _warn_of_skipped(x: Array, search: Search) -> None:
    """Warn if any row of `x` is not searched. The text is fixed, so that Python shows it once."""
    missing_shares = np.mean(~np.isfinite(x), axis=1)
    if search.is_too_short(x.shape[1], x.dtype.kind != "c") or (missing_shares > MOST_MISSING).any():
        warnings.warn(
            f"Some signals were not searched for chirps: between their first and last samples, over {MOST_MISSING:.0%} "
            f"are missing, or they have fewer than {SHORTEST} frequencies to search. Cut them at their gaps.",
            stacklevel=1,
        )


def analyse(x: Array, search: Search, mode: str | None, report: Array, are_looks: bool) -> Array:
    """Fill `report` for the rows of `x`. Return what `mode` asks for, in `x` itself unless it is ``"separate"``.

    Each row is taken without its padding, but its times count from the row's start. What is not finite stays as it is.
    """
    if not padding.is_padded(x):
        return _analyse_unpadded(x, search, mode, report, are_looks)
    result = np.zeros((len(x), search.max_chirps, x.shape[1]), x.dtype) if mode == "separate" else x
    for numbers, span in padding.spans(x, together=are_looks):
        rows = report[numbers]
        result[numbers, ..., span] = _analyse_unpadded(x[numbers, span], search, mode, rows, are_looks)
        for name in ("time", "start_time", "end_time"):
            rows[name] += span.start * search.steps[0]
        report[numbers] = rows
    return result


def _analyse_unpadded(x: Array, search: Search, mode: str | None, report: Array, are_looks: bool) -> Array:
    n, real, separates = x.shape[1], x.dtype.kind != "c", mode == "separate"
    result = np.zeros((len(x), search.max_chirps, n), x.dtype) if separates else x
    usable, scale, missing = searchable_signals(x)
    is_too_short = search.is_too_short(n, real)
    if is_too_short or len(usable) < len(x):
        _warn_of_skipped(x, search)
    if is_too_short or not len(usable):
        return result
    rows = slice(None) if len(usable) == len(x) else usable
    scale = np.exp2(np.ceil(np.log2(scale)).clip(None, np.finfo(scale.dtype).maxexp - 1))  # So it rounds nothing.
    samples = np.where(missing, 0, x[rows]) if missing.size else x[rows]
    samples = (samples.view(scale.dtype) * (1 / scale[:, None])).view(x.dtype)
    slots = search.max_chirps if separates else int(mode is not None)
    measured, parts = _found(Signals(samples, missing, rounding_floor(x)), search, slots, are_looks)
    ranking = np.argsort(-measured["energy"], axis=1, kind="stable")
    if len(held := np.flatnonzero(np.isfinite(measured["energy"]).any(axis=1))):
        described = _described(measured[held[:, None], ranking[held]], n, scale[held], real, search)
        for name in report.dtype.names or ():
            report[name][usable[held]] = described[name]
    if separates:
        result[rows] = np.take_along_axis(seen(parts, x), ranking[..., None], axis=1) * scale[:, None, None]
    elif mode == "subtract":
        x[rows] -= seen(parts[:, 0], x) * scale[:, None]
    elif mode == "notch":
        for row, (wave,), peak in zip(usable, parts, scale, strict=True):
            x[row] = _notched(x[row], seen(wave, x) * peak, report[row], search)
    return result
