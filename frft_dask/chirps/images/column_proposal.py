"""Proposes the strongest chirp along each of an image's columns or rows, closely enough for a fit to take over."""

import math
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np
import scipy.fft

from frft_dask.chirps.images.lag_lines import lines, peaks
from frft_dask.chirps.options import Search
from frft_dask.chirps.waves import SINGLE, carrier, energy
from frft_dask.dtypes import Array

# Normalised rates k = rate * n. Steeper pulses than this reach are sought in the spectrum, at -1/k.
_REACH = 8.0
_GRID_REACH = 2.0
_FARTHEST_REACH = 64.0
_STEEPEST = 0.25
_BLOCKS = 64
_GRID_SAMPLES = 1 << 16


@dataclass
class Guess:
    """`frequency` is taken at the window's middle; `score` is the energy that the guess explains."""

    score: Array
    rate: Array
    frequency: Array
    start: Array
    stop: Array

    def improve(self, rows: Array, other: "Guess") -> None:
        better = other.score > self.score[rows]
        for field in fields(self):
            getattr(self, field.name)[rows[better]] = getattr(other, field.name)[better]


def analytic(x: Array) -> Array:
    """In single precision, and for real signals with only their positive frequencies."""
    if x.dtype.kind == "c":
        return x.astype(SINGLE, copy=False)
    return scipy.fft.ifft(scipy.fft.rfft(x.astype(np.float32, copy=False)), x.shape[-1])


def _focus(z: Array, rates: Array) -> tuple[Array, Array, Array]:
    """Of each row's candidate `rates`, the one with the highest peak: its energy, rate and frequency."""
    n, rows = z.shape[1], np.arange(len(z))
    spectra = carrier(-rates, 0.0, n)
    spectra *= z[:, None]
    width = scipy.fft.next_fast_len(n)
    spectra = scipy.fft.fft(spectra, width, overwrite_x=True)
    which, at = np.divmod(np.abs(spectra).reshape(len(z), -1).argmax(axis=1), width)
    below, peak, above = (spectra[rows, which, (at + step) % width].astype(complex) for step in (-1, 0, 1))
    with np.errstate(all="ignore"):
        between = np.nan_to_num(((below - above) / (2 * peak - below - above)).real).clip(-0.5, 0.5)
    return np.abs(peak / np.sinc(between)) ** 2 / n, rates[rows, which], (at + between) / width


