"""Proposes a pattern that fills much of the frame, however faint, wherever its centre is and whatever its two rates.

Every row holds the same chirp, so the rows' lag products add up and give the rate along them. With that rate undone,
an FFT gathers the chirp into one column, which is a signal with the other axis's chirp.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from frft_dask import stopping
from frft_dask.chirps.images.lag_lines import LagLines, lines, peaks
from frft_dask.chirps.images.pixels import power
from frft_dask.chirps.images.pyramid import Layer
from frft_dask.chirps.images.ring_model import Rings, RingSeed
from frft_dask.chirps.options import Search
from frft_dask.chirps.waves import SINGLE, wrapped
from frft_dask.dtypes import Array
from frft_dask.transforms.convention import phasors
from frft_dask.transforms.fft.plain import fft_in_place, quick_length

_RATES_TRIED, _COLUMNS_TRIED = 2, 2
# In normalised rates, rate times length: how far the lags reach, in the finest layer and in the others; and the grid.
_REACH, _COARSE_REACH, _GRID_REACH = 4.0, 1.5, 2.0
_LAGS, _LAGS_IN_A_COLUMN = 24, 8
_NEIGHBOURS = np.r_[-24:-5, 6:25]  # The bins, of half a cell, whose power a peak is compared with.
# An x y term turns the lag products along the other axis. Within strips this narrow, they still add up.
_STRIP, _STRIPS = 4, 64
_OVERSAMPLED = 8  # The FFT across the strips.
_FLOOR_BINS = 17
_WINDOWED = range(192, 384)  # The longer side of the layer that is also searched in parts.
_SAMPLES_AT_ONCE = 1 << 17


class _Peak(NamedTuple):
    """A chirp in focus. Its frequencies are those at the middle."""

    height: float  # Over the mean power.
    prominence: float  # Over the power beside it.
    rates: tuple[float, ...]
    frequencies: tuple[float, ...]


def _chirps(rates: Array, n: int) -> Array:
    """What undoes each rate, about the middle."""
    return phasors(-np.multiply.outer(rates, (np.arange(n) - (n - 1) / 2) ** 2 / 2), SINGLE)


def _votes(spectra: Array) -> Array:
    """The logarithm keeps one lag, at which the scene happens to repeat, from outvoting the rest."""
    return np.log1p(spectra / (np.median(spectra[..., ::5], axis=-1, keepdims=True) + 1e-30))


def _rates_from_lags(images: Array, table: LagLines) -> Array:
    """Likely rates along y."""
    n, products = images.shape[1], np.zeros((len(table.lags), table.width), SINGLE)
    for lag, product in zip(table.lags, products, strict=True):
        product[: n - lag] = np.vecdot(images[:, : n - lag], images[:, lag:]).sum(axis=0)
    votes = table.matrix @ _votes(power(scipy.fft.fft(products))).ravel()
    return table.rates[peaks(votes[None], _RATES_TRIED, apart=4)[0]]


def _gathered(images: Array, rate: float) -> tuple[Array, Array]:
    """With `rate` undone along y: the spectra of the columns, and the energy at each frequency."""
    stopping.check()
    channels, n, width = images.shape
    spectra = np.empty((channels, quick_length(n), width), SINGLE)
    np.multiply(images, _chirps(np.array(rate), n)[:, None], out=spectra[:, :n])
    spectra[:, n:] = 0
    spectra = fft_in_place(spectra, (1,))
    parts = spectra.view(np.float32)
    return spectra, np.vecdot(parts, parts).sum(axis=0)


def _grid(n: int, low: float) -> Array:
    """Rates so close that a chirp of `n` samples loses under 0.3 dB between them."""
    return np.arange(math.floor(low * n / 2), math.ceil(_GRID_REACH * n / 2) + 1) * 2 / n**2


def _best_in(line: Array, rates: Array) -> _Peak:
    """For the channels of one signal."""
    n, found = line.shape[1], []
    width = 2 * quick_length(n)
    for some in np.array_split(rates, min(len(rates), math.ceil(len(rates) * line.size / _SAMPLES_AT_ONCE))):
        stopping.check()
        spectra = power(scipy.fft.fft(line[:, None] * _chirps(some, n), width)).mean(axis=0) / n
        which, at = np.unravel_index(spectra.argmax(), spectra.shape)
        height, around = float(spectra[which, at]), float(spectra[which, (at + _NEIGHBOURS) % width].mean())
        found.append(_Peak(height, height / max(around, 1), (float(some[which]),), (float(at / width),)))
    return max(found)


def _best_from_y(images: Array, reach: float, known: Array, on_grid: bool) -> _Peak:
    """`known` holds, for each axis, rates that are always tried."""
    _, n, width = images.shape
    signed = images.dtype.kind == "c"  # A real image holds each chirp at both signs.
    rates = [*known[0], *_rates_from_lags(images, lines(n, -reach * signed, reach, _LAGS))]
    if on_grid:
        every = _grid(n, -_GRID_REACH * signed)
        heights = np.array([[_gathered(images, rate)[1].max() for rate in every]])
        rates += list(every[peaks(heights, _RATES_TRIED + 1)[0]])
    signals, along_y = [], []
    for rate in np.unique(rates):
        spectra, energies = _gathered(images, rate)
        # The scene's own spectrum slopes. A chirp stands out from the frequencies beside it.
        energies -= scipy.ndimage.uniform_filter1d(energies, _FLOOR_BINS, mode="wrap")
        for at in peaks(energies[None], _COLUMNS_TRIED, apart=1)[0]:
            signals.append(spectra[:, at].copy())
            along_y.append((rate, at / len(energies)))
    table = lines(width, -reach, reach, _LAGS_IN_A_COLUMN)
    votes = table.scores(np.vstack(signals)).reshape(len(signals), len(images), -1).sum(axis=1)
    always, found = [*known[1], *(_grid(width, -_GRID_REACH) if on_grid else ())], []
    for line, (rate, frequency), picks in zip(signals, along_y, peaks(votes, _RATES_TRIED + 1, apart=3), strict=True):
        peak = _best_in(line, np.array([*table.rates[picks], rate, -rate, *always]))
        found.append(peak._replace(rates=(rate, *peak.rates), frequencies=(frequency, *peak.frequencies)))
    return max(found)


def _cross_rate(images: Array, reach: float) -> float:
    """The coefficient of x y in the phase, up to its sign, from the middle columns."""
    channels, n, width = images.shape
    count, table = min(_STRIPS, width // _STRIP), lines(n, -reach, reach, _LAGS // 2)
    first = (width - count * _STRIP) // 2
    strips = images[..., first : first + count * _STRIP].reshape(channels, n, count, _STRIP)
    products = np.zeros((len(table.lags), count, table.width), SINGLE)
    for lag, product in zip(table.lags, products, strict=True):
        product[:, : n - lag] = np.einsum("cysk,cysk->sy", strips[:, : n - lag].conj(), strips[:, lag:])
    spectra = scipy.fft.fft(products, overwrite_x=True)
    rate = table.rates[(table.matrix @ _votes(power(spectra).sum(axis=1)).ravel()).argmax()]
    # At that rate, each lag's product turns from strip to strip by the lag times the cross rate.
    at_rate = spectra[np.arange(len(table.lags)), :, np.rint(rate * table.lags * table.width).astype(int) % table.width]
    width = _OVERSAMPLED * count
    across = _votes(power(scipy.fft.fft(at_rate, width)))
    # Bins for each lag. The longest may go twice round its spectrum either way, since the shorter ones tell which.
    slopes = np.arange(-2 * width, 2 * width) / table.lags[-1]
    bins = np.rint(np.outer(table.lags, slopes)).astype(int) % width
    return float(slopes[np.take_along_axis(across, bins, 1).sum(axis=0).argmax()]) / (width * _STRIP)


def _seeds_in(layer: Layer, box: Array, shape: Array, search: Search, least_prominence: float) -> list[RingSeed]:
    """The best one, if any stands out. In a part of the layer, it is taken to fade."""
    images, found = layer.detail[:, slice(*box[:, 0]), slice(*box[:, 1])], []
    is_whole, middle = images.shape == layer.detail.shape, (box[0] + box[1] - 1) / 2
    is_finest, width = is_whole and layer.size == 1, None if is_whole else np.ptp(box, axis=0) * layer.size / 3
    reach, on_grid = _REACH if is_finest else _COARSE_REACH, search.exhaustive and is_finest
    # Nearly straight fringes hide among the scene's own lag products, so the rate 0 is always tried.
    known = np.array([[0, sum(search.span(axis)) / 2 * layer.size**2] for axis in (0, 1)])
    known[~(np.abs(known) < 1)] = 0
    for cross in (0.0, _cross_rate(images, reach)) if search.curved else (0.0,):
        if cross:
            y, x = (np.arange(n) - (n - 1) / 2 for n in images.shape[1:])
            images = images * phasors(-cross * y[:, None] * x, SINGLE)
        for way, turned in ((1, images), (-1, images.mT)):
            peak = _best_from_y(np.ascontiguousarray(turned), reach, known[::way], on_grid)
            rates = np.diag(peak.rates[::way]) + cross * (1 - np.eye(2))
            frequency = wrapped(np.array(peak.frequencies[::way]))
            guess = Rings.guess(shape, layer.place(middle), frequency / layer.size, rates / layer.size**2, width)
            if peak.prominence > least_prominence:
                found.append(RingSeed(guess, peak.height))
    return sorted(found, key=lambda seed: -seed.score)[:1]


def frame_seeds(layer: Layer, shape: Array, search: Search, least_prominence: float) -> list[RingSeed]:
    """For the whole layer; and in one layer also for nine overlapping quarters, which show smaller ellipses."""
    sides = np.array(layer.detail.shape[1:])
    boxes = [np.array([(0, 0), sides])]
    if sides.max() in _WINDOWED and sides.min() >= _WINDOWED.start // 3:
        boxes += [sides // 4 * np.array(corner) + [(0, 0), sides // 2] for corner in np.ndindex(3, 3)]
    return [seed for box in boxes for seed in _seeds_in(layer, box, shape, search, least_prominence)]
