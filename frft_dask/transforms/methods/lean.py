"""Compute `shear` without tables, for a signal so long that they would take many times its memory, to be used once."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import PIECE, chirp, mirror, turns
from frft_dask.transforms.methods.shear import quarters_and_angle

# From here on, the tables of one order are more than the cache of plans keeps, in single precision too.
SHORTEST_LEAN = 1 << 22
# Tables take about as long to make as this many signals take without them.
MOST_LEAN_SIGNALS = 2


def _multiply(x: Array, factor_at: Callable[[Array], Array]) -> None:
    """Multiply `x` in place, a piece at a time, by what `factor_at` gives for the indices of its samples."""
    stopping.check()
    for start in range(0, len(x), PIECE):
        x[start : start + PIECE] *= factor_at(np.arange(start, min(start + PIECE, len(x))))


def _fft(x: Array, sign: int) -> None:
    """Take the unitary FFT in place, or for the `sign` -1 its inverse.

    This uses NumPy's, since SciPy keeps the tables of its last lengths.
    """
    fft = np.fft.fft if sign > 0 else np.fft.ifft
    fft(x, norm="ortho", out=x)


def _centred_dft(x: Array, sign: int) -> None:
    n, centre = len(x), len(x) // 2
    _multiply(x, lambda at: turns(sign * (at * centre % n) / n))
    _fft(x, sign)
    _multiply(x, lambda at: turns(sign * ((at - centre) * centre % n) / n))


@dataclass(frozen=True)
class LeanShear:
    """This plan transforms one signal at a time, and makes each chirp in pieces as it is needed."""

    order: float
    rows: int = 1
    nbytes: int = 0

    def apply(self, src: Array, dst: Array) -> None:
        dst[...] = src
        for index in np.ndindex(dst.shape[:-1]):
            self._rotate(dst[index])

    def _rotate(self, x: Array) -> None:
        """Transform `x` in place, by the steps of `shear.rotated`."""
        quarters, alpha = quarters_and_angle(self.order)
        n, centre = len(x), len(x) // 2
        if quarters == 1:
            _centred_dft(x, 1)
        if alpha:
            _multiply(x, lambda at: chirp(-math.tan(alpha / 2), at - centre, n))
            _fft(x, 1)
            _multiply(x, lambda at: chirp(-math.sin(alpha), (at + centre) % n - centre, n))
            _fft(x, -1)
            _multiply(x, lambda at: chirp(-math.tan(alpha / 2), at - centre, n) * np.exp(0.5j * alpha))
        if abs(quarters) == 2:
            mirror(x.copy(), x)
        if quarters == -1:
            _centred_dft(x, -1)
