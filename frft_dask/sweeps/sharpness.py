"""Measure how sharp signals, or the lines of images, are at an order.

The *sharpness* is the sum of the fourth powers of the dechirped spectrum's magnitudes, at twice the length. That does
not follow where a peak falls between two bins, and has no factor that follows the order. Lines add theirs up.

A real image is a scene under fringes. Its gradient has a flat spectrum, and the sign of that gives an edge no more
weight than faint fringes. Those focus at the same place in every line, and the scene's own detail does not. So there,
the lines' powers are added up before they are squared.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.sweeps import abreast, dechirping
from frft_dask.sweeps.highest import FEWEST_ABREAST
from frft_dask.transforms.convention import offsets
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import LONGEST_ABREAST, MOST_LANES, PEAK_PIECE_SAMPLES
from frft_dask.transforms.fft.plain import quick_length

# A rising real signal is taken for a falling one only if that is sharper by more than rounding.
_LEAST_RATIO = 1.001


def _summed_abreast(rows: Array, chosen: Array, k: Array, by_bin: bool) -> Array:
    """Return the tile of `kernels.sweeping.sum_powers`, as ``(slot, 2, lane)``."""
    n, dtype = rows.shape[1], rows.dtype
    groups = abreast.in_groups(len(chosen), dtype)
    width = quick_length(2 * n)
    workspace = abreast.empty_tiles(1, width, dtype)
    sums = abreast.empty_tiles(1, width if by_bin else len(groups), dtype)
    signals = (rows.ctypes.data, chosen[groups] * n, -k[groups].ravel() / (2 * n), np.ones(n, dtype), np.arange(n))
    tiles = (abreast.as_slots(workspace)[0], by_bin, abreast.as_slots(sums)[0])
    abreast.run("sum_powers", dtype, *signals, abreast.schedule(width, dtype), *tiles)
    return sums[0] / np.array([[width**2], [width]])


def _lie_abreast(count: int, n: int) -> bool:
    return 2 * n <= LONGEST_ABREAST and count >= FEWEST_ABREAST and backend.uses_kernels(2 * n * count)


def _powers(rows: Array, chosen: Array, k: Array) -> Iterator[Array]:
    """Yield the dechirped spectra's powers of the `chosen` rows, a few at a time."""
    width = quick_length(2 * rows.shape[1])
    step = max(1, PEAK_PIECE_SAMPLES // width)
    for first in range(0, len(chosen), step):
        stopping.check()
        piece = slice(first, first + step)
        yield dechirping.powers(dechirping.dechirped_spectra(rows[chosen[piece]], k[piece], width))


def _sharpness_of_rows(rows: Array, chosen: Array, k: Array) -> Array:
    """Return the sharpness of the `chosen` rows of a contiguous complex matrix, each dechirped by its own k."""
    if _lie_abreast(len(chosen), rows.shape[1]):
        return _summed_abreast(rows, chosen, k, by_bin=False)[:, 0].ravel()[: len(chosen)]
    return np.concatenate([np.square(power).sum(axis=1, dtype=float) for power in _powers(rows, chosen, k)])


def _sharpness_of_sum(rows: Array, chosen: Array, k: Array) -> float:
    """Return the sharpness of the power that the `chosen` rows have together. The matrix ends in a row of zeros."""
    if _lie_abreast(len(chosen), rows.shape[1]):
        spare = -len(chosen) % MOST_LANES
        chosen, k = np.append(chosen, np.full(spare, len(rows) - 1)), np.pad(k, (0, spare))
        total = _summed_abreast(rows, chosen, k, by_bin=True)[:, 1].sum(axis=1)
    else:
        total = sum(power.sum(axis=0, dtype=float) for power in _powers(rows, chosen, k))
    return float(np.square(total).sum())


def _whitened(images: Array, axis: int) -> Array:
    """Return the sign of the gradient along one axis."""
    return np.sign(np.diff(images, axis=axis, prepend=images.take([0], axis)))


class Lines:
    """This holds the lines along one `axis` of items of the shape ``(item, look, *samples)``, to measure them."""

    def __init__(self, items: Array, axis: int) -> None:
        self.are_real = items.dtype.kind != "c"
        self.n = items.shape[2 + axis]
        self._are_summed = self.are_real and items.ndim == 4  # The lines of a real image add up their powers.
        self._looks = items.shape[1]
        lines = np.moveaxis(_whitened(items, 2 + axis) if self._are_summed else items, 2 + axis, -1)
        rows = np.zeros((lines.size // self.n + 1, self.n), complex_dtype(items.dtype))
        rows[:-1].reshape(lines.shape)[...] = lines
        self._domains = {0: rows}
        self._lines_per_item = (len(rows) - 1) // len(items)

    def at(self, orders: Array, items: Array | None = None) -> Array:
        """Return the sharpness of all items, or of those that `items` lists, each at its own order."""
        items = np.arange(len(orders)) if items is None else items
        quarters, k = dechirping.split_orders(orders)
        sharpness = np.empty(len(orders))
        for domain in np.unique(quarters % 2).tolist():
            if domain not in self._domains:
                self._domains[domain] = dechirping.quarter_turned(self._domains[0], [domain])
            rows = self._domains[domain]
            in_domain = quarters % 2 == domain
            chosen = items[in_domain, None] * self._lines_per_item + np.arange(self._lines_per_item)
            chosen, chosen_k = np.broadcast_arrays(chosen, k[in_domain, None])
            if self._are_summed:
                by_image = (values.reshape(-1, self._lines_per_item // self._looks) for values in (chosen, chosen_k))
                sums = np.array([_sharpness_of_sum(rows, *image) for image in zip(*by_image, strict=True)])
            else:
                sums = _sharpness_of_rows(rows, chosen.ravel(), chosen_k.ravel())
            sharpness[in_domain] = sums.reshape(len(chosen), -1).sum(axis=1)
        return sharpness


def _sharpness_of_images(looks: Array, orders: Array) -> float:
    """Return the sharpness of real images at a pair of orders. Their own length is enough to tell two signs apart."""
    quarters, k = dechirping.split_orders(orders)
    shape = looks.shape[1:]
    down, across = (np.exp(-1j * np.pi * rate * offsets(n) ** 2 / n) for rate, n in zip(k, shape, strict=True))
    detail = dechirping.quarter_turned(_whitened(looks, 2), (quarters % 2).tolist())
    detail *= (down[:, None] * across).astype(detail.dtype)
    return float(np.square(dechirping.powers(scipy.fft.fft2(detail, overwrite_x=True, norm="ortho"))).sum(dtype=float))


def is_sharper_at(looks: Array, orders: Array, others: Array) -> bool:
    """Tell whether a real item is plainly sharper at `orders` than at their mirror images, the `others`."""
    if looks.ndim == 3:
        return _sharpness_of_images(looks, orders) > _LEAST_RATIO * _sharpness_of_images(looks, others)
    from scipy.signal import hilbert  # Loading it would add a third of a second to every command.

    analytic = Lines(hilbert(looks)[None], 0)
    return bool(analytic.at(orders)[0] > _LEAST_RATIO * analytic.at(others)[0])
