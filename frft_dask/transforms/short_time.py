"""Compute the short-time transform of NumPy arrays: where the frames lie, their transforms, and their best orders."""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import Tile, ceil_div, tiles
from frft_dask.common.dtypes import Array, complex_dtype, real_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.transforms import apply, many_orders, per_item_orders
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import MOST_LANES
from frft_dask.transforms.ties import highest

_SHEAR = Method("shear")
_SAMPLES_AT_ONCE = 1 << 17  # So many stay in the cache.
_FEWEST_ORDERS = 64
# The inverse divides by the sum of the squared windows. Below this part of its largest, half the digits would go.
_LEAST_COVER = 1e-16


@dataclass(frozen=True, eq=False)
class Framing:
    """A framing says where the frames of a signal lie.

    Frame p has its middle, sample ``length // 2``, at sample ``p * hop``. All frames that meet the signal are taken.
    """

    window: Array
    hop: int
    size: int  # The signal's length.

    @property
    def length(self) -> int:
        """Return the number of samples in a frame."""
        return len(self.window)

    @property
    def numbers(self) -> range:
        """Return the values of p, which are those of SciPy's ShortTimeFFT."""
        earliest, latest = np.flatnonzero(self.window)[[0, -1]] - self.length // 2
        last = max(self.size // self.hop, (self.size - 1 - earliest) // self.hop)
        return range(min(0, -(latest // self.hop)), last + 1)

    @property
    def padding(self) -> tuple[int, int]:
        """Return the number of zeros that go before the signal, and the number after it."""
        before = self.length // 2 - self.numbers.start * self.hop
        return before, max(0, (len(self.numbers) - 1) * self.hop + self.length - before - self.size)

    @property
    def overlapping(self) -> int:
        """Return the most frames that hold one sample."""
        return ceil_div(self.length, self.hop)

    def dual_window(self) -> Array:
        """Return the window with which the frames add up to the signal.

        Of all such, it gives the least-squares answer.
        """
        places = np.arange(self.length) % self.hop
        cover = np.bincount(places, self.window**2, self.hop)
        if cover.min() <= _LEAST_COVER * cover.max():
            raise InputError(
                f"With a hop of {self.hop}, some samples lie under no window, so they cannot be restored. "
                "Take the transform with a smaller hop, or the window boxcar."
            )
        return self.window / cover[places]


def _pieces(frames: Array, samples: int) -> list[Tile]:
    if not frames.size:
        return []
    return list(tiles(frames.shape[:-1], max(MOST_LANES, samples // frames.shape[-1])))


def _rotate(frames: Array, orders: Array, out: Array, threads: int) -> Array:
    """Transform the frames into `out` by `shear`. `orders` broadcasts to the frames."""
    if orders.size == 1:
        return apply.transform(frames, [float(orders.ravel()[0])], [frames.ndim - 1], _SHEAR, threads, out)
    return per_item_orders.transform(frames, [orders], [frames.ndim - 1], _SHEAR, threads, out)


def analyse(frames: Array, orders: Array, window: Array, threads: int = 1) -> Array:
    """Multiply each frame by `window`, and return its transform at its order."""
    out = np.empty(frames.shape, complex_dtype(frames.dtype))
    with np.errstate(invalid="ignore"):
        np.multiply(frames, window.astype(real_dtype(out.dtype)), out=out)
    return _rotate(out, orders, out, threads)


def synthesise(transforms: Array, orders: Array, window: Array, threads: int = 1) -> Array:
    """Invert each frame's transform and multiply it by `window`, so that the frames are ready to be added up."""
    frames = _rotate(transforms, -orders, np.empty(transforms.shape, complex_dtype(transforms.dtype)), threads)
    with np.errstate(invalid="ignore"):
        return np.multiply(frames, window.astype(real_dtype(frames.dtype)), out=frames)


def overlap_add(recent: Array, hop: int) -> Array:
    """Add up overlapping frames, and return rows of `hop` samples.

    `recent` is ``(..., rows, length, frames)``: it has for each row the frames that reach into it.
    """
    rows = np.zeros((*recent.shape[:-2], hop), recent.dtype)
    for age in range(recent.shape[-1]):
        part = recent[..., age * hop : (age + 1) * hop, -1 - age]
        rows[..., : part.shape[-1]] += part
    return rows


def _normalised(frames: Array) -> Array:
    """Return the frames at unit height, and without negative frequencies if they are real.

    Their mirror image would focus at another order.
    """
    if frames.dtype.kind != "c":
        spectrum = np.fft.rfft(frames)
        frames = np.fft.ifft(spectrum, frames.shape[-1])
    return np.nan_to_num(frames / np.abs(frames).max(axis=-1, keepdims=True)).astype(np.complex64)


def sharpest_orders(frames: Array, window: Array, threads: int = 1) -> Array:
    """Return for each frame the order from 0 to 2 with the largest sum of fourth powers (Jones and Parks, 1990).

    A chirp that fills a frame stays in focus over about ``2 / length`` in order, which is the grid's step. Of equals,
    the one nearest to 1 is taken. The result keeps the frames' last axis, with one entry.
    """
    best_orders = np.empty((*frames.shape[:-1], 1))
    half = max(_FEWEST_ORDERS, len(window)) // 2
    grid = np.array(sorted(np.arange(2 * half) / half, key=lambda order: abs(order - 1)))

    def work(piece: Tile) -> None:
        normalised = _normalised(frames[piece] * window)
        groups = np.array_split(grid, min(len(grid), math.ceil(len(grid) * normalised.size / _SAMPLES_AT_ONCE / 8)))
        sharpness = []
        for group in groups:
            powers = np.abs(many_orders.sweep(normalised, group[:, None], [normalised.ndim - 1], _SHEAR)) ** 2
            sharpness.append(np.vecdot(powers, powers))
        _, best = highest(np.moveaxis(np.concatenate(sharpness), 0, -1))
        best_orders[piece] = grid[best][..., None]

    with backend.for_work(frames.size * len(grid)):
        share(work, _pieces(frames, _SAMPLES_AT_ONCE // 8), threads)
    return best_orders
