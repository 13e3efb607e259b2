"""Measure how sharp a field is. Each measure is a logarithm, so a difference between two of its values is a ratio."""

import math

import numpy as np
import scipy  # It loads a part on first use. Every run imports this module, and few use it.

from frft_dask.common.dtypes import Array

# Each entry is a blur, the step between the pixels that are then kept, and a weight in the mean. The blurs add up to
# 0, 1, 2 and 4 pixels of the image. The first holds most of the noise and the speckle, so it counts least.
_BLURS = ((0, 1, 0.1), (1, 1, 0.3), (3**0.5, 2, 0.3), (3**0.5, 2, 0.3))
# The neighbourhood of an edge is a box of so many blocks each way, each of so many pixels each way.
_NEIGHBOURHOOD_BLOCKS, _BLOCK_PIXELS = 17, 4


def _squared_gradient(image: Array) -> Array:
    down, across = image[1:, :-1] - image[:-1, :-1], image[:-1, 1:] - image[:-1, :-1]
    return np.add(np.square(down, out=down), np.square(across, out=across), out=down)


def _over_its_mean(values: Array) -> Array:
    """Divide `values`, which are not negative, by their mean, in place."""
    values /= max(float(values.mean(dtype=np.float64)), float(np.finfo(values.dtype).tiny))
    return values


def _log_mean(values: Array) -> float:
    return math.log(max(float(values.mean(dtype=np.float64)), float(np.finfo(values.dtype).tiny)))


def flatness(field: Array) -> float:
    """Measure how little the magnitude varies. An object that only delays the light shows least in focus."""
    return -_log_mean(_squared_gradient(_over_its_mean(np.abs(field))))


def kurtosis_of_edges(field: Array) -> float:
    """Measure how far a few steep edges hold all of the magnitude's gradient, as they do in focus.

    The finest blur pins the focus down; the wider ones show it from afar, and through speckle.
    """
    magnitude = _over_its_mean(np.abs(field))
    total = 0.0
    for blur, step, weight in _BLURS:
        magnitude = scipy.ndimage.gaussian_filter(magnitude, blur, truncate=3)[::step, ::step]
        squares = _squared_gradient(magnitude)
        if squares.any():
            total += weight * _log_mean(np.square(_over_its_mean(squares)))
    return total


def skewness_of_edges(field: Array) -> float:
    """Measure the third moment of the magnitude's gradient, over that of the gradient's level in the neighbourhood.

    The fourth moment would prefer the bright spot behind a disc. Without the neighbourhood, the fringes near the
    sensor would pass for sharp, because they have not yet spread over the image.
    """
    squares = _over_its_mean(_squared_gradient(np.abs(field)))
    block = min(_BLOCK_PIXELS, *squares.shape)
    squares = squares[: len(squares) // block * block, : squares.shape[1] // block * block]
    levels = squares.reshape(-1, block, squares.shape[1]).sum(axis=1)
    levels = sum(levels[:, column::block] for column in range(block)) / block**2
    levels = np.abs(scipy.ndimage.uniform_filter(levels, _NEIGHBOURHOOD_BLOCKS))
    return _log_mean(squares * np.sqrt(squares)) - _log_mean(levels * np.sqrt(levels))


def steepness_in_phase(field: Array) -> float:
    """Measure the fourth power of the real part's gradient, in a field whose mean has the phase 0.

    An object that absorbs lies wholly in that part. The magnitude also holds the square of the twin image, which
    moves its focus by up to a few percent.
    """
    return _log_mean(np.square(_squared_gradient(field.real)))


def independent_cells(field: Array) -> float:
    """Count the frequencies that share the power of the magnitude's gradient.

    In noise, each of the measures above scatters as one over the root of this count.
    """
    magnitude = _over_its_mean(np.abs(field))
    down = scipy.fft.rfft2(np.diff(magnitude[:, :-1], axis=0))
    across = scipy.fft.rfft2(np.diff(magnitude[:-1], axis=1))
    power = _over_its_mean(np.abs(down) ** 2 + np.abs(across) ** 2)
    return power.size / max(1.0, float(np.square(power).mean(dtype=np.float64)))
