"""Compute one signal's magnitude at many orders, for a picture, by the steps of `polyphase` in single precision.

Each order is used once, so making its tables is most of the work. In single precision that is many times as fast.
"""

import math

import numpy as np
import scipy.fft

from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import offsets, phasors
from frft_dask.transforms.fft.formula import Formula
from frft_dask.transforms.fft.with_scipy import LENGTHS, ScipyPlan
from frft_dask.transforms.methods import polyphase

_SINGLE = np.dtype(np.complex64)
_HALVES = np.array([[0], [0.5]])  # The given samples, and those between them.


class OrderPlane:
    """An order plane is called with an order, and gives the magnitudes of its signal's transform there."""

    def __init__(self, signal: Array) -> None:
        n = len(signal)
        self._scale = float(np.abs(signal).max()) or 1.0
        x = Formula.input(n, np.dtype(np.complex128), LENGTHS)
        turned = np.empty((3, 2, n), _SINGLE)
        for quarters in (-1, 0, 1):
            phases = [x.dft(quarters) if quarters else x, polyphase.midpoints(x, quarters)]
            both_phases = np.empty((2, n), x.dtype)
            ScipyPlan(phases).apply_all(signal / self._scale, both_phases)
            turned[quarters] = both_phases
        self._turned = turned
        self._width = scipy.fft.next_fast_len(2 * n - 1, real=True)
        self._at_samples = (offsets(n) + _HALVES) ** 2 / (2 * n)
        self._at_lags = (np.arange(1 - n, n) - _HALVES) ** 2 / (2 * n)

    def __call__(self, order: float) -> Array:
        """Return the magnitudes at `order`, which lies from 0 to 2."""
        n = self._turned.shape[-1]
        quarters, alpha = polyphase.quarters_and_angle(order)
        if order % 1 == 0 or n == 1:
            whole = self._turned[1 if order == 1 else 0, 0]
            if order == 2:
                whole = whole[(n // 2 * 2 - np.arange(n)) % n]
            return np.abs(whole) * np.float64(self._scale)
        padded = np.zeros((4, self._width), _SINGLE)
        padded[:2, :n] = self._turned[quarters] * phasors(-math.tan(alpha / 2) * self._at_samples, _SINGLE)
        padded[2:, : 2 * n - 1] = phasors(self._at_lags / math.sin(alpha), _SINGLE)
        spectra = scipy.fft.fft(padded, overwrite_x=True)
        convolved = scipy.fft.ifft((spectra[:2] * spectra[2:]).sum(axis=0))[n - 1 : 2 * n - 1]
        return np.abs(convolved) * np.float64(self._scale / (2 * math.sqrt(n * abs(math.sin(alpha)))))
