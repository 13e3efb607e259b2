"""Transform by Method I of Ozaktas, Arikan, Kutay and Bozdagi (1996), whose kernel is a band-limited chirp."""

import math

import numpy as np
from scipy.special import erf, wofz

from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import turns
from frft_dask.transforms.fft.formula import Formula
from frft_dask.transforms.methods.polyphase import rotate_by_convolution

# A smaller angle changes no digit of the result, and would overflow the kernel's terms.
_LEAST_SINE = 1e-30


def rotated(x: Formula, order: float) -> Formula:
    """Return the formula of `x` at a fractional `order` within (-2, 2)."""
    mirrored = abs(order) > 1
    rest = order - math.copysign(2, order) if mirrored else order
    alpha = rest * math.pi / 2

    def kernel(lags: Array) -> Array:
        taps = _band_limited_chirp(max(abs(math.sin(alpha)), _LEAST_SINE), lags, x.n)
        return (taps if alpha > 0 else taps.conj()) * np.exp(0.5j * alpha) / (2 * math.sqrt(x.n))

    return rotate_by_convolution(x, 2 if mirrored else 0, alpha, kernel)


def _band_limited_chirp(sine: float, lags: Array, n: int) -> Array:
    """Return the integral of ``exp(-i pi sine v^2 + 2 pi i v x)`` over ``|v| <= sqrt(n)``, at x = lags / sqrt(n).

    It is a difference of two Fresnel integrals. They are taken in their scaled form, the Faddeeva
    function, in which the huge phases of a small angle cancel before anything is rounded.
    """
    band, x = math.sqrt(n), lags / math.sqrt(n)
    root = np.sqrt(1j * math.pi * sine)
    total = np.zeros(len(lags), np.complex128)
    steps = np.zeros(len(lags))
    for end in (1, -1):
        distance = end * band - x / sine
        side = np.where(distance < 0, -1, 1)
        total -= end * side * turns(end * lags - sine * n / 2) * wofz(1j * root * np.abs(distance))
        steps += end * side
    inside = steps != 0
    total[inside] += steps[inside] * turns(x[inside] ** 2 / (2 * sine))
    total[lags == 0] = 2 * erf(root * band)
    return total / (2 * np.sqrt(1j * sine))
