"""Proposes a pattern that fills much of the frame, however faint, wherever its centre is and whatever its two rates.

Every row holds the same chirp, so the rows' lag products add up and give the rate along them. With that rate undone,
an FFT gathers the chirp into one column, which is a signal with the other axis's chirp.
"""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from frft_dask.chirps.images import loops
from frft_dask.chirps.images.lag_lines import LagLines, highest_peaks, lag_lines
from frft_dask.chirps.images.model import Rings, Seed
from frft_dask.chirps.images.pixels import power
from frft_dask.chirps.images.pyramid import Layer
from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.options import Search
from frft_dask.chirps.waves import SINGLE, wrapped
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import phasors
from frft_dask.transforms.fft.plain import fft_in_place, quick_length

# In normalised rates, rate times length: how far the lags reach, in the finest layer and in the others; and the grid.
_REACH, _COARSE_REACH, _GRID_REACH = 4.0, 1.5, 2.0
_LAGS_IN_A_COLUMN = 8
_NEIGHBOURS = np.r_[-24:-5, 6:25]  # The bins, of half a cell, whose power a peak is compared with.
# An x y term turns the lag products along the other axis. Within strips this narrow, they still add up.
_STRIP, _STRIPS = 4, 64
_LEAST_TILT = 0.5  # In resolution cells. A smaller x y term costs a peak under 0.3 dB.
_OVERSAMPLED = 8  # The FFT across the strips.
_FLOOR_BINS = 17
_WINDOWED = range(192, 384)  # The longer side of the layer that is also searched in parts.
_SAMPLES_AT_ONCE = 1 << 17


# A chirp in focus: its peak over the mean power, and over the power beside it. Its frequencies are those at the middle.
_PEAK = np.dtype([("height", "f8"), ("prominence", "f8"), ("rates", "f8", 2), ("frequencies", "f8", 2)])


def _chirps(rates: Array, n: int) -> Array:
    """What undoes each rate, about the middle."""
    return phasors(-np.multiply.outer(rates, (np.arange(n) - (n - 1) / 2) ** 2 / 2), SINGLE)


