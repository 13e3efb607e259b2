"""Propose round patterns anywhere in an image, each from its first few rings.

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

# Each layer takes two octaves of rates, from this one down. At this one, four rings reach 0.35 cycles a pixel.
_HIGHEST_RATE = 1 / 64
_OFF_THE_GRID = 1.6  # A peak can be this many times as high as its nearest sample.
_RATE_SLACK = 1.3  # Where the user gives `rates`, a guess may lie outside them by this factor.

# A candidate is a peak of the focused image. It is a row with these columns, in pixels of the image.
_SCORE = 0
_CENTRE = slice(1, 3)
_RATES = slice(3, 5)
_POWER = 5  # This is about the power that it had before the layer was levelled.
_COLUMNS = 6


def padded_spectrum(detail: Array) -> Array:
    """Return the spectrum of a layer's detail, padded only to sides at which the FFT is fast.

    Rings that an edge cuts wrap round to the other side, which costs them little.
    """
    padded = np.zeros((len(detail), *map(quick_length, detail.shape[1:])), SINGLE)
    padded[:, : detail.shape[1], : detail.shape[2]] = detail
    return fft_in_place(padded, (2, 1))


@lru_cache(1024)
def _focusing_filter(n: int, rate: float, cut: float, taper: float) -> Array:
    """Return the filter along one axis of `n` pixels, for just as many frequencies as reach the ring `cut`.

    Ring number k has the frequency sqrt(2 k rate).
    """
    count = min(n, quick_length(math.ceil(2 * n * math.sqrt(2 * cut * abs(rate)))))
    ring_number = np.fft.fftfreq(count, n / count) ** 2 / (2 * rate)
    return phasors(ring_number, SINGLE) * np.exp(-np.abs(ring_number) / taper).astype(np.float32)


def _in_focus(spectrum: Array, rates: Array) -> tuple[Array, float]:
    """Return the power of the image in focus for those two rates, on a grid that is just fine enough, and its mean."""
    along_y = _focusing_filter(spectrum.shape[1], rates[0], R.filter_cut, R.filter_taper)
    along_x = _focusing_filter(spectrum.shape[2], rates[1], R.filter_cut, R.filter_taper)
    field = np.empty((len(spectrum), len(along_y), len(along_x)), SINGLE)
    powers = np.empty(field.shape[1:], np.float32)
    loops.filter_lowest(spectrum, along_y, along_x, field)
    field = fft_in_place(field, (2, 1), inverse=True)
    mean = loops.mean_power(field.reshape(len(field), -1), powers.ravel())
    return powers, mean + 1e-30


def _peaks(powers: Array, mean: float, most: int, least_score: float) -> tuple[Array, Array]:
    """Return the scores of at most `most` of the highest peaks, and their places as shares of the sides.

    A score is a height over the `mean` power. Heights and places are both interpolated.
    """
    shape = np.array(powers.shape)
    high = np.flatnonzero(powers > least_score / _OFF_THE_GRID * mean)
    if not len(high):
        return np.empty(0), np.empty((0, 2))
    places = np.array(np.unravel_index(high, powers.shape)).T
    steps = np.array([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]])
    # For each place and each axis, these are the neighbours before it and after it.
    neighbours = powers[tuple(np.moveaxis((places[:, None, None] + steps) % shape, -1, 0))]
    heights = powers[tuple(places.T)][:, None, None]
    is_peak = (neighbours <= heights).all(axis=(1, 2))
    # A parabola is laid through the logarithms. A neighbour that lies in a null would make it far too sharp.
    before, after = np.moveaxis(np.log(np.maximum(neighbours / heights, 0.1))[is_peak], -1, 0)
    shifts = (before - after) / np.minimum(2 * (before + after), -1e-9)
    scores = heights[is_peak, 0, 0] / mean * np.exp((shifts * (after - before) / 4).sum(axis=1))
    best = np.argsort(-scores)[: min(most, np.count_nonzero(scores > least_score))]
    return scores[best], (places[is_peak] + shifts)[best] / shape


def _rates_to_try(layer: Layer, search: Search) -> list[Array]:
    """Return the pairs of rates, along y and x, for which a layer is brought into focus.

    Their rings are round in the user's units, as long as the pixels are not far from square.
    """
    aspect = search.steps[0] / search.steps[1]
    stretch = np.array([aspect, 1 / aspect]) if 0.4 < aspect < 2.5 else np.ones(2)
    # The finest layer continues for half an octave, until the rings reach the highest frequency.
    first_step = -R.rates_in_an_octave // 2 if layer.size == 1 else 0
    steps = np.arange(first_step, 2 * R.rates_in_an_octave)
    signs = (1, -1) if layer.detail.dtype.kind == "c" else (1,)
    low, high = search.rate_range()
    pairs = []
    for rate in np.outer(signs, _HIGHEST_RATE * 2.0 ** (-steps / R.rates_in_an_octave)).ravel():
        pair = rate * stretch
        lowest, highest = sorted(pair[0] / layer.size**2 * np.array([1 / _RATE_SLACK, _RATE_SLACK]))
        has_room_for_two_rings = (np.abs(pair) * np.square(layer.detail.shape[1:]) / 8 > 2).all()
        if has_room_for_two_rings and lowest <= high and low <= highest:
            pairs.append(pair)
    return pairs


def round_candidates(
    layer: Layer, spectrum: Array, shape: Array, search: Search, most: int, least_score: float
) -> Array:
    """Return a row for each candidate in a layer, at most `most` at each rate. `best_round_seeds` reads these rows.

    `spectrum` is the layer's `padded_spectrum`, and `shape` is that of the image.
    """
    candidates = [np.empty((0, _COLUMNS))]
    for pair in _rates_to_try(layer, search):
        stopping.check()
        scores, fractions = _peaks(*_in_focus(spectrum, pair), most, least_score)
        if not len(scores):
            continue
        points = fractions * spectrum.shape[1:]
        centres = layer.place(points)
        rates = np.tile(pair / layer.size**2, (len(scores), 1))
        rows = np.column_stack([scores, centres, rates, scores * layer.power_near(points)])
        candidates.append(rows[(centres < shape).all(axis=1)])
    return np.vstack(candidates)


def _guess(candidate: Array, shape: Array) -> Rings:
    """Return fading rings with a candidate's centre and rates."""
    rates = candidate[_RATES]
    first_radius = np.sqrt(2 / np.abs(rates))
    return Rings.guess(shape, candidate[_CENTRE], np.zeros(2), np.diag(rates), R.guess_width * first_radius)


