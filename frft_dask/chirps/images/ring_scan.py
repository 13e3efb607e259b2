"""Proposes round patterns anywhere in an image, each from its first few rings.

For each rate in turn, the image is brought into focus as a hologram would be: its spectrum is multiplied by
``exp(i pi f^2 / rate)``. The first rings need only low frequencies, so most of the inverse FFTs are small.
"""

import math
from functools import lru_cache

import numpy as np

from frft_dask.chirps.images import loops
from frft_dask.chirps.images.model import Rings, Seed
from frft_dask.chirps.images.pyramid import Layer
from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.options import Search
from frft_dask.chirps.waves import SINGLE
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import phasors
from frft_dask.transforms.fft.plain import fft_in_place, quick_length

# Each layer takes two octaves of rates. Four rings at the highest reach 0.35 cycles a pixel.
_HIGHEST_RATE = 1 / 64
_OFF_THE_GRID = 1.6  # How much higher a peak can be than its nearest sample.
# With `rates`, a guess may lie outside them by this factor.
_RATE_SLACK = 1.3


def padded_spectrum(detail: Array) -> Array:
    """Rings that an edge cuts wrap round to the other side, which costs them little."""
    padded = np.zeros((len(detail), *map(quick_length, detail.shape[1:])), SINGLE)
    padded[:, : detail.shape[1], : detail.shape[2]] = detail
    return fft_in_place(padded, (2, 1))


@lru_cache(1024)
def _filter(n: int, rate: float, cut: float, taper: float) -> Array:
    """Along one axis, for just as many frequencies as it needs. Ring number k has the frequency sqrt(2 k rate)."""
    count = min(n, quick_length(math.ceil(2 * n * math.sqrt(2 * cut * abs(rate)))))
    ring = np.fft.fftfreq(count, n / count) ** 2 / (2 * rate)
    return phasors(ring, SINGLE) * np.exp(-np.abs(ring) / taper).astype(np.float32)


def _in_focus(spectrum: Array, rates: Array) -> tuple[Array, float]:
    """The power at each place, on a grid that is just fine enough; and its mean."""
    factors = [
        _filter(n, rate, R.filter_cut, R.filter_taper) for n, rate in zip(spectrum.shape[1:], rates, strict=True)
    ]
    field, powers = np.empty((len(spectrum), *map(len, factors)), SINGLE), np.empty([*map(len, factors)], np.float32)
    loops.filter_lowest(spectrum, *factors, field)
    field = fft_in_place(field, (2, 1), inverse=True)
    return powers, loops.mean_power(field.reshape(len(field), -1), powers.ravel()) + 1e-30


def _peaks(powers: Array, mean: float, most: int, least: float) -> tuple[Array, Array]:
    """The highest, over the mean power, and their places as shares of the sides. Both are interpolated."""
    shape, above = np.array(powers.shape), np.flatnonzero(powers > least / _OFF_THE_GRID * mean)
    if not len(above):
        return np.empty(0), np.empty((0, 2))
    places = np.array(np.unravel_index(above, powers.shape)).T
    steps = np.array([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]])
    beside = powers[tuple(np.moveaxis((places[:, None, None] + steps) % shape, -1, 0))]
    middle = powers[tuple(places.T)][:, None, None]
    is_peak = (beside <= middle).all(axis=(1, 2))
    # A parabola through the logarithms. A neighbour that lies in a null would make it far too sharp.
    before, after = np.moveaxis(np.log(np.maximum(beside / middle, 0.1))[is_peak], -1, 0)
    shifts = (before - after) / np.minimum(2 * (before + after), -1e-9)
    scores = middle[is_peak, 0, 0] / mean * np.exp((shifts * (after - before) / 4).sum(axis=1))
    best = np.argsort(-scores)[: min(most, np.count_nonzero(scores > least))]
    return scores[best], (places[is_peak] + shifts)[best] / shape


def _rates(layer: Layer, search: Search) -> list[Array]:
    """Pairs, for rings that are round in the user's units as long as the pixels are not far from square."""
    aspect = search.steps[0] / search.steps[1]
    stretch = np.array([aspect, 1 / aspect]) if 0.4 < aspect < 2.5 else np.ones(2)
    # The finest layer goes on until the rings reach the highest frequency.
    steps = np.arange(-R.rates_in_an_octave // 2 * (layer.size == 1), 2 * R.rates_in_an_octave)
    signs = (1, -1) if layer.detail.dtype.kind == "c" else (1,)
    found = []
    for rate in np.outer(signs, _HIGHEST_RATE * 2.0 ** (-steps / R.rates_in_an_octave)).ravel():
        pair, (low, high) = rate * stretch, search.rate_range()
        slower, faster = sorted(pair[0] / layer.size**2 * np.array([1 / _RATE_SLACK, _RATE_SLACK]))
        has_room = (np.abs(pair) * np.square(layer.detail.shape[1:]) / 8 > 2).all()  # For two rings.
        if has_room and slower <= high and low <= faster:
            found.append(pair)
    return found


def round_seeds(layer: Layer, spectrum: Array, shape: Array, search: Search, most: int, least: float) -> Array:
    """A row for each: its score, its centre and its two rates in pixels of the image, and about its power."""
    found = [np.empty((0, 6))]
    for pair in _rates(layer, search):
        stopping.check()
        scores, fractions = _peaks(*_in_focus(spectrum, pair), most, least)
        if not len(scores):
            continue
        points = fractions * spectrum.shape[1:]
        centres, pairs = layer.place(points), np.tile(pair / layer.size**2, (len(scores), 1))
        rows = np.column_stack([scores, centres, pairs, scores * layer.power_near(points)])
        found.append(rows[(centres < shape).all(axis=1)])
    return np.vstack(found)


def _guess(row: Array, shape: Array) -> Rings:
    centre, rates = row[1:3], row[3:5]
    return Rings.guess(shape, centre, np.zeros(2), np.diag(rates), R.guess_width * np.sqrt(2 / np.abs(rates)))


def best_round_seeds(rows: Array, shape: Array, most: int) -> list[Seed]:
    """Make one seed of each best row and the rows within its first ring that have a similar rate.

    A real particle comes into focus over a range of rates, and the sharpest focus need not be the one that a fit can
    start from. So the other sure rows are kept, as the seed's fallbacks.
    """
    rows, seeds = rows[np.argsort(-rows[:, 0])], list[tuple[float, Seed]]()
    while len(rows) and len(seeds) < most:
        score, centre, rates = rows[0, 0], rows[0, 1:3], rows[0, 3:5]
        is_near = np.square(rows[:, 1:3] - centre) @ np.abs(rates) < 2
        is_echo = is_near & (np.abs(np.log2(np.abs(rows[:, 3] / rates[0]))) < 1.5)
        sure_rows = rows[is_echo & (rows[:, 0] > R.sure_score)]
        fallbacks = tuple(_guess(row, shape) for row in sure_rows[1 : 1 + R.fallbacks])
        seeds.append((sure_rows[:, 5].max(initial=0), Seed(_guess(rows[0], shape), score, fallbacks)))
        rows = rows[~is_echo]
    # Levelling gives all plain patterns much the same score, so those go by their power.
    return [seed for _, seed in sorted(seeds, key=lambda each: -each[0])]
