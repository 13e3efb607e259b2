"""Propose a pattern that fills much of the frame, however faint, wherever its centre is and whatever its two rates.

Every column holds the same chirp, so the columns' lag products add up and give the rate along them. With that rate
undone, an FFT gathers the chirp into one row, which is a signal with the other axis's chirp.

Several equal parts of a layer can be scanned at once. So `images` has the axes (part, channel, y, x), unless a
docstring says otherwise. A `reach` is the highest normalised rate, rate times length, that the lag products try.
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

_REACH = 4.0  # The lag products reach this normalised rate in the whole of the finest layer...
_COARSE_REACH = 1.5  # ...and this one in the other layers, and in parts.
_GRID_REACH = 2.0  # The exhaustive search's grid of rates reaches this one.
_LAGS_IN_A_SIGNAL = 8  # The second rate comes from one gathered signal, at this many lags.
_NEIGHBOURS = np.r_[-24:-5, 6:25]  # A peak is compared with the power in these bins around it, each of half a cell.
# An x y term turns the lag products along the other axis. Within strips of this many columns, they still add up.
_STRIP_WIDTH = 4
_MOST_STRIPS = 64  # That term is estimated from at most this many strips.
_LEAST_TILT = 0.5  # An x y term that sweeps fewer resolution cells costs a peak under 0.3 dB, and is ignored.
_OVERSAMPLED = 8  # The FFT across the strips is padded to this many times their number.
_FLOOR_BINS = 17  # The scene's own spectrum is taken to be the mean over this many bins.
_SEARCHED_IN_PARTS = range(192, 384)  # The layer whose longer side is in this range is also searched in parts.
_SAMPLES_AT_ONCE = 1 << 17  # Large temporary arrays are made in pieces of about this size.

# A peak is a chirp in focus. Its height is over the mean power, and its prominence over the power beside it. Its
# frequencies are those at the middle of the part.
_PEAK = np.dtype([("height", "f8"), ("prominence", "f8"), ("rates", "f8", 2), ("frequencies", "f8", 2)])


def _dechirps(rates: Array, n: int) -> Array:
    """Return for each rate the `n` factors that undo it, about the middle. They lie along a new last axis."""
    return phasors(-np.multiply.outer(rates, (np.arange(n) - (n - 1) / 2) ** 2 / 2), SINGLE)


def _votes(spectra: Array) -> Array:
    """Return each bin's vote for a rate: the logarithm of 1 plus its power over its spectrum's median.

    The logarithm keeps one lag, at which the scene happens to repeat, from outvoting the rest.
    """
    sample = np.sort(spectra[..., ::5])
    median = sample[..., sample.shape[-1] // 2, None]
    return np.log1p(spectra / (median + 1e-30))


def _rates_from_lags(images: Array, table: LagLines) -> Array:
    """Return the likeliest rates along y for each part, from the lag products of all its columns."""
    is_transposed = images.strides[3] > images.strides[2]
    images = np.ascontiguousarray(images.mT if is_transposed else images)

    def products(early: Array, late: Array) -> Array:
        sums = np.zeros((len(images), len(table.lags), table.width), np.float32)
        loops.lag_products(early, late, table.lags, is_transposed, sums)
        return sums

    if images.dtype.kind == "c":
        real, imag = images.real.copy(), images.imag.copy()
        summed = products(real, real) + products(imag, imag) + 1j * (products(real, imag) - products(imag, real))
    else:
        summed = products(images, images)
    votes = table.matrix @ _votes(power(scipy.fft.fft(summed))).reshape(len(images), -1).T
    return table.rates[highest_peaks(votes.T, R.rates_tried, apart=4)]


def _dechirped_energies(images: Array, rates: Array) -> Array:
    """Return the energy at each frequency along y, with each of a part's `rates` undone: (part, rate, frequency)."""
    stopping.check()
    parts, channels, n, width = images.shape
    spectra = np.empty((parts, rates.shape[1], channels, quick_length(n), width), SINGLE)
    np.multiply(images[:, None], _dechirps(rates, n)[:, :, None, :, None], out=spectra[..., :n, :])
    spectra[..., n:, :] = 0
    as_floats = fft_in_place(spectra, (3,)).view(np.float32)
    return np.vecdot(as_floats, as_floats).sum(axis=2)


