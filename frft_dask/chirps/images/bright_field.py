"""The bright field of an eyepiece or a field stop, in its dark surround."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from frft_dask.chirps.images.pixels import binned_mean
from frft_dask.common.dtypes import Array

_COARSE_SIDE = 128
_FEWEST_CELLS = 16
# The field and the surround each take at least this fraction of the image.
_LEAST_SHARE = 0.03
# Most of a field is bright. Most of its surround is under a quarter of the way from the darkest to that.
_MOSTLY, _DARK = 0.45, 0.25
# The light falls off within this fraction of the field's radius, on either side of its edge.
_RIM = 0.04
_NARROWEST_RIM = 1.5  # In cells.


class BrightField(NamedTuple):
    """With a value for each pixel."""

    light: Array  # 1 in the field, and 0 in the surround.
    off_the_rim: Array
    box: Array


def _enlarged(coarse: Array, cell: int, shape: tuple[int, ...]) -> Array:
    """Linearly, between the middles of the cells."""
    factors = []
    for n, count in zip(shape, coarse.shape, strict=True):
        place = ((np.arange(n) + 0.5) / cell - 0.5).clip(0, count - 1)
        factors.append((1 - np.abs(place[:, None] - np.arange(count))).clip(0).astype(np.float32))
    return factors[0] @ coarse @ factors[1].T


def _at_each_pixel(depth: Array, cell: int, brightness: Array, dark: float, bright: float) -> BrightField:
    """`depth` is the distance inward from the edge, in widths of the rim. Within the rim, each pixel has its say."""
    inside = np.argwhere(depth > -1)
    box = np.array([inside.min(axis=0) - 1, inside.max(axis=0) + 2]).clip(0) * cell
    depth = _enlarged(depth, cell, brightness.shape)
    lit = ((brightness - dark) / (bright - dark)).astype(np.float32, copy=False)
    light = np.minimum(np.maximum(lit, depth - 1), depth + 0.5)
    return BrightField(light.clip(0, 1, out=light), np.abs(depth) > 1, box)


def _threshold(values: Array) -> float:
    """Halfway between the means of what lies below and above it (Ridler and Calvard 1978)."""
    level = float(values.mean())
    for _ in range(8):
        if not 0 < np.count_nonzero(bright := values > level) < len(values):
            break
        level = float(values[bright].mean() + values[~bright].mean()) / 2
    return level


def bright_field(images: Array, mask: Array | None) -> BrightField | None:
    """For channels of shape (channel, y, x). A field is convex, so dark rings and objects in it are no surround."""
    cell = max(1, max(images.shape[1:]) // _COARSE_SIDE)
    if min(images.shape[1:]) < _FEWEST_CELLS * cell:
        return None
    images = np.abs(images) if images.dtype.kind == "c" else images
    brightness = images[0] if len(images) == 1 else images.mean(axis=0)
    coarse, known = binned_mean(brightness, mask, cell)
    known = np.ones(coarse.shape, bool) if known is None else known
    if not known.any():
        return None
    bright = scipy.ndimage.binary_opening(known & (coarse > _threshold(coarse[known])))
    if bright.mean() < _LEAST_SHARE:
        return None
    outline = np.argwhere(bright & ~scipy.ndimage.binary_erosion(bright))
    hull = scipy.spatial.ConvexHull(outline)
    if hull.volume > (1 - 2 * _LEAST_SHARE) * bright.size:
        return None
    y, x = (np.arange(n, dtype=np.float32) for n in coarse.shape)
    # The outline runs through the middles of the last bright cells, half a cell inside the edge.
    depth = np.full(coarse.shape, np.inf, np.float32)
    for along_y, along_x, offset in hull.equations.astype(np.float32):
        np.minimum(depth, 0.5 - offset - along_y * y[:, None] - along_x * x, out=depth)
    inside, outside = known & (depth > 0), known & (depth <= 0)
    if outside.mean() < _LEAST_SHARE or bright[inside].mean() < _MOSTLY:
        return None
    darkest, most_outside = np.percentile(coarse[outside], [5, 75])
    dark = float(darkest + _DARK * (np.median(coarse[bright]) - darkest))
    if most_outside >= dark:
        return None
    rim = max(_RIM * float(depth.max()), _NARROWEST_RIM)
    return _at_each_pixel(depth / rim, cell, brightness, dark, 2 * dark - float(darkest))
