"""Proposes the strongest chirp of an image.

Every row holds the same chirp, so the rows' lag products add up and give the rate along them. With that
rate undone, an FFT gathers the chirp into one column, which is a signal with the other axis's chirp.
"""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from frft_dask.chirps.images import column_proposal
from frft_dask.chirps.images.lag_lines import lines, peaks
from frft_dask.chirps.images.ring_model import Rings
from frft_dask.chirps.options import Search
from frft_dask.chirps.waves import SINGLE, carrier
from frft_dask.dtypes import Array

_RATES_TRIED = 3
_REACH = 4.0
_GRID_REACH = 2.0


def levelled(transformed: Array, weights: Array, whitening: float, real: bool) -> Array:
    """The image with its spectrum whitened, wholly at 1, and its strongest edges turned down."""
    image = scipy.fft.ifft2((transformed * weights ** (whitening / 2)).astype(SINGLE), overwrite_x=True)
    image = np.ascontiguousarray(image.real) if real else image
    power = np.abs(image) ** 2
    mean = max(float(power.mean()), 1e-36)
    return image / np.sqrt(np.maximum(scipy.ndimage.uniform_filter(power, 9), 0) + mean / 2)


def _rates_from_lags(image: Array, real: bool) -> Array:
    """Likely rates along the first axis."""
    n = len(image)
    table = lines(n, 0 if real else -_REACH, _REACH, count=32, oversample=2)
    products = np.zeros((len(table.lags), table.width), SINGLE)
    for lag, product in zip(table.lags, products, strict=True):
        product[: n - lag] = np.vecdot(image[: n - lag], image[lag:])
    power = np.abs(scipy.fft.fft(products)) ** 2
    # The logarithm keeps one lag, at which the scene happens to repeat, from outvoting the rest.
    votes = np.log1p(power / (np.median(power, axis=1, keepdims=True) + 1e-30))
    return table.rates[peaks((table.matrix @ votes.ravel())[None], _RATES_TRIED, apart=4)[0]]


def _gathered(image: Array, rate: float) -> tuple[Array, Array]:
    """With `rate` undone along the last axis: the spectra of the rows, and the energy at each frequency."""
    spectra = scipy.fft.fft(image * carrier(np.array(-rate), 0.0, image.shape[1]), norm="ortho", overwrite_x=True)
    parts = spectra.view(np.float32)
    return spectra, np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)


def _rates_from_grid(image: Array, real: bool) -> Array:
    """Likely rates along the last axis, from trying each."""
    n = image.shape[1]
    rates = column_proposal.grid_rates(n, 0 if real else -_GRID_REACH / n, _GRID_REACH / n)
    heights = np.array([[_gathered(image, rate)[1].max() for rate in rates]])
    return rates[peaks(heights, _RATES_TRIED)[0]]


def propose(image: Array, search: Search) -> Rings:
    real = image.dtype.kind != "c"
    turned = np.ascontiguousarray(image.T)
    unlimited = replace(search, rates=(-np.inf, np.inf))
    best: tuple[float, Array, Array] = (-np.inf, np.zeros(2), np.zeros(2))
    for axis, along_last, along_first in ((0, turned, image), (1, image, turned)):
        rates = _rates_from_lags(along_first, real)
        if search.exhaustive:
            rates = np.concatenate([rates, _rates_from_grid(along_last, real)])
        columns, known = [], []
        for rate in rates:
            spectra, energies = _gathered(along_last, rate)
            for at in peaks(energies[None], 2, apart=1)[0]:
                columns.append(spectra[:, at].copy())
                known.append((rate, at / len(energies)))
        guess = column_proposal.propose(np.stack(columns), unlimited)
        if guess.score[j := int(guess.score.argmax())] > best[0]:
            pair = np.array([known[j], (guess.rate[j], guess.frequency[j])])[:: 1 - 2 * axis]
            best = (guess.score[j], pair[:, 0], pair[:, 1])
    _, rate, frequency = best
    shape = np.array(image.shape)
    return Rings.flat(image.shape, rate, frequency + rate * (shape // 2 - (shape - 1) / 2))