def best_round_seeds(candidates: Array, shape: Array, most: int) -> list[Seed]:
    """Return at most `most` seeds. Each is a best candidate, with those within its first ring that have a similar rate.

    A real particle comes into focus over a range of rates, and the sharpest focus need not be the one that a fit can
    start from. So the other sure candidates are kept, as the seed's fallbacks.
    """
    candidates = candidates[np.argsort(-candidates[:, _SCORE])]
    powers_and_seeds: list[tuple[float, Seed]] = []
    while len(candidates) and len(powers_and_seeds) < most:
        best = candidates[0]
        rates = candidates[:, _RATES]
        is_near = np.square(candidates[:, _CENTRE] - best[_CENTRE]) @ np.abs(rates[0]) < 2
        octaves_apart = np.abs(np.log2(np.abs(rates[:, 0] / rates[0, 0])))
        is_same_pattern = is_near & (octaves_apart < 1.5)
        sure = candidates[is_same_pattern & (candidates[:, _SCORE] > R.sure_score)]
        fallbacks = tuple(_guess(candidate, shape) for candidate in sure[1 : 1 + R.fallbacks])
        seed = Seed(_guess(best, shape), best[_SCORE], fallbacks)
        powers_and_seeds.append((sure[:, _POWER].max(initial=0), seed))
        candidates = candidates[~is_same_pattern]
    # Levelling gives all plain patterns much the same score, so the sure seeds are ordered by their power.
    return [seed for _, seed in sorted(powers_and_seeds, key=lambda pair: -pair[0])]
