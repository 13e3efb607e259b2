"""Measures how sharp signals, or the lines of images, are at an order.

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
_PLAINLY = 1.001


def _summed_abreast(rows: Array, chosen: Array, k: Array, by_bin: bool) -> Array:
    """Return the tile of `kernels.sweeping.sum_powers`, as ``(slot, 2, lane)``."""
    (_, n), dtype, groups = rows.shape, rows.dtype, abreast.in_groups(len(chosen), rows.dtype)
    width = quick_length(2 * n)
    workspace, sums = (abreast.empty_tiles(1, slots, dtype) for slots in (width, width if by_bin else len(groups)))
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
    for some in (slice(first, first + step) for first in range(0, len(chosen), step)):
        stopping.check()
        yield dechirping.powers(dechirping.dechirped_spectra(rows[chosen[some]], k[some], width))


def _of_each(rows: Array, chosen: Array, k: Array) -> Array:
    """Return the sharpness of the `chosen` rows of a contiguous complex matrix, each dechirped by its own k."""
    if _lie_abreast(len(chosen), rows.shape[1]):
        return _summed_abreast(rows, chosen, k, by_bin=False)[:, 0].ravel()[: len(chosen)]
    return np.concatenate([np.square(power).sum(axis=1, dtype=float) for power in _powers(rows, chosen, k)])


def _of_their_sum(rows: Array, chosen: Array, k: Array) -> float:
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
    """The lines along one `axis` of items of the shape ``(item, look, *samples)``."""

    def __init__(self, items: Array, axis: int) -> None:
        self.are_real, self.n = items.dtype.kind != "c", items.shape[2 + axis]
        self._are_summed, self._looks = self.are_real and items.ndim == 4, items.shape[1]
        lines = np.moveaxis(_whitened(items, 2 + axis) if self._are_summed else items, 2 + axis, -1)
        rows = np.zeros((lines.size // self.n + 1, self.n), complex_dtype(items.dtype))
        rows[:-1].reshape(lines.shape)[...] = lines
        self._domains, self._each = {0: rows}, (len(rows) - 1) // len(items)

    def at(self, orders: Array, items: Array | None = None) -> Array:
        """Return the sharpness of all items, or of those, each at its own order."""
        items = np.arange(len(orders)) if items is None else items
        (quarters, k), found = dechirping.split_orders(orders), np.empty(len(orders))
        for domain in np.unique(quarters % 2).tolist():
            if domain not in self._domains:
                self._domains[domain] = dechirping.turned(self._domains[0], [domain])
            rows, own = self._domains[domain], quarters % 2 == domain
            chosen, own_k = np.broadcast_arrays(items[own, None] * self._each + np.arange(self._each), k[own, None])
            if self._are_summed:
                by_image = (each.reshape(-1, self._each // self._looks) for each in (chosen, own_k))
                sums = np.array([_of_their_sum(rows, *image) for image in zip(*by_image, strict=True)])
            else:
                sums = _of_each(rows, chosen.ravel(), own_k.ravel())
            found[own] = sums.reshape(len(chosen), -1).sum(axis=1)
        return found


def _of_images(looks: Array, orders: Array) -> float:
    """Return the sharpness of real images at a pair of orders. Their own length is enough to tell two signs apart."""
    (quarters, k), shape = dechirping.split_orders(orders), looks.shape[1:]
    down, across = (np.exp(-1j * np.pi * rate * offsets(n) ** 2 / n) for rate, n in zip(k, shape, strict=True))
    detail = dechirping.turned(_whitened(looks, 2), (quarters % 2).tolist())
    detail *= (down[:, None] * across).astype(detail.dtype)
    return float(np.square(dechirping.powers(scipy.fft.fft2(detail, overwrite_x=True, norm="ortho"))).sum(dtype=float))


def prefers(looks: Array, orders: Array, others: Array) -> bool:
    """Tell whether a real item is plainly sharper at `orders` than at their mirror images, the `others`."""
    if looks.ndim == 3:
        return _of_images(looks, orders) > _PLAINLY * _of_images(looks, others)
    from scipy.signal import hilbert  # Loading it would add a third of a second to every command.

    analytic = Lines(hilbert(looks)[None], 0)
    return bool(analytic.at(orders)[0] > _PLAINLY * analytic.at(others)[0])
