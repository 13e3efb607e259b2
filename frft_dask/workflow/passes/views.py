"""Define views, which are arrays that are computed from another, a region at a time, as they are read."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box, Shape, ceil_div, overlap, relative_to, sizes_of
from frft_dask.common.dtypes import Array, float_dtype
from frft_dask.storage.sources.source import Reader
from frft_dask.workflow.dataflow.block import Fetch
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.dataflow.tiling import TileRow, arrange_dims

# This gives, by dimension, the first index from which an array is no longer as it was.
Changes = dict[str, int]
# Images that are written a part at a time get parts of about this side, as viewers like them.
_SIDE = 1024


def replaced(values: tuple[int, ...], changes: dict[int, int]) -> tuple[int, ...]:
    """Return `values` with new entries at the indices that `changes` has."""
    return tuple(changes.get(index, value) for index, value in enumerate(values))


@dataclass(frozen=True)
class View:
    """A view is an array that is computed from another one, the array below, as it is read.

    `flow` describes the array below, unless a subclass says otherwise. The methods here suit a view that has the same
    shape as that array.
    """

    flow: Flow

    def needed(self, region: Box) -> Box:
        """Return the region of the array below that a region of the view needs."""
        return region

    def regions_read(self, region: Box) -> dict[str, Box]:
        """Return, by name, the regions of other arrays that a region of the view needs."""
        return {}

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        """Compute a region of the view. `read` reads the array below, and `fetch` any other."""
        return read(self.needed(region))

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        """Return the step and the length below, for regions that start `step` apart and have the shape `length`."""
        return step, length

    def read_at_once(self, length: Shape) -> Shape:
        """Return the shape of the largest single read below, for a region of the shape `length`."""
        return self.piece_below(length, length)[1]

    def memory(self, length: Shape) -> int:
        """Return the bytes that the view takes to compute a region of the shape `length` from what it has read."""
        return 0

    def least_box(self, below: Shape) -> Shape:
        """Return the smallest box that the view computes as one, if that of the array below is `below`."""
        return below

    def chunks(self, below: Shape) -> Shape:
        """Return the shape of a box that is efficient to read, if that of the array below is `below`."""
        return self.least_box(below)

    def changes(self, below: Changes) -> Changes:
        """Return where the view has changed, after these changes in the array below."""
        return below

    @property
    def weight(self) -> int:
        """Return the number of samples below that go into one sample of the view."""
        return 1

    @property
    def cost(self) -> float:
        """Return the rough time that the view takes, in FFTs of the samples below."""
        return 0


@dataclass(frozen=True)
class Window(View):
    """This view crops each item to `box`, which has a range for each of an item's axes."""

    box: Box

    def needed(self, region: Box) -> Box:
        needed = list(region)
        for axis, crop in zip(self.flow.core, self.box, strict=True):
            needed[axis] = slice(region[axis].start + crop.start, region[axis].stop + crop.start)
        return tuple(needed)

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        """Count a region that spans the crop along an axis as spanning that whole axis, since it is read once."""
        spanned = zip(self.flow.core, sizes_of(self.box), self.flow.item_shape, strict=True)
        return replaced(step, {axis: whole for axis, size, whole in spanned if step[axis] >= size}), length


@dataclass(frozen=True)
class _OfTiles(View):
    """This is the base of the views between whole images and their tiles. `flow` is always that of the tiles."""

    def _by_dim(self, values: tuple[Any, ...], *, tiled: bool) -> dict[str, Any]:
        """Return `values`, which are by axis of the tiles or of the whole images, by dimension."""
        flow = self.flow if tiled else self.flow.untiled()
        return dict(zip(flow.dims, values, strict=True))

    def _in_order(self, values: dict[str, Any], *, tiled: bool) -> tuple[Any, ...]:
        """Return `values`, which are by dimension, by axis of the tiles or of the whole images."""
        flow = self.flow if tiled else self.flow.untiled()
        return tuple(values[dim] for dim in flow.dims)


