"""Cut an image into overlapping tiles, and blend them into an image again, one axis at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import ceil_div
from frft_dask.common.dtypes import Array


@dataclass(frozen=True)
class TileRow:
    """A tile row cuts the `whole` pixels along an image's dimension `dim` into tiles of the `wanted` size.

    The dimension `tile_dim` counts the tiles. The last is moved inward, so that no tile needs padding.
    """

    dim: str
    tile_dim: str
    whole: int
    wanted: int
    overlap: int

    @property
    def size(self) -> int:
        """Return the size of a tile, which is at most that of the image."""
        return min(self.wanted, self.whole)

    @property
    def hop(self) -> int:
        """Return the distance between the starts of two tiles."""
        return self.wanted - self.overlap

    @property
    def count(self) -> int:
        """Return the number of tiles."""
        return 1 + ceil_div(self.whole - self.size, self.hop)

    def start(self, tile: int) -> int:
        """Return the first pixel of a tile."""
        return min(tile * self.hop, self.whole - self.size)

    def starts(self, tiles: slice) -> Array:
        """Return the first pixel of each of these tiles."""
        return np.minimum(np.r_[tiles] * self.hop, self.whole - self.size)

    def span(self, tiles: slice, within: slice) -> slice:
        """Return the pixels of the image that hold the part `within` of each of these tiles."""
        return slice(self.start(tiles.start) + within.start, self.start(tiles.stop - 1) + within.stop)

    def cut(self, values: Array, axis: int, tiles: slice) -> Array:
        """Cut `values`, which hold a `span` along `axis`, into tiles.

        That axis becomes two: the tiles, and the pixels of each.
        """
        offsets = self.starts(tiles) - self.start(tiles.start)
        if len(offsets) == 1:
            return np.expand_dims(values, axis)
        return np.take(values, offsets[:, None] + np.arange(values.shape[axis] - offsets[-1]), axis)

    @property
    def _fade(self) -> int:
        """Return the width over which one tile fades into the next, which is the middle half of the overlap.

        So a tile's outermost pixels, which its steps saw least well, never count.
        """
        return min(self.overlap // 2, self.hop)

    def _seam(self, tile: int) -> int:
        """Return the pixel at which this tile begins to fade in."""
        return tile * self.hop + (self.overlap - self._fade) // 2

    def share(self, tile: int) -> slice:
        """Return the pixels of the merged image to which a tile contributes."""
        stop = self.whole if tile == self.count - 1 else self._seam(tile + 1) + self._fade
        return slice(self._seam(tile) if tile else 0, stop)

    def sharing(self, pixels: slice) -> slice:
        """Return the tiles that contribute to these pixels of the merged image."""

        def last_tile_begun_at(pixel: int) -> int:
            return min(max((pixel - self._seam(0)) // self.hop, 0), self.count - 1)

        return slice(last_tile_begun_at(pixels.start - self._fade), last_tile_begun_at(pixels.stop - 1) + 1)

    def blend(self, target: Array, values: Array, axis: int, tile: int, pixels: slice) -> None:
        """Lay a tile's `values` over `target`, which holds those `pixels` as the earlier tiles left them."""
        target, values = np.moveaxis(target, axis, -1), np.moveaxis(values, axis, -1)
        fade_stop = min(pixels.stop, self._seam(tile) + self._fade) if tile else 0
        fading = np.arange(pixels.start, fade_stop)
        weights = np.sin(np.pi / 2 * (fading - self._seam(tile) + 0.5) / max(1, self._fade)) ** 2
        earlier, later = target[..., : len(fading)], values[..., : len(fading)]
        with np.errstate(invalid="ignore"):
            mixed = (1 - weights) * earlier + weights * later
        if target.dtype.kind not in "fc":
            mixed = np.rint(mixed)
        np.copyto(earlier, mixed, "unsafe", where=earlier != later)  # Where the tiles agree, nothing is rounded.
        target[..., len(fading) :] = values[..., len(fading) :]


def arrange_dims(values: Array, dims: Sequence[str], wanted: Sequence[str]) -> Array:
    """Return `values`, whose dimensions are `dims`, in the order `wanted`, with a size of 1 along any it lacks."""
    ordered = values.transpose([dims.index(dim) for dim in wanted if dim in dims])
    return np.expand_dims(ordered, [axis for axis, dim in enumerate(wanted) if dim not in dims])