@lru_cache(maxsize=16)
def _spans(n: int) -> tuple[Array, Array, Array]:
    """The edges of blocks of samples, and the first and last edge of spans of them at every scale."""
    count = max(1, min(_BLOCKS, n // 8))
    sizes = {max(1, round(count / 2 ** (j / 2))) for j in range(14)}
    spans = [(first, first + size) for size in sizes for first in range(0, count - size + 1, max(1, size // 4))]
    firsts, lasts = np.array(spans).T
    return np.linspace(0, n, count + 1).astype(int), firsts, lasts


def _localise(z: Array, rate: Array, frequency: Array) -> Guess:
    """Where in the window each chirp is, roughly."""
    n, rows = z.shape[1], np.arange(len(z))
    edges, first, last = _spans(n)
    baseband = carrier(-rate, -frequency, n)
    baseband *= z
    sums = np.zeros((len(z), len(edges)), SINGLE)
    np.cumsum(np.add.reduceat(baseband, edges[:-1], axis=1), axis=1, out=sums[:, 1:])
    lengths = edges[last] - edges[first]
    scores = np.abs(sums[:, last] - sums[:, first]) ** 2 / lengths.astype(np.float32)
    scores -= (lengths < n) * (3 * energy(z) / n).astype(np.float32)[:, None]
    best = scores.argmax(axis=1)
    return Guess(scores[rows, best].astype(float), rate, frequency, edges[first[best]], edges[last[best]])


def reach(search: Search, n: int) -> tuple[float, float]:
    """The usual range of k, widened to hold a range that the user gives."""
    low, high = (bound * n if abs(bound * n) <= _FARTHEST_REACH else 0 for bound in search.span())
    return max(min(-_REACH, low), -_STEEPEST * n), min(max(_REACH, high), _STEEPEST * n)


def _from_lags(z: Array, search: Search) -> tuple[Guess, Array]:
    """Also the energy of the peak over the whole window."""
    table = lines(z.shape[1], *reach(search, z.shape[1]))
    scores = table.scores(z)
    picks = peaks(scores, 3)
    if not (wanted := search.within(table.rates)).all() and wanted.any():
        picks = np.hstack([picks, peaks(np.where(wanted, scores, -np.inf), 2)])
    height, rate, frequency = _focus(z, table.rates[picks])
    return _localise(z, rate, frequency), height


def _from_spectrum(z: Array, rows: Array, guess: Guess, least: Array) -> None:
    """A short, steep pulse is a long, gentle chirp in the spectrum."""
    n = z.shape[1]
    spectrum = scipy.fft.fftshift(scipy.fft.fft(z[rows], norm="ortho"), axes=1)
    table = lines(n, -1.25, 1.25)
    height, dual, delay = _focus(spectrum, table.rates[peaks(table.scores(spectrum), 2)])
    worth = height > least[rows]
    rows, dual, delay = rows[worth], dual[worth], delay[worth]
    if not len(rows):
        return
    rate = -np.copysign(1, dual) / np.maximum(np.abs(dual) * n**2, 1 / _STEEPEST)
    middle, band_middle = (n - 1) / 2, ((n - 1) / 2 - n // 2) / n
    # When the sweep passes the middle of the band is known only up to a whole window.
    crossing = -delay * n % n
    for when in (crossing, crossing + np.where(crossing < middle, n, -n)):
        guess.improve(rows, _localise(z[rows], rate, band_middle + rate * (middle - when)))


def grid_rates(length: int, low: float, high: float) -> Array:
    """Rates from `low` to `high`, so close that a chirp of `length` samples loses under 0.3 dB between them."""
    step = 2 / length**2
    return np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step


def _from_grid(z: Array, search: Search, guess: Guess) -> None:
    """Every rate in turn, over the whole window and over overlapping quarters, sixteenths and so on."""
    n, rows = z.shape[1], np.arange(len(z))
    length = n
    while length == n or length >= 16:
        most = min(_GRID_REACH / length, _STEEPEST)
        low, high = search.span()
        if length < n or max(-low, high) * n > _FARTHEST_REACH:
            low, high = max(low, -most), min(high, most)
        if low <= high:
            starts = np.unique(np.linspace(0, n - length, 2 * (n // length) - 1).astype(int))
            windows = z[:, starts[:, None] + np.arange(length)].reshape(-1, length)
            height, rate, frequency = (
                each.reshape(len(z), -1) for each in _best_on_grid(windows, grid_rates(length, low, high))
            )
            best = height.argmax(axis=1)
            rate, shift = rate[rows, best], (n - length) / 2 - starts[best]
            guess.improve(rows, _localise(z, rate, frequency[rows, best] + rate * shift))
        length //= 4


def _best_on_grid(windows: Array, rates: Array) -> tuple[Array, Array, Array]:
    count, length = windows.shape
    width = scipy.fft.next_fast_len(2 * length)
    height, best_rate, frequency = np.full(count, -1.0), np.zeros(count), np.zeros(count)
    at_once = max(1, min(len(rates), _GRID_SAMPLES // width))
    together = max(1, _GRID_SAMPLES // (width * at_once))
    for first in range(0, len(rates), at_once):
        some = rates[first : first + at_once]
        chirps = carrier(-some, 0.0, length)
        for row in range(0, count, together):
            rows = np.arange(row, min(row + together, count))
            spectra = scipy.fft.fft(windows[rows, None] * chirps, width, overwrite_x=True)
            sizes = np.abs(spectra).reshape(len(rows), -1)
            at = sizes.argmax(axis=1)
            peak = sizes[np.arange(len(rows)), at]
            better = peak > height[rows]
            rows, at = rows[better], at[better]
            height[rows], best_rate[rows], frequency[rows] = (peak[better], some[at // width], at % width / width)
    return height, best_rate, frequency


def propose(z: Array, search: Search) -> Guess:
    """The best guess for each row of `z`, which is complex and in single precision."""
    guess, height = _from_lags(z, search)
    total = energy(z)
    # A chirp with over half of the energy is the strongest, whatever else there is.
    if len(rows := np.flatnonzero(guess.score < total / 2)):
        _from_spectrum(z, rows, guess, np.maximum(height / 2, np.log(z.shape[1]) * total / z.shape[1]))
    if search.exhaustive:
        _from_grid(z, search, guess)
    return guess
