"""Find the bright field of an eyepiece or a field stop, in its dark surround."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from frft_dask.chirps.images.pixels import binned_mean
from frft_dask.common.dtypes import Array

_COARSE_SIDE = 128  # A large image is binned into cells, of which at least this many lie along its longer side.
_FEWEST_CELLS = 16  # With fewer cells along the shorter side, no field is looked for.
_LEAST_SHARE = 0.03  # The field and the surround each take at least this fraction of the image.
_LEAST_BRIGHT = 0.45  # At least this fraction of a field's cells is bright.
_DARK = 0.25  # Most of the surround is under this fraction of the way from its darkest level to the bright cells'.
_RIM = 0.04  # The light falls off within this fraction of the field's radius, on either side of its edge...
_NARROWEST_RIM = 1.5  # ...or within this many cells, if that is more.


class BrightField(NamedTuple):
    """A bright field is the lit part of an image. Its rim is the band along its edge, where the light falls off."""

    light: Array  # For each pixel, this is 1 in the field and 0 in the surround.
    off_the_rim: Array  # This is True at the pixels that lie inside or outside the rim.
    box: Array  # The field and its rim lie within this box.


def _enlarged(coarse: Array, cell: int, shape: tuple[int, ...]) -> Array:
    """Return an image of cells at the full `shape`, interpolated linearly between the middles of the cells."""
    factors = []
    for n, count in zip(shape, coarse.shape, strict=True):
        place = ((np.arange(n) + 0.5) / cell - 0.5).clip(0, count - 1)
        factors.append((1 - np.abs(place[:, None] - np.arange(count))).clip(0).astype(np.float32))
    return factors[0] @ coarse @ factors[1].T


def _at_each_pixel(depth: Array, cell: int, brightness: Array, dark: float, bright: float) -> BrightField:
    """Return the field at full resolution. `depth` is each cell's distance inward from the edge, in widths of the rim.

    Within the rim, a pixel's light follows its own brightness, from 0 at the level `dark` to 1 at the level `bright`.
    """
    inside = np.argwhere(depth > -1)
    box = np.array([inside.min(axis=0) - 1, inside.max(axis=0) + 2]).clip(0) * cell
    depth = _enlarged(depth, cell, brightness.shape)
    lit = ((brightness - dark) / (bright - dark)).astype(np.float32, copy=False)
    light = np.minimum(np.maximum(lit, depth - 1), depth + 0.5)
    return BrightField(light.clip(0, 1, out=light), np.abs(depth) > 1, box)


def _threshold(values: Array) -> float:
    """Return the level that is halfway between the means of what lies below and above it (Ridler and Calvard 1978)."""
    level = float(values.mean())
    for _ in range(8):
        bright = values > level
        if not 0 < np.count_nonzero(bright) < len(values):
            break
        level = float(values[bright].mean() + values[~bright].mean()) / 2
    return level


def bright_field(images: Array, mask: Array | None) -> BrightField | None:
    """Return the bright field of channels with the shape (channel, y, x), or None if they have no dark surround.

    A field is convex, so dark rings and objects in it are not part of the surround.
    """
    cell = max(1, max(images.shape[1:]) // _COARSE_SIDE)
    if min(images.shape[1:]) < _FEWEST_CELLS * cell:
        return None
    if images.dtype.kind == "c":
        images = np.abs(images)
    brightness = images[0] if len(images) == 1 else images.mean(axis=0)
    coarse, known = binned_mean(brightness, mask, cell)
    if known is None:
        known = np.ones(coarse.shape, bool)
    if not known.any():
        return None

    # The field would be the convex hull of the bright cells. In two dimensions, a hull's `volume` is its area.
    bright = scipy.ndimage.binary_opening(known & (coarse > _threshold(coarse[known])))
    if bright.mean() < _LEAST_SHARE:
        return None
    outline = np.argwhere(bright & ~scipy.ndimage.binary_erosion(bright))
    hull = scipy.spatial.ConvexHull(outline)
    if hull.volume > (1 - 2 * _LEAST_SHARE) * bright.size:
        return None

    # The outline runs through the middles of the last bright cells, half a cell inside the edge.
    y, x = (np.arange(n, dtype=np.float32) for n in coarse.shape)
    depth = np.full(coarse.shape, np.inf, np.float32)
    for along_y, along_x, offset in hull.equations.astype(np.float32):
        np.minimum(depth, 0.5 - offset - along_y * y[:, None] - along_x * x, out=depth)
    inside = known & (depth > 0)
    outside = known & (depth <= 0)
    if outside.mean() < _LEAST_SHARE or bright[inside].mean() < _LEAST_BRIGHT:
        return None

    darkest, upper_quartile = np.percentile(coarse[outside], [5, 75])
    dark = float(darkest + _DARK * (np.median(coarse[bright]) - darkest))
    if upper_quartile >= dark:
        return None
    rim = max(_RIM * float(depth.max()), _NARROWEST_RIM)
    return _at_each_pixel(depth / rim, cell, brightness, dark, 2 * dark - float(darkest))
