"""The chirps of a tile of signals, in the user's units, and the signals without them. Importing this loads Numba."""

from functools import partial

import numpy as np

from frft_dask import stopping
from frft_dask.chirps.notch import notch
from frft_dask.chirps.options import SHORTEST, Search
from frft_dask.chirps.results import focus
from frft_dask.chirps.signals.entry import MEASURED, search_signals
from frft_dask.chirps.signals.tables import MOST_SCHEDULES, tables
from frft_dask.chirps.waves import SINGLE, rounding_floor, searchable_signals, seen, wrapped
from frft_dask.dtypes import Array
from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.lanes import ALLOCATING
from frft_dask.kernels.processor import aligned_room
from frft_dask.transforms.fft.footprint import MOST_LANES


def _search(signals: Array, missing: Array, real: bool, floor: float, search: Search) -> Array:
    """Replaces `signals` by their chirps, and measures those, strongest first."""
    rules, schedules, lag_plan, grids = tables(search, signals.shape[1], real)
    measured = np.full((len(signals), search.max_chirps), np.nan, MEASURED)
    room = aligned_room(len(schedules[-1].places) + MOST_LANES, SINGLE)
    filled_up = (*schedules, *schedules[:1] * (MOST_SCHEDULES - len(schedules)))
    arguments = (signals, missing, real, floor, rules, filled_up, len(schedules), lag_plan, grids, room, measured)
    entry = compiled(search_signals, "chirp", lambda: (*arguments, np.zeros(1, np.bool_)), ALLOCATING)
    stopping.interruptibly(partial(entry, *arguments))
    return np.take_along_axis(measured, np.argsort(-measured["energy"], axis=1, kind="stable"), axis=1)


def _describe(measured: Array, n: int, scale: Array, real: bool, search: Search) -> dict[str, Array]:
    middle, step = measured["time"], search.steps[0]
    frequency = wrapped(measured["frequency"])
    aliased_by = np.rint(measured["frequency"] - frequency)
    # A real chirp is described by the one of its two halves whose frequency is positive.
    sign = np.where(real & (frequency < 0), -1, 1)
    # A rate that noise has carried just beyond `rates` is reported at that bound.
    rate, frequency = np.clip(sign * measured["rate"] / step**2, *search.rates), sign * frequency
    # Aliases agree on the samples, but are half a turn apart midway between two.
    phase = measured["phase"] - aliased_by * middle % 1 + (measured["amplitude"] < 0) / 2
    track = sign[..., None] * (measured["track"] - aliased_by[..., None]) / step
    order, position = focus(rate * step**2, frequency + rate * step**2 * (n // 2 - middle), n)
    return {
        "order": order,
        "position": position,
        "rate": rate,
        "time": middle * step,
        "duration": measured["duration"] * step,
        "frequency": frequency / step,
        "amplitude": np.abs(measured["amplitude"]) * scale[:, None],
        "phase": 2 * np.pi * wrapped(sign * phase),
        "snr_db": 10 * np.log10((measured["energy"] / (1 + real) / measured["noise"]).clip(1e-30)),
        "start_frequency": track[..., 0],
        "end_frequency": track[..., -1],
        "track": track,
    }


def _notched(x: Array, is_missing: Array, chirps: Array, report: np.void, step: float) -> Array:
    """A transform needs every sample, so the missing ones are those of the fitted `chirps` for the while."""
    cleaned = np.where(is_missing, chirps + (x - chirps)[~is_missing].mean(), x) if is_missing.any() else x
    for j in np.flatnonzero(np.isfinite(report["order"])):
        order, position, duration = (report[name][j] for name in ("order", "position", "duration"))
        cleaned = notch(cleaned.astype(x.dtype), [order], [position], [duration / step / len(x)])
    return np.where(is_missing, x, cleaned)


def analyse(x: Array, search: Search, mode: str | None, report: Array) -> None:
    """Fill `report` for the rows of `x`. With a `mode`, clean `x` in place. What is not finite stays as it is."""
    n, real = x.shape[1], x.dtype.kind != "c"
    usable, scale, missing = searchable_signals(x)
    if n < SHORTEST or not len(usable):
        return
    rows = slice(None) if len(usable) == len(x) else usable
    waves = x[rows].astype(np.complex128)
    if missing.size:
        waves[missing] = 0
    waves.view(np.float64)[...] *= 1 / scale[:, None].astype(np.float64)
    described = _describe(_search(waves, missing, real, rounding_floor(x), search), n, scale, real, search)
    for name in report.dtype.names or ():
        report[name][rows] = described[name]
    if mode == "subtract":
        x[rows] -= seen(waves, x) * scale[:, None]
    elif mode == "notch":
        for row, wave, peak in zip(usable, waves, scale, strict=True):
            x[row] = _notched(x[row], ~np.isfinite(x[row]), seen(wave, x) * peak, report[row], search.steps[0])