def _rate_grid(n: int, low: float) -> Array:
    """Return rates from the normalised rate `low` on, so close that a chirp of `n` samples loses under 0.3 dB."""
    return np.arange(math.floor(low * n / 2), math.ceil(_GRID_REACH * n / 2) + 1) * 2 / n**2


def _rates_along_y(images: Array, reach: float, always_tried: Array, exhaustive: bool) -> Array:
    """Return the rates along y that are worth trying, with the shape (part, rate)."""
    parts, _, n, _ = images.shape
    # A real image holds each chirp at both signs, so it needs no negative rates.
    is_complex = images.dtype.kind == "c"
    table = lag_lines(n, -reach if is_complex else 0.0, reach, R.lags)
    rates = [np.tile(always_tried, (parts, 1)), _rates_from_lags(images, table)]
    if exhaustive:
        grid = _rate_grid(n, -_GRID_REACH if is_complex else 0.0)
        heights = [_dechirped_energies(images, np.full((parts, 1), rate))[:, 0].max(axis=1) for rate in grid]
        rates.append(grid[highest_peaks(np.transpose(heights), R.rates_tried + 1)])
    return np.hstack(rates)


def _gathered_signals(images: Array, rates: Array, exhaustive: bool) -> tuple[Array, Array]:
    """Gather the strongest chirp along y at each of a part's `rates` into a signal along x.

    Return the signals, with the shape (part, channel, rate, x), and each chirp's frequency along y.
    """
    _, _, n, width = images.shape
    # What the lag products of all columns show, a few columns show plainly once it is in focus.
    stride = 1 if exhaustive else math.ceil(width / R.columns_sampled)
    columns = images[..., ::stride].copy()
    rate_count = rates.shape[1]
    batch_count = min(rate_count, math.ceil(rate_count * columns.size / _SAMPLES_AT_ONCE))
    batches = np.array_split(rates, batch_count, axis=1)
    energies = np.concatenate([_dechirped_energies(columns, batch) for batch in batches], axis=1)
    # The scene's own spectrum slopes. A chirp stands out from the frequencies beside it.
    energies -= scipy.ndimage.uniform_filter1d(energies, _FLOOR_BINS, mode="wrap")
    frequencies = energies.argmax(axis=-1) / energies.shape[-1]
    filters = (_dechirps(rates, n) * phasors(-frequencies[..., None] * np.arange(n), SINGLE))[:, None] / n**0.5
    real, imag = np.split(np.concatenate([filters.real, filters.imag], axis=2) @ images, 2, axis=2)
    return real + 1j * imag, frequencies


def _rates_along_x(signals: Array, along_y: Array, reach: float, always_tried: Array, exhaustive: bool) -> Array:
    """Return the rates that are worth trying on each gathered signal, with the shape (part, signal, rate).

    Among them are the signal's own rate along y, which a round pattern has along x too, and its opposite.
    """
    parts, channels, count, n = signals.shape
    table = lag_lines(n, -reach, reach, _LAGS_IN_A_SIGNAL)
    votes = table.scores(signals.reshape(-1, n)).reshape(parts, channels, count, -1).sum(axis=1)
    most_voted = highest_peaks(votes.reshape(parts * count, -1), R.rates_tried + 1, apart=3)
    from_lags = table.rates[most_voted].reshape(parts, count, -1)
    if exhaustive:
        always_tried = np.concatenate([always_tried, _rate_grid(n, -_GRID_REACH)])
    return np.dstack([from_lags, along_y, -along_y, np.tile(always_tried, (parts, count, 1))])


