"""Where a chirp starts and stops, and how its amplitude varies in between."""

import numpy as np
import scipy.fft

from frft_dask.chirps.signals.component import Component, gate
from frft_dask.chirps.signals.noise import Noise
from frft_dask.chirps.waves import energy, rounding_floor, seen
from frft_dask.dtypes import Array

SHORTEST = 8
# The log-likelihood that an end must gain to leave the window's edge. Precision goes as length^2.5.
_EVIDENCE = 9.0
# Chi-squared over 14 stretches that a flat chirp passes about once in a thousand times.
_UNEVEN = 35.0
_MAX_TERMS = 64
# A tapered chirp lasts while it stays above this share of its amplitude.
_EDGE_LEVEL = 0.25


def _running(values: Array) -> Array:
    sums = np.zeros((len(values), values.shape[1] + 1), values.dtype)
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


def _best_run(sums: Array) -> tuple[Array, Array]:
    """The stretch, of SHORTEST samples or more, over which running sums rise most."""
    lowest = np.minimum.accumulate(sums[:, :-SHORTEST], axis=1)
    stop = (sums[:, SHORTEST:] - lowest).argmax(axis=1)
    start = (lowest == lowest[np.arange(len(sums)), stop, None]).argmax(axis=1)
    return start, stop + SHORTEST


def regate(chirp: Component, residual: Array, rows: Array, noise: Noise | None = None) -> tuple[Array, Array]:
    """Give `rows` the flat envelope that fits best. Returns those that changed, and those that seem uneven."""
    n, real = residual.shape[1], residual.dtype.kind != "c"
    endless = chirp.wave[rows]
    if len(cut := np.flatnonzero((chirp.length[rows] < n) | (chirp.terms[rows] > 0))):
        endless[cut] = chirp.endless(rows[cut])
    left = residual[rows]
    variance = (energy(left) / n + rounding_floor(left)) * (1 + real)
    signal, model = left + seen(chirp.wave[rows], left), seen(endless, left)
    misfit, weighted = signal - model, model.conj()
    if noise is not None:
        weighted = weighted * noise[rows].trust(chirp.rate[rows], chirp.frequency[rows], n)
        if len(faint := np.flatnonzero(chirp.whitened[rows])):
            model = model.copy()
            model[faint], misfit[faint] = (noise[rows[faint]].whiten(each[faint], True) for each in (model, misfit))
            weighted[faint] = model[faint].conj()
    # Sums of the misfit stay small, so single precision holds for long signals too.
    excess, weight = _running((weighted * misfit).real), _running((weighted * model).real)
    start, stop = _best_run(excess + weight / 2)
    each = np.arange(len(rows))[:, None]

    def over(first: Array, last: Array) -> tuple[Array, Array]:
        a, b = (sums[each, last].astype(float) - sums[each, first] for sums in (excess, weight))
        return a, np.maximum(b, 1e-300)

    ends = np.zeros_like(start), np.full_like(stop, n)
    a, b = over(np.stack([start, ends[0], start, ends[0]], 1), np.stack([stop, stop, ends[1], ends[1]], 1))
    merit = (a + b) ** 2 / b - np.array([2, 1, 1, 0]) * _EVIDENCE * variance[:, None]
    choice = 3 - merit[:, ::-1].argmax(axis=1)
    start, stop = np.where(choice % 2, 0, start), np.where(choice > 1, n, stop)
    level = (a / b)[each[:, 0], choice]

    eighth = (stop - start)[:, None] // 8
    inner = start[:, None] + (stop - start)[:, None] * np.arange(9) // 8
    near = np.minimum(4, eighth) * np.array([-1, 1])
    marks = np.hstack(
        [inner, start[:, None] + near, stop[:, None] + near, start[:, None] - eighth, stop[:, None] + eighth]
    )
    marks = np.sort(marks).clip(0, n)
    a, b = over(marks[:, :-1], marks[:, 1:])
    inside = (marks[:, :-1] >= start[:, None]) & (marks[:, 1:] <= stop[:, None])
    uneven = np.sum((a - np.where(inside, level[:, None], -1) * b) ** 2 / b, axis=1) > _UNEVEN * variance / 2

    moved = (start != chirp.start[rows]) | (stop != chirp.stop[rows])
    reset = moved | (chirp.terms[rows] > 0)
    some = rows[reset]
    chirp.start[some], chirp.stop[some], chirp.terms[some] = start[reset], stop[reset], 0
    chirp.amplitude[some] *= 1 + level[reset]
    chirp.envelope[some] = gate(start[reset], stop[reset], n, endless.dtype)
    chirp.wave[some] = endless[reset] * (chirp.envelope[some] * (1 + level[reset, None]))
    residual[some] = signal[reset] - seen(chirp.wave[some], left)
    return some, rows[uneven]


def _smooth(baseband: Array, start: int, stop: int, floor: float) -> tuple[Array, int]:
    """The cosine series that best explains a chirp's uneven amplitude, and its number of terms, or 0.

    Noise and other chirps show as much out of phase as in phase, so what lies out of phase counts against
    each term. Only a true envelope is in phase alone.
    """
    n = len(baseband)
    variance = float(np.mean(baseband.imag[start:stop] ** 2)) + floor
    best, winner = baseband.real[start:stop].sum() ** 2 / (stop - start) + 12 * variance, None
    levels = np.array([1 / 4, 1 / 16, 1 / 64, 1 / 1024])[:, None]
    spans = {(start, stop), *zip(*_best_run(_running(baseband.real - levels)), strict=True)}
    for first, last in sorted(spans):
        series = scipy.fft.dct(baseband[first:last], norm="ortho")[: min(_MAX_TERMS, (last - first) // 2)]
        explained = np.cumsum(series.real**2 - 3 * variance)
        merit = explained - np.cumsum(series.imag**2)
        terms = int(merit.argmax())
        if merit[terms] > merit[0] + 12 * variance and explained[terms] > best:
            best, winner = explained[terms], (first, last, series.real[: terms + 1])
    envelope = np.zeros(n)
    if winner is None:
        return envelope, 0
    first, last, series = winner
    envelope[first:last] = scipy.fft.idct(series, n=last - first, norm="ortho")
    return envelope, len(series)


def taper(chirp: Component, residual: Array, rows: Array) -> Array:
    """Give those of `rows` that have one a smooth envelope, and return them."""
    endless, real = chirp.endless(rows), residual.dtype.kind != "c"
    power = np.maximum(np.abs(chirp.amplitude[rows]) ** 2, 1e-300)
    # With the fitted wave put back, a real signal's mirror image cancels.
    basebands = ((1 + real) * residual[rows] + chirp.wave[rows]) * endless.conj() / power[:, None]
    tapered = []
    for row, baseband, wave, size in zip(rows, basebands, endless, power, strict=True):
        envelope, terms = _smooth(baseband, chirp.start[row], chirp.stop[row], rounding_floor(residual) / size)
        if terms:
            (start,), (stop,) = _best_run(_running(envelope[None] - _EDGE_LEVEL))
            chirp.start[row], chirp.stop[row], chirp.terms[row], chirp.envelope[row] = (start, stop, terms, envelope)
            residual[row] += seen(chirp.wave[row] - wave * envelope, residual)
            chirp.wave[row] = wave * envelope
            tapered.append(row)
    return np.array(tapered, int)
