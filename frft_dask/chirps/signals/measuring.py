"""The chirps of a tile of signals, in the user's units, and the signals without them."""

import numpy as np

from frft_dask.chirps.notch import notch
from frft_dask.chirps.options import Search
from frft_dask.chirps.results import FIELDS, focus
from frft_dask.chirps.signals.noise import Noise
from frft_dask.chirps.signals.pursuit import Found, pursue
from frft_dask.chirps.waves import energy, seen, wrapped
from frft_dask.dtypes import Array


def _describe(each: Found, noise: Noise, scale: Array, step: float, real: bool) -> dict[str, Array]:
    chirp, n = each.chirp, each.chirp.wave.shape[1]
    lead = chirp.lead
    middle, unwrapped = lead + (n - 1) / 2, chirp.frequency + chirp.rate * lead
    frequency = wrapped(unwrapped)
    phase = np.angle(chirp.amplitude) + 2 * np.pi * (chirp.frequency + chirp.rate * lead / 2) * lead
    # Aliases agree on the samples, but are half a turn apart midway between two.
    phase -= 2 * np.pi * (np.rint(unwrapped - frequency) * middle % 1)
    sign = np.where(real & (frequency < 0), -1, 1)
    rate, frequency = sign * chirp.rate, sign * frequency
    order, position = focus(rate, frequency + rate * (n // 2 - middle), n)
    snr = energy(chirp.wave) / (1 + 3 * real) / (noise.power * noise.colour(chirp.wave))
    return {
        "order": order,
        "position": position,
        "rate": rate / step**2,
        "time": middle * step,
        "duration": chirp.length * step,
        "frequency": frequency / step,
        "amplitude": np.abs(chirp.amplitude)
        * scale
        * np.where(chirp.terms, chirp.envelope.sum(axis=1) / chirp.length, 1),
        "phase": 2 * np.pi * wrapped(sign * phase / (2 * np.pi)),
        "snr_db": 10 * np.log10(snr.clip(1e-30)),
    }


def analyse(x: Array, scale: Array, search: Search, mode: str | None, report: Array) -> None:
    """Fill `report` for the rows of `x`, whose peaks are `scale`. With a `mode`, clean `x` in place."""
    residual = x / scale[:, None]
    found = pursue(residual, search)
    if not found:
        return
    noise, count = Noise.of(residual), np.zeros(len(x), int)
    strength = np.full((len(x), search.max_chirps), -1.0)
    for each in found:
        rows = each.rows[each.reported]
        described = _describe(each, noise[each.rows], scale[each.rows], search.steps[0], x.dtype.kind != "c")
        for name, values in described.items():
            report[name][rows, count[rows]] = values[each.reported]
        strength[rows, count[rows]] = energy(each.chirp.wave)[each.reported]
        count[rows] += 1
        if mode == "subtract":
            rows = each.rows[each.removed]
            x[rows] -= seen(each.chirp.wave[each.removed], x) * scale[rows, None]
    ranking = np.argsort(-strength, axis=1, kind="stable")
    for name in FIELDS:
        report[name] = np.take_along_axis(report[name], ranking, axis=1)
    if mode == "notch":
        for row, j in np.argwhere(np.isfinite(report["order"])):
            order, position, duration = (report[name][row, j] for name in ("order", "position", "duration"))
            x[row] = notch(x[row], [order], [position], [duration / search.steps[0] / x.shape[1]])
