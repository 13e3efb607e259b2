"""Hold an image during its search, and add rings to it or subtract them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frft_dask.chirps.images.bright_field import BrightField
from frft_dask.chirps.images.model import Rings
from frft_dask.common.dtypes import Array

_STRIP_PIXELS = 1 << 15  # Waves are made this many pixels at a time, which stay in the cache.
_NOISE_POINTS = 48  # The noise is sampled at this many points along each axis. Their median is known within 5%.
_MEDIAN_SQUARE = 0.455  # This is the median of the square of a normal variable with variance 1.


@dataclass(frozen=True)
class Scene:
    """A scene is an image, or channels with the same rings, less the rings that have been subtracted so far."""

    residual: Array  # It has the shape (channel, y, x) and a peak of about 1, and is 0 where pixels do not count.
    mask: Array | None  # This is True where pixels count, or None if all do.
    field: BrightField | None

    @property
    def real(self) -> bool:
        """Tell whether the image is real."""
        return self.residual.dtype.kind != "c"

    @property
    def shape(self) -> Array:
        """Return the height and the width."""
        return np.array(self.residual.shape[1:])

    def variance(self) -> float:
        """Return the largest variance that any channel has, over the pixels that count."""
        counted = True if self.mask is None else self.mask
        return float(max(channel.var(where=counted) for channel in self.residual))

    def noise(self, box: Array) -> float:
        """Estimate the power of white noise in a pixel of `box`, over all channels, from the steps along its rows."""
        rows, columns = (np.linspace(first, end - 2, _NOISE_POINTS).astype(int) for first, end in box.T)
        rows = rows[:, None]
        squares = np.square(np.abs(self.residual[:, rows, columns] - self.residual[:, rows, columns + 1])).sum(axis=0)
        if self.mask is not None:
            squares = squares[self.mask[rows, columns] & self.mask[rows, columns + 1]]
        if not squares.size:
            return 0.0
        return float(np.median(squares)) / (2 * _MEDIAN_SQUARE)

    @cached_property
    def _counted_box(self) -> Array:
        """Return the smallest box that holds all pixels that count."""
        if self.mask is None:
            return np.array([(0, 0), self.shape])
        mask = self.mask.reshape(-1, *self.shape)
        rows = np.flatnonzero(mask.any(axis=(0, 2)))
        columns = np.flatnonzero(mask.any(axis=(0, 1)))
        return np.array([(rows[0], columns[0]), (rows[-1] + 1, columns[-1] + 1)])

    def box_for(self, rings: Rings, box: Array) -> Array:
        """Return the part of `box` in which the rings can be, given the mask and the bright field."""
        box = box.clip(*self._counted_box)
        if self.field and rings.confined:
            return box.clip(*self.field.box)
        return box

    def drawn(self, rings: Rings, y: Array, x: Array) -> Array:
        """Return the rings as the image holds them at those rows and columns, with the shape (channel, y, x)."""
        real, imag = rings.waves(y, x).reshape(len(rings.amplitudes), 2, len(y), len(x)).swapaxes(0, 1)
        waves = real if self.real else real + 1j * imag
        if self.field and rings.confined:
            return waves * self.field.light[np.ix_(y, x)]
        return waves

    def add(self, rings: Rings, factor: Array | float, images: Array | None = None) -> float:
        """Add the rings times `factor` to `images`, or else to the residual. Return the energy of what was added.

        The factor is one number, or one for each channel.
        """
        if images is None:
            images = self.residual
        (top, left), (bottom, right) = self.box_for(rings, rings.support())
        factor = np.reshape(factor, (-1, 1, 1))
        x = np.arange(left, right)
        height = max(1, _STRIP_PIXELS // max(1, len(images) * len(x)))
        energy = 0.0
        for first in range(top, bottom, height):
            y = np.arange(first, min(first + height, bottom))
            strip = np.s_[..., first : first + len(y), left:right]
            waves = self.drawn(rings, y, x) * factor
            if self.mask is not None:
                waves *= self.mask[strip]
            images[strip] += waves
            energy += float(np.vdot(waves, waves).real)
        return energy
