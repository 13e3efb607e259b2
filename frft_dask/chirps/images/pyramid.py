"""The image at every second scale, with its slow light taken out and its detail brought to one level."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images.pixels import binned_mean, binned_sum, mean_around, power
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.thresholds import R
from frft_dask.common.dtypes import Array

_SMALLEST = 32
_REACH = 2  # A mean over 5 by 5 pixels holds little above 0.15 cycles a pixel.
_CELL = 4  # The level is taken over 3 by 3 cells of this size.
_NEAR = 4  # In cells: the first few rings of a pattern that a layer shows.


class Layer(NamedTuple):
    detail: Array  # Shape (channel, y, x), in single precision, with a mean power of 1.
    size: int  # Of its pixels, in those of the image.
    loudness: Array  # The power that its detail had, in cells.

    def without_pixels(self) -> "Layer":
        return self._replace(detail=np.broadcast_to(self.detail.dtype.type(0), self.detail.shape))

    def place(self, point: Array) -> Array:
        """In the image."""
        return (point + 0.5) * self.size - 0.5

    def power_near(self, points: Array) -> Array:
        """Return the power that the detail had around each point, before it was levelled."""
        cells = np.minimum(points // _CELL, np.array(self.loudness.shape) - 1).clip(0).astype(int)
        return self.loudness[tuple(cells.T)]


def _layer(images: Array, mask: Array | None, size: int) -> Layer:
    detail = mean_around(images, mask, _REACH)
    np.subtract(images, detail, out=detail)
    if mask is None:
        # At the edges the mean lies off centre, so a slope in the light would show as a line.
        if min(images.shape[1:]) >= _SMALLEST:
            detail[:, :_REACH] = detail[:, -_REACH:] = detail[..., :_REACH] = detail[..., -_REACH:] = 0
    else:
        detail *= mask
    local = mean_around(binned_sum(power(detail), _CELL), None, 1)
    factor = 1 / np.sqrt(local + R.quietest * local.mean(axis=(1, 2), keepdims=True) + 1e-30)
    factor /= max(float(np.sqrt((local * factor**2).mean())) / _CELL, 1e-3)
    rows, columns = (np.minimum(np.arange(n) // _CELL, n // _CELL - 1) for n in images.shape[1:])
    detail *= factor.take(columns, 2).take(rows, 1)
    return Layer(detail, size, mean_around(local.sum(axis=0), None, _NEAR))


def layers(scene: Scene) -> Iterator[Layer]:
    images, mask, size = (scene.residual.astype(np.float32 if scene.real else np.complex64, copy=False), scene.mask, 1)
    if scene.field:
        mask = scene.field.off_the_rim if mask is None else mask & scene.field.off_the_rim
        images = images * mask
    is_last = False
    while not is_last:
        # While a layer is scanned, only the caller holds anything of its size.
        made, is_last = [_layer(images, mask, size)], min(images.shape[1:]) < 2 * _SMALLEST
        (images, mask), size = binned_mean(images, mask, 1 if is_last else 2), 2 * size
        yield made.pop()
