"""Compute the magnitudes of the transform at any order by one chirp and one FFT.

An order is ``1 + quarters + (2/pi) arctan(k)``, with whole quarter turns and |k| of at most 1. After those turns, the
transform is the spectrum of the data times ``exp(-i pi k u^2)``, shrunk along the frequency by ``sqrt(1 + k^2)``. Two
quarter turns only mirror, so there are two *domains* to dechirp: 0 is the data itself, and 1 is its centred DFT.

A *cell* is the resolution of n samples: one bin of their FFT, or the change of 1/n in k, which sweeps over one bin.
"""

from collections.abc import Sequence

import numpy as np

from frft_dask.common.dtypes import Array, complex_dtype, float_dtype
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.convention import offsets
from frft_dask.transforms.fft.plain import fft_in_place
from frft_dask.transforms.per_signal_chirps import times_chirps


def split_orders(orders: Array) -> tuple[Array, Array]:
    """Return the whole quarter turns and the k of each order."""
    quarters = np.copysign(np.ceil(np.abs(orders - 1) - 0.5), orders - 1)
    return quarters.astype(int), np.tan((orders - 1 - quarters) * np.pi / 2)


def join_orders(quarters: Array, k: Array) -> Array:
    """Return the orders that `split_orders` would split so."""
    return 1 + quarters + 2 / np.pi * np.arctan(k)


def rate_of(orders: Array, n: Array | int) -> Array:
    """Return the rate, in cycles per sample squared, of the chirp of `n` samples that each order focuses."""
    return np.tan((orders - 1) * np.pi / 2) / n


def offset_of(quarters: Array, k: Array, frequencies: Array, n: Array | int) -> Array:
    """Return how far from the transform's centre, in samples, a frequency of the dechirped domain lies."""
    return np.where(quarters % 4 < 2, 1, -1) * n * frequencies / np.hypot(1, k)


def quarter_turned(x: Array, quarters: Sequence[int]) -> Array:
    """Return a complex copy of `x` after whole quarter turns along its last axes."""
    return apply.transform(x, list(map(float, quarters)), range(x.ndim - len(quarters), x.ndim), Method("shear"))


def dechirped_spectra(rows: Array, k: Array | float, width: int, frequencies: Array | float = 0.0) -> Array:
    """Return the unitary FFT of each row times its own conjugate chirp, filled up with zeros to `width`."""
    n = rows.shape[1]
    spectra = times_chirps(np.array(rows, complex_dtype(rows.dtype), order="C"), offsets(n), -k / n, -frequencies)
    return fft_in_place(spectra if width == n else np.pad(spectra, ((0, 0), (0, width - n))), [1])


def powers(values: Array) -> Array:
    """Return the squared magnitudes."""
    return np.square(values.real) + np.square(values.imag)


def normalised(items: Array, rank: int, keeps_mean: bool) -> tuple[Array, Array]:
    """Return a copy of each item over its largest value, so that no power overflows, and those scales.

    The items span the last `rank` axes. Samples that are NaN or infinite count as 0, once any mean is taken out.
    """
    axes = tuple(range(-rank, 0))
    values = np.array(items, float_dtype(items.dtype), order="C")
    parts = values.view(values.real.dtype)
    scales = np.maximum(parts.max(axes, keepdims=True), -parts.min(axes, keepdims=True))
    is_present: Array | bool = True
    if not np.isfinite(scales).all():
        is_present = np.isfinite(values)
        values[~is_present] = 0
        scales = np.abs(parts).max(axes, keepdims=True)
    parts /= np.where(scales > 0, scales, 1)
    if not keeps_mean:
        counts = np.sum(np.broadcast_to(is_present, values.shape), axes, keepdims=True).clip(1)
        means = values.sum(axes, np.promote_types(values.dtype, float), keepdims=True) / counts
        np.subtract(values, means.astype(values.dtype), out=values, where=is_present)
    return values, scales.reshape(items.shape[:-rank]).astype(float)