def _votes(spectra: Array) -> Array:
    """The logarithm keeps one lag, at which the scene happens to repeat, from outvoting the rest."""
    some = np.sort(spectra[..., ::5])
    return np.log1p(spectra / (some[..., some.shape[-1] // 2, None] + 1e-30))


def _rates_from_lags(images: Array, table: LagLines) -> Array:
    """Likely rates along y. Here and below, `images` has the axes (part, channel, y, x)."""
    is_turned = images.strides[3] > images.strides[2]
    images = np.ascontiguousarray(images.mT if is_turned else images)

    def products(early: Array, late: Array) -> Array:
        found = np.zeros((len(images), len(table.lags), table.width), np.float32)
        loops.lag_products(early, late, table.lags, is_turned, found)
        return found

    if images.dtype.kind == "c":
        real, imag = images.real.copy(), images.imag.copy()
        summed = products(real, real) + products(imag, imag) + 1j * (products(real, imag) - products(imag, real))
    else:
        summed = products(images, images)
    votes = table.matrix @ _votes(power(scipy.fft.fft(summed))).reshape(len(images), -1).T
    return table.rates[highest_peaks(votes.T, R.rates_tried, apart=4)]


def _gathered(images: Array, rates: Array) -> Array:
    """Return the energy at each frequency along y, with each of a part's `rates` undone: (part, rate, frequency)."""
    stopping.check()
    parts, channels, n, width = images.shape
    spectra = np.empty((parts, rates.shape[1], channels, quick_length(n), width), SINGLE)
    np.multiply(images[:, None], _chirps(rates, n)[:, :, None, :, None], out=spectra[..., :n, :])
    spectra[..., n:, :] = 0
    halves = fft_in_place(spectra, (3,)).view(np.float32)
    return np.vecdot(halves, halves).sum(axis=2)


def _grid(n: int, low: float) -> Array:
    """Rates so close that a chirp of `n` samples loses under 0.3 dB between them."""
    return np.arange(math.floor(low * n / 2), math.ceil(_GRID_REACH * n / 2) + 1) * 2 / n**2


def _signals(images: Array, reach: float, known: Array, on_grid: bool) -> tuple[Array, Array, Array]:
    """The likeliest chirps along y, each as a signal along x: (part, channel, signal, x). Also rate and frequency."""
    parts, _, n, width = images.shape
    signed = images.dtype.kind == "c"  # A real image holds each chirp at both signs.
    rates = [np.tile(known, (parts, 1)), _rates_from_lags(images, lag_lines(n, -reach * signed, reach, R.lags))]
    if on_grid:
        every = _grid(n, -_GRID_REACH * signed)
        heights = np.transpose([_gathered(images, np.full((parts, 1), rate))[:, 0].max(axis=1) for rate in every])
        rates.append(every[highest_peaks(heights, R.rates_tried + 1)])
    # What the lag products of all columns show, a few columns show plainly once it is in focus.
    tried, some = np.hstack(rates), images[..., :: 1 if on_grid else math.ceil(width / R.columns_sampled)].copy()
    groups = np.array_split(
        tried, min(tried.shape[1], math.ceil(tried.shape[1] * some.size / _SAMPLES_AT_ONCE)), axis=1
    )
    energies = np.concatenate([_gathered(some, group) for group in groups], axis=1)
    # The scene's own spectrum slopes. A chirp stands out from the frequencies beside it.
    energies -= scipy.ndimage.uniform_filter1d(energies, _FLOOR_BINS, mode="wrap")
    frequencies = energies.argmax(axis=-1) / energies.shape[-1]
    filters = (_chirps(tried, n) * phasors(-frequencies[..., None] * np.arange(n), SINGLE))[:, None] / n**0.5
    real, imag = np.split(np.concatenate([filters.real, filters.imag], axis=2) @ images, 2, axis=2)
    return real + 1j * imag, tried, frequencies


def _best_from_y(images: Array, reach: float, known: list[Array], on_grid: bool) -> Array:
    """A `_PEAK` for each part. `known` holds, for each axis, rates that are always tried."""
    signals, along_y, frequencies = _signals(images, reach, known[0], on_grid)
    parts, channels, count, n = signals.shape
    table, width = lag_lines(n, -reach, reach, _LAGS_IN_A_COLUMN), 2 * quick_length(n)
    votes = table.scores(signals.reshape(-1, n)).reshape(parts, channels, count, -1).sum(axis=1)
    picks = table.rates[highest_peaks(votes.reshape(parts * count, -1), R.rates_tried + 1, apart=3)].reshape(
        parts, count, -1
    )
    always = np.tile([*known[1], *(_grid(n, -_GRID_REACH) if on_grid else ())], (parts, count, 1))
    along_x, found, each = np.dstack([picks, along_y, -along_y, always]), np.zeros(parts, _PEAK), np.arange(parts)
    for rates in np.array_split(
        along_x, math.ceil(along_x.shape[2] / max(1, _SAMPLES_AT_ONCE // signals.size)), axis=2
    ):
        stopping.check()
        spectra = power(scipy.fft.fft(signals[..., None, :] * _chirps(rates, n)[:, None], width)).mean(axis=1) / n
        signal, rate, at = np.unravel_index(spectra.reshape(parts, -1).argmax(axis=1), spectra.shape[1:])
        new, line = np.empty(parts, _PEAK), spectra[each, signal, rate]
        new["height"] = line[each, at]
        new["prominence"] = line[each, at] / line[each[:, None], (at[:, None] + _NEIGHBOURS) % width].mean(axis=1).clip(
            1
        )
        new["rates"] = np.transpose([along_y[each, signal], rates[each, signal, rate]])
        new["frequencies"] = wrapped(np.transpose([frequencies[each, signal], at / width]))
        found = np.where(new["height"] > found["height"], new, found)
    return found


def _cross_rate(images: Array, reach: float) -> float:
    """The coefficient of x y in the phase, up to its sign, from the middle columns."""
    channels, n, width = images.shape
    count, table = min(_STRIPS, width // _STRIP), lag_lines(n, -reach, reach, R.lags // 2)
    first = (width - count * _STRIP) // 2
    strips = images[..., first : first + count * _STRIP].reshape(channels, n, count, _STRIP)
    strips = np.ascontiguousarray(strips.transpose(0, 3, 2, 1)).reshape(-1, count, n)
    conjugates, is_real = strips.conj(), strips.dtype.kind != "c"
    products = [np.einsum("ksy,ksy->sy", conjugates[..., : n - lag], strips[..., lag:]) for lag in table.lags]
    powers = np.empty((len(products), table.width), np.float32)
    for product, summed in zip(products, powers, strict=True):
        spectra = (scipy.fft.rfft if is_real else scipy.fft.fft)(product, table.width)
        known = spectra.shape[1]
        parts = spectra.view(np.float32)
        summed[:known] = np.einsum("sf,sf->f", parts, parts).reshape(-1, 2).sum(axis=1)
        summed[known:] = summed[table.width - known : 0 : -1]  # A real product's spectrum is symmetric.
    rate = table.rates[(table.matrix @ _votes(powers).ravel()).argmax()]
    # At that rate, each lag's product turns from strip to strip by the lag times the cross rate.
    tones = phasors(-np.outer(np.rint(rate * table.lags * table.width), np.arange(n)) / table.width, SINGLE)
    at_rate = np.array([product @ tone[: product.shape[1]] for product, tone in zip(products, tones, strict=True)])
    width = _OVERSAMPLED * count
    across = _votes(power(scipy.fft.fft(at_rate, width)))
    # Bins for each lag. The longest may go twice round its spectrum either way, since the shorter ones tell which.
    slopes = np.arange(-2 * width, 2 * width) / table.lags[-1]
    bins = np.rint(np.outer(table.lags, slopes)).astype(int) % width
    return float(slopes[np.take_along_axis(across, bins, 1).sum(axis=0).argmax()]) / (width * _STRIP)


def _untilted(images: Array, cross: float) -> Array:
    """Without that term in x y. It goes some rows at a time, since the phases are in double precision."""
    y, x = (np.arange(n) - (n - 1) / 2 for n in images.shape[2:])
    found, height = np.empty(images.shape, SINGLE), max(1, _SAMPLES_AT_ONCE // len(x))
    for rows in (slice(first, first + height) for first in range(0, len(y), height)):
        np.multiply(images[:, :, rows], phasors(-cross * y[rows, None] * x, SINGLE), out=found[:, :, rows])
    return found


def _seeds_in(layer: Layer, boxes: Array, shape: Array, search: Search, least_prominence: float) -> list[Seed]:
    """For each of some equal boxes the best one, if any stands out. In a part of the layer, it is taken to fade."""
    is_whole, found = len(boxes) == 1, dict[int, Seed]()
    images = layer.detail[None] if is_whole else np.stack([layer.detail[:, slice(*y), slice(*x)] for y, x in boxes.mT])
    is_finest, width = is_whole and layer.size == 1, None if is_whole else np.ptp(boxes[0], axis=0) * layer.size / 3
    reach, on_grid = _REACH if is_finest else _COARSE_REACH, search.exhaustive and is_finest
    # Nearly straight fringes hide among the scene's own lag products, so the rate 0 is always tried.
    middles = (sum(search.rate_range(axis)) / 2 * layer.size**2 for axis in (0, 1))
    known, crosses = [np.array([0.0, each] if 0 < abs(each) < 1 else [0.0]) for each in middles], [0.0]
    if search.curved and is_whole:
        sides = np.array(layer.detail.shape[1:])
        cross = _cross_rate(layer.detail, reach)
        if abs(cross) * sides.prod() > _LEAST_TILT:
            crosses.append(cross)
    for cross in crosses:
        if cross:
            images = _untilted(images, cross)
        for way, turned in ((1, images), (-1, images.mT))[: 1 + is_whole]:
            for at, peak in enumerate(_best_from_y(turned, reach, known[::way], on_grid)):
                if peak["prominence"] > least_prominence and (at not in found or peak["height"] > found[at].score):
                    rates = (np.diag(peak["rates"][::way]) + cross * (1 - np.eye(2))) / layer.size**2
                    middle, frequency = (
                        layer.place((boxes[at].sum(axis=0) - 1) / 2),
                        peak["frequencies"][::way] / layer.size,
                    )
                    found[at] = Seed(Rings.guess(shape, middle, frequency, rates, width), peak["height"])
    return list(found.values())


def frame_seeds(layer: Layer, shape: Array, search: Search, least_prominence: float) -> list[Seed]:
    """For the whole layer; and in one layer also for nine overlapping quarters, which show smaller ellipses."""
    sides = np.array(layer.detail.shape[1:])
    groups = [np.array([[(0, 0), sides]])]
    if sides.max() in _WINDOWED and sides.min() >= _WINDOWED.start // 3:
        groups.append(np.array([sides // 4 * np.array(corner) + [(0, 0), sides // 2] for corner in np.ndindex(3, 3)]))
    return [seed for boxes in groups for seed in _seeds_in(layer, boxes, shape, search, least_prominence)]