class Tiled(_OfTiles):
    """This view cuts the whole images below into tiles."""

    def needed(self, region: Box) -> Box:
        spans = self._by_dim(region, tiled=True)
        pixels = {row.dim: row.span(spans[row.tile_dim], spans[row.dim]) for row in self.flow.tiles}
        return self._in_order(spans | pixels, tiled=False)

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values = read(self.needed(region))
        spans = self._by_dim(region, tiled=True)
        dims = list(self.flow.untiled().dims)
        for row in self.flow.tiles:
            values = row.cut(values, dims.index(row.dim), spans[row.tile_dim])
            dims.insert(dims.index(row.dim), row.tile_dim)
        return arrange_dims(values, dims, self.flow.dims)

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        steps, lengths = self._by_dim(step, tiled=True), self._by_dim(length, tiled=True)
        for row in self.flow.tiles:
            steps[row.dim] = row.whole if steps[row.tile_dim] >= row.count else steps[row.tile_dim] * row.hop
            lengths[row.dim] = min(row.whole, (lengths[row.tile_dim] - 1) * row.hop + lengths[row.dim])
        return self._in_order(steps, tiled=False), self._in_order(lengths, tiled=False)

    def memory(self, length: Shape) -> int:
        return 2 * prod(length) * self.flow.dtype.itemsize

    def least_box(self, below: Shape) -> Shape:
        sizes = self._by_dim(below, tiled=False) | {row.tile_dim: 1 for row in self.flow.tiles}
        return self._in_order(sizes, tiled=True)

    def chunks(self, below: Shape) -> Shape:
        sizes = self._by_dim(below, tiled=False)
        for row in self.flow.tiles:
            sizes |= {row.tile_dim: max(1, sizes[row.dim] // row.hop), row.dim: row.size}
        return self._in_order(sizes, tiled=True)


class Merged(_OfTiles):
    """This view blends the tiles below into whole images."""

    def needed(self, region: Box) -> Box:
        spans = self._by_dim(region, tiled=False)
        for row in self.flow.tiles:
            spans |= {row.tile_dim: row.sharing(spans[row.dim]), row.dim: slice(0, row.size)}
        return self._in_order(spans, tiled=True)

    def _blended(self, read: Reader, spans: dict[str, slice], rows: tuple[TileRow, ...]) -> Array:
        """Blend the tiles along the axes of `rows`. Along an image's other axis, `spans` has a part of one tile."""
        shape = sizes_of(self._in_order(spans, tiled=False))
        if not rows:
            return read(self._in_order(spans, tiled=True)).reshape(shape)
        row, later_rows = rows[0], rows[1:]
        axis = self.flow.untiled().dims.index(row.dim)
        wanted = spans[row.dim]
        blended = np.empty(shape, self.flow.dtype)
        for tile in np.r_[row.sharing(wanted)].tolist():
            (pixels,) = overlap([row.share(tile)], [wanted])
            within = slice(pixels.start - row.start(tile), pixels.stop - row.start(tile))
            values = self._blended(read, spans | {row.tile_dim: slice(tile, tile + 1), row.dim: within}, later_rows)
            target = blended[(slice(None),) * axis + relative_to([pixels], [wanted])]
            row.blend(target, values, axis, tile, pixels)
        return blended

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        return self._blended(read, self._by_dim(region, tiled=False), self.flow.tiles)

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        """Return only an estimate, by which a region takes whole tiles, or a part of one."""
        sizes = self._by_dim(length, tiled=False)
        for row in self.flow.tiles:
            sizes |= {row.tile_dim: ceil_div(sizes[row.dim], row.hop), row.dim: min(row.size, sizes[row.dim])}
        shape = self._in_order(sizes, tiled=True)
        return shape, shape

    def read_at_once(self, length: Shape) -> Shape:
        _, length_below = self.piece_below(length, length)
        sizes = self._by_dim(length_below, tiled=True) | {row.tile_dim: 1 for row in self.flow.tiles}
        return self._in_order(sizes, tiled=True)

    def memory(self, length: Shape) -> int:
        # It holds the image and a strip of it; and where tiles fade, up to three arrays in double precision.
        return prod(length) * (2 * self.flow.dtype.itemsize + 3 * np.result_type(self.flow.dtype, float).itemsize)

    def least_box(self, below: Shape) -> Shape:
        return self._in_order(self._by_dim(below, tiled=True), tiled=False)

    def chunks(self, below: Shape) -> Shape:
        sizes = self._by_dim(below, tiled=True) | {row.dim: _SIDE for row in self.flow.tiles}
        return self._in_order(sizes, tiled=False)


class Halved(View):
    """This view is the next level of a pyramid: the means of two by two pixels, or of fewer at an odd edge."""

    def _doubled(self, sizes: Shape) -> Shape:
        return replaced(sizes, {axis: min(2 * sizes[axis], self.flow.shape[axis]) for axis in self.flow.core})

    def needed(self, region: Box) -> Box:
        starts = self._doubled(tuple(part.start for part in region))
        stops = self._doubled(tuple(part.stop for part in region))
        return tuple(map(slice, starts, stops))

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values = read(self.needed(region)).astype(float_dtype(self.flow.dtype), copy=False)
        for axis in self.flow.core:
            even = np.arange(0, values.shape[axis], 2)
            take = partial(np.take, values, axis=axis, mode="clip")
            values = take(even) / 2 + take(even + 1) / 2
        return (values if self.flow.dtype.kind == "f" else np.rint(values)).astype(self.flow.dtype, copy=False)

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        return self._doubled(step), self._doubled(length)

    def memory(self, length: Shape) -> int:
        return 3 * prod(self._doubled(length)) * float_dtype(self.flow.dtype).itemsize

    def chunks(self, below: Shape) -> Shape:
        return replaced(below, {axis: max(ceil_div(below[axis], 2), _SIDE // 2) for axis in self.flow.core})

    @property
    def weight(self) -> int:
        return 4
