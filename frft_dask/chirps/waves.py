"""Chirps as arrays."""

from functools import lru_cache

import numpy as np

from frft_dask.dtypes import Array, DType, frozen

SINGLE = np.dtype(np.complex64)


@lru_cache(maxsize=4)
def _powers(n: int) -> Array:
    t = np.arange(n) - (n - 1) / 2
    return frozen(np.stack([t, t * t / 2]), np.float64)


def carrier(rate: Array, frequency: Array | float, n: int, dtype: DType = SINGLE) -> Array:
    """A chirp of amplitude 1 for each rate, with `frequency` and phase 0 at the window's middle."""
    cycles = np.stack(np.broadcast_arrays(frequency, rate), axis=-1) @ _powers(n)
    cycles -= np.rint(cycles)
    wave = np.empty(cycles.shape, dtype)
    angle = cycles.astype(wave.real.dtype, copy=False)
    angle *= 2 * np.pi
    wave.real, wave.imag = np.cos(angle), np.sin(angle)
    return wave


def energy(x: Array) -> Array:
    """The sum of squares along the last axis."""
    return np.vecdot(x, x).real.astype(np.float64)


def seen(wave: Array, like: Array) -> Array:
    """What a recording of the same kind as `like`, real or complex, holds of `wave`."""
    return wave if like.dtype.kind == "c" else wave.real


def wrapped(cycles: Array) -> Array:
    """Within [-0.5, 0.5)."""
    return (cycles + 0.5) % 1 - 0.5


def rounding_floor(x: Array) -> float:
    """The power, on data scaled to a peak of 1, below which a residual is rounding and not signal."""
    return (16 * float(np.finfo(x.dtype).eps)) ** 2 if x.real.itemsize == 4 else 1e-24
