"""Make an image pyramid for the scans. Each layer has its slow light taken out, and its detail brought to one level."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images.pixels import binned_mean, binned_sum, mean_around, power
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.thresholds import R
from frft_dask.common.dtypes import Array

_SMALLEST = 32  # No layer is binned to a side of fewer pixels.
_REACH = 2  # The slow light is the mean over 5 by 5 pixels, which holds little above 0.15 cycles a pixel.
_CELL = 4  # The level is taken over 3 by 3 cells of this many pixels a side.
_NEAR = 4  # The first few rings of a pattern that a layer shows lie within this many cells.


class Layer(NamedTuple):
    """A layer is the image's detail at one scale, levelled so that it has about the same power everywhere."""

    detail: Array  # It has the shape (channel, y, x), single precision, and a mean power of 1.
    size: int  # Each of its pixels is this many of the image's wide.
    loudness: Array  # This is the power that the detail had around each cell, before it was levelled.

    def without_pixels(self) -> "Layer":
        """Return a copy whose detail has the same shape and type, but takes no memory."""
        return self._replace(detail=np.broadcast_to(self.detail.dtype.type(0), self.detail.shape))

    def place(self, point: Array) -> Array:
        """Return where a point of the layer lies in the image."""
        return (point + 0.5) * self.size - 0.5

    def power_near(self, points: Array) -> Array:
        """Return the power that the detail had around each point, before it was levelled."""
        cells = np.minimum(points // _CELL, np.array(self.loudness.shape) - 1).clip(0).astype(int)
        return self.loudness[tuple(cells.T)]


def _layer(images: Array, mask: Array | None, size: int) -> Layer:
    """Return the layer of `images`, which have been binned by `size` already."""
    detail = mean_around(images, mask, _REACH)
    np.subtract(images, detail, out=detail)
    if mask is not None:
        detail *= mask
    elif min(images.shape[1:]) >= _SMALLEST:
        # At the edges the mean lies off centre, so a slope in the light would show as a line.
        detail[:, :_REACH] = detail[:, -_REACH:] = detail[..., :_REACH] = detail[..., -_REACH:] = 0
    local_power = mean_around(binned_sum(power(detail), _CELL), None, 1)
    gain = 1 / np.sqrt(local_power + R.quietest * local_power.mean(axis=(1, 2), keepdims=True) + 1e-30)
    gain /= max(float(np.sqrt((local_power * gain**2).mean())) / _CELL, 1e-3)
    rows, columns = (np.minimum(np.arange(n) // _CELL, n // _CELL - 1) for n in images.shape[1:])
    detail *= gain.take(columns, 2).take(rows, 1)
    return Layer(detail, size, mean_around(local_power.sum(axis=0), None, _NEAR))


def layers(scene: Scene) -> Iterator[Layer]:
    """Yield the layers of the scene's residual, from the finest on. Each has half the sides of the one before."""
    images = scene.residual.astype(np.float32 if scene.real else np.complex64, copy=False)
    mask = scene.mask
    if scene.field:
        mask = scene.field.off_the_rim if mask is None else mask & scene.field.off_the_rim
        images = images * mask
    size = 1
    is_last = False
    while not is_last:
        # The layer is popped from a list as it is yielded. So while it is scanned, only the caller holds anything of
        # its size.
        pending = [_layer(images, mask, size)]
        is_last = min(images.shape[1:]) < 2 * _SMALLEST
        if not is_last:
            images, mask = binned_mean(images, mask, 2)
            size *= 2
        yield pending.pop()