def _best_peaks(images: Array, reach: float, always_tried: list[Array], exhaustive: bool) -> Array:
    """Return the highest `_PEAK` of each part, focusing first along y and then along x.

    `always_tried` holds some rates for each axis.
    """
    along_y = _rates_along_y(images, reach, always_tried[0], exhaustive)
    signals, frequencies = _gathered_signals(images, along_y, exhaustive)
    along_x = _rates_along_x(signals, along_y, reach, always_tried[1], exhaustive)

    parts, _, _, n = signals.shape
    width = 2 * quick_length(n)
    part = np.arange(parts)
    best = np.zeros(parts, _PEAK)
    rates_at_once = max(1, _SAMPLES_AT_ONCE // signals.size)
    for rates in np.array_split(along_x, math.ceil(along_x.shape[2] / rates_at_once), axis=2):
        stopping.check()
        spectra = power(scipy.fft.fft(signals[..., None, :] * _dechirps(rates, n)[:, None], width)).mean(axis=1) / n
        # For each part, these are the indices of its highest value.
        signal, rate, peak_bin = np.unravel_index(spectra.reshape(parts, -1).argmax(axis=1), spectra.shape[1:])
        spectrum = spectra[part, signal, rate]
        height = spectrum[part, peak_bin]
        beside = spectrum[part[:, None], (peak_bin[:, None] + _NEIGHBOURS) % width]
        peaks = np.empty(parts, _PEAK)
        peaks["height"] = height
        peaks["prominence"] = height / beside.mean(axis=1).clip(1)
        peaks["rates"] = np.transpose([along_y[part, signal], rates[part, signal, rate]])
        peaks["frequencies"] = wrapped(np.transpose([frequencies[part, signal], peak_bin / width]))
        best = np.where(peaks["height"] > best["height"], peaks, best)
    return best


def _cross_rate(images: Array, reach: float) -> float:
    """Estimate the coefficient of x y in the phase, up to its sign, from the middle columns of (channel, y, x)."""
    channels, n, width = images.shape
    count = min(_MOST_STRIPS, width // _STRIP_WIDTH)
    first = (width - count * _STRIP_WIDTH) // 2
    middle = images[..., first : first + count * _STRIP_WIDTH].reshape(channels, n, count, _STRIP_WIDTH)
    strips = np.ascontiguousarray(middle.transpose(0, 3, 2, 1)).reshape(-1, count, n)

    # The rate along y comes from the power spectra of the strips' lag products, summed over the strips.
    table = lag_lines(n, -reach, reach, R.lags // 2)
    conjugates = strips.conj()
    products = [np.einsum("ksy,ksy->sy", conjugates[..., : n - lag], strips[..., lag:]) for lag in table.lags]
    fft = scipy.fft.fft if strips.dtype.kind == "c" else scipy.fft.rfft
    powers = np.empty((len(products), table.width), np.float32)
    for product, summed in zip(products, powers, strict=True):
        spectra = fft(product, table.width)
        computed = spectra.shape[1]
        as_floats = spectra.view(np.float32)
        summed[:computed] = np.einsum("sf,sf->f", as_floats, as_floats).reshape(-1, 2).sum(axis=1)
        summed[computed:] = summed[table.width - computed : 0 : -1]  # A real product's spectrum is symmetric.
    rate = table.rates[(table.matrix @ _votes(powers).ravel()).argmax()]

    # At that rate, each lag's product turns from strip to strip by the lag times the cross rate.
    tones = phasors(-np.outer(np.rint(rate * table.lags * table.width), np.arange(n)) / table.width, SINGLE)
    at_rate = np.array([product @ tone[: product.shape[1]] for product, tone in zip(products, tones, strict=True)])
    padded = _OVERSAMPLED * count
    votes = _votes(power(scipy.fft.fft(at_rate, padded)))
    # A slope is in bins for each lag. The longest lag may go twice round its spectrum either way, since the shorter
    # ones tell which.
    slopes = np.arange(-2 * padded, 2 * padded) / table.lags[-1]
    bins = np.rint(np.outer(table.lags, slopes)).astype(int) % padded
    best_slope = slopes[np.take_along_axis(votes, bins, 1).sum(axis=0).argmax()]
    return float(best_slope) / (padded * _STRIP_WIDTH)


def _untilted(images: Array, cross_rate: float) -> Array:
    """Return the images with a term in x y taken out of their phase.

    This takes some rows at a time, since the phases are in double precision.
    """
    y, x = (np.arange(n) - (n - 1) / 2 for n in images.shape[2:])
    untilted = np.empty(images.shape, SINGLE)
    height = max(1, _SAMPLES_AT_ONCE // len(x))
    for first in range(0, len(y), height):
        rows = slice(first, first + height)
        np.multiply(images[:, :, rows], phasors(-cross_rate * y[rows, None] * x, SINGLE), out=untilted[:, :, rows])
    return untilted


def _always_tried(layer: Layer, search: Search, axis: int) -> Array:
    """Return the rates along `axis` that are tried whatever the lag products say: 0, and the middle of the user's.

    Nearly straight fringes hide among the scene's own lag products, which is why 0 is one of them.
    """
    middle = sum(search.rate_range(axis)) / 2 * layer.size**2
    return np.array([0.0, middle] if 0 < abs(middle) < 1 else [0.0])


def _seeds_in(layer: Layer, boxes: Array, shape: Array, search: Search, least_prominence: float) -> list[Seed]:
    """Return the best seed in each of some equal boxes of a layer, if any stands out there.

    A single box is the whole layer. A pattern in a part of the layer is taken to fade.
    """
    is_whole = len(boxes) == 1
    if is_whole:
        images = layer.detail[None]
        envelope_width = None
    else:
        images = np.stack([layer.detail[:, slice(*y), slice(*x)] for y, x in boxes.mT])
        envelope_width = np.ptp(boxes[0], axis=0) * layer.size / 3
    is_finest = is_whole and layer.size == 1
    reach = _REACH if is_finest else _COARSE_REACH
    exhaustive = search.exhaustive and is_finest
    always_tried = [_always_tried(layer, search, axis) for axis in (0, 1)]

    cross_rates = [0.0]
    if search.curved and is_whole:
        cross_rate = _cross_rate(layer.detail, reach)
        if abs(cross_rate) * math.prod(layer.detail.shape[1:]) > _LEAST_TILT:
            cross_rates.append(cross_rate)

    seeds: dict[int, Seed] = {}
    for cross_rate in cross_rates:
        if cross_rate:
            images = _untilted(images, cross_rate)
        # The whole layer is also scanned transposed. `order` then swaps whatever has a value for each axis.
        orientations = [(images, slice(None))]
        if is_whole:
            orientations.append((images.mT, slice(None, None, -1)))
        for oriented, order in orientations:
            for part, peak in enumerate(_best_peaks(oriented, reach, always_tried[order], exhaustive)):
                is_best = part not in seeds or peak["height"] > seeds[part].score
                if is_best and peak["prominence"] > least_prominence:
                    middle = layer.place((boxes[part].sum(axis=0) - 1) / 2)
                    frequency = peak["frequencies"][order] / layer.size
                    rates = (np.diag(peak["rates"][order]) + cross_rate * (1 - np.eye(2))) / layer.size**2
                    seeds[part] = Seed(Rings.guess(shape, middle, frequency, rates, envelope_width), peak["height"])
    return list(seeds.values())


def frame_seeds(layer: Layer, shape: Array, search: Search, least_prominence: float) -> list[Seed]:
    """Return the seed of a pattern that fills the layer, if one stands out. `shape` is that of the image.

    In one layer, nine overlapping quarters may each give a seed too. They show smaller ellipses.
    """
    sides = np.array(layer.detail.shape[1:])
    seeds = _seeds_in(layer, np.array([[(0, 0), sides]]), shape, search, least_prominence)
    if sides.max() in _SEARCHED_IN_PARTS and sides.min() >= _SEARCHED_IN_PARTS.start // 3:
        quarters = np.array([sides // 4 * np.array(corner) + [(0, 0), sides // 2] for corner in np.ndindex(3, 3)])
        seeds += _seeds_in(layer, quarters, shape, search, least_prominence)
    return seeds
