"""An image, or channels with the same rings, as far as the rings have been taken out of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frft_dask.chirps.images.bright_field import BrightField
from frft_dask.chirps.images.model import Rings
from frft_dask.common.dtypes import Array

_STRIP_PIXELS = 1 << 15  # Waves are made so many pixels at a time, which stay in the cache.
_NOISE_POINTS = 48  # Along each axis. Their median is known within 5%.
_MEDIAN_SQUARE = 0.455  # Of a normal variable with variance 1.


@dataclass(frozen=True)
class Scene:
    residual: Array  # Shape (channel, y, x), scaled to a peak of about 1, and 0 where pixels do not count.
    mask: Array | None  # None where all do.
    field: BrightField | None

    @property
    def real(self) -> bool:
        return self.residual.dtype.kind != "c"

    @property
    def shape(self) -> Array:
        return np.array(self.residual.shape[1:])

    def variance(self) -> float:
        return float(max(each.var(where=True if self.mask is None else self.mask) for each in self.residual))

    def noise(self, box: Array) -> float:
        """Estimate the power of white noise in a pixel of `box`, over all channels, from the steps along its rows."""
        rows, columns = (np.linspace(first, end - 2, _NOISE_POINTS).astype(int) for first, end in box.T)
        rows = rows[:, None]
        squares = np.square(np.abs(self.residual[:, rows, columns] - self.residual[:, rows, columns + 1])).sum(axis=0)
        counted = squares if self.mask is None else squares[self.mask[rows, columns] & self.mask[rows, columns + 1]]
        return float(np.median(counted)) / (2 * _MEDIAN_SQUARE) if counted.size else 0.0

    @cached_property
    def _counted_box(self) -> Array:
        if self.mask is None:
            return np.array([(0, 0), self.shape])
        mask = self.mask.reshape(-1, *self.shape)
        rows, columns = (np.flatnonzero(mask.any(axis=others)) for others in ((0, 2), (0, 1)))
        return np.array([(rows[0], columns[0]), (rows[-1] + 1, columns[-1] + 1)])

    def box_for(self, rings: Rings, box: Array) -> Array:
        """The part of `box` in which the rings can be."""
        box = box.clip(*self._counted_box)
        return box.clip(*self.field.box) if self.field and rings.confined else box

    def drawn(self, rings: Rings, y: Array, x: Array) -> Array:
        """Return the rings as the image holds them at those rows and columns, with the shape (channel, y, x)."""
        real, imag = rings.waves(y, x).reshape(len(rings.amplitudes), 2, len(y), len(x)).swapaxes(0, 1)
        waves = real if self.real else real + 1j * imag
        return waves * self.field.light[np.ix_(y, x)] if self.field and rings.confined else waves

    def add(self, rings: Rings, factor: Array | float, images: Array | None = None) -> float:
        """Adds them, times a factor for each channel, to `images` or else the residual. Returns their energy."""
        images = self.residual if images is None else images
        (top, left), (bottom, right) = self.box_for(rings, rings.support())
        factor = np.reshape(factor, (-1, 1, 1))
        x, energy = np.arange(left, right), 0.0
        height = max(1, _STRIP_PIXELS // max(1, len(images) * len(x)))
        for first in range(top, bottom, height):
            y = np.arange(first, min(first + height, bottom))
            strip = np.s_[..., first : first + len(y), left:right]
            waves = self.drawn(rings, y, x) * factor
            if self.mask is not None:
                waves *= self.mask[strip]
            images[strip] += waves
            energy += float(np.vdot(waves, waves).real)
        return energy
