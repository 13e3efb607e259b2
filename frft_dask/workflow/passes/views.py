"""Views: arrays that are computed from another, a region at a time, as they are read."""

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
from frft_dask.workflow.dataflow.tiling import TileRow, arranged

# By dimension, the first index from which an array is no longer as it was.
Changes = dict[str, int]
# Images that are written a part at a time get parts of about this side, as viewers like them.
_SIDE = 1024


def replaced(values: tuple[int, ...], changes: dict[int, int]) -> tuple[int, ...]:
    return tuple(changes.get(at, value) for at, value in enumerate(values))


@dataclass(frozen=True)
class View:
    """`flow` describes the array below it, unless a kind says otherwise. The defaults suit one of that shape."""

    flow: Flow

    def needed(self, region: Box) -> Box:
        """What a region takes of the array below."""
        return region

    def regions_read(self, region: Box) -> dict[str, Box]:
        """And of other arrays, by their names."""
        return {}

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        return read(self.needed(region))

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        """For regions that start `step` apart and have that `length`: the same of what they need."""
        return step, length

    def read_at_once(self, length: Shape) -> Shape:
        return self.reach(length, length)[1]

    def memory(self, length: Shape) -> int:
        """For a region of that shape, with what it has read."""
        return 0

    def least(self, below: Shape) -> Shape:
        """The box that it computes as one, if the array below computes that one."""
        return below

    def chunks(self, below: Shape) -> Shape:
        """The box that is good to read, if that one is below."""
        return self.least(below)

    def changes(self, below: Changes) -> Changes:
        return below

    @property
    def weight(self) -> int:
        """The samples below that go into one of its own."""
        return 1

    @property
    def cost(self) -> float:
        """Roughly, in FFTs of those."""
        return 0


@dataclass(frozen=True)
class Window(View):
    """A crop: `box` has a range for each axis of an item."""

    box: Box

    def needed(self, region: Box) -> Box:
        starts = {at: part.start for at, part in zip(self.flow.core, self.box, strict=True)}
        return tuple(slice(p.start + starts.get(at, 0), p.stop + starts.get(at, 0)) for at, p in enumerate(region))

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        """What it spans is read once, as if it were the whole axis."""
        spanned = zip(self.flow.core, sizes_of(self.box), self.flow.item_shape, strict=True)
        return replaced(step, {at: whole for at, size, whole in spanned if step[at] >= size}), length


@dataclass(frozen=True)
class _OfTiles(View):
    """`flow` is that of the tiles."""

    def _by_dim(self, values: tuple[Any, ...], tiled: bool) -> dict[str, Any]:
        flow = self.flow if tiled else self.flow.untiled()
        return dict(zip(flow.dims, values, strict=True))

    def _in_order(self, values: dict[str, Any], tiled: bool) -> tuple[Any, ...]:
        return tuple(values[dim] for dim in (self.flow if tiled else self.flow.untiled()).dims)


class Tiled(_OfTiles):
    def needed(self, region: Box) -> Box:
        spans = self._by_dim(region, True)
        return self._in_order(spans | {r.dim: r.span(spans[r.tile_dim], spans[r.dim]) for r in self.flow.tiles}, False)

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values, dims = read(self.needed(region)), list(self.flow.untiled().dims)
        for row in self.flow.tiles:
            values = row.cut(values, dims.index(row.dim), self._by_dim(region, True)[row.tile_dim])
            dims.insert(dims.index(row.dim), row.tile_dim)
        return arranged(values, dims, self.flow.dims)

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        steps, lengths = self._by_dim(step, True), self._by_dim(length, True)
        for row in self.flow.tiles:
            steps[row.dim] = row.whole if steps[row.tile_dim] >= row.count else steps[row.tile_dim] * row.hop
            lengths[row.dim] = min(row.whole, (lengths[row.tile_dim] - 1) * row.hop + lengths[row.dim])
        return self._in_order(steps, False), self._in_order(lengths, False)

    def memory(self, length: Shape) -> int:
        return 2 * prod(length) * self.flow.dtype.itemsize

    def least(self, below: Shape) -> Shape:
        return self._in_order(self._by_dim(below, False) | {row.tile_dim: 1 for row in self.flow.tiles}, True)

    def chunks(self, below: Shape) -> Shape:
        sizes = self._by_dim(below, False)
        for row in self.flow.tiles:
            sizes |= {row.tile_dim: max(1, sizes[row.dim] // row.hop), row.dim: row.size}
        return self._in_order(sizes, True)


class Merged(_OfTiles):
    def needed(self, region: Box) -> Box:
        spans = self._by_dim(region, False)
        for row in self.flow.tiles:
            spans |= {row.tile_dim: row.sharing(spans[row.dim]), row.dim: slice(0, row.size)}
        return self._in_order(spans, True)

    def _blended(self, read: Reader, spans: dict[str, slice], rows: tuple[TileRow, ...]) -> Array:
        """Along the axes of `rows`. Along any other, `spans` has one tile and a part of that."""
        if not rows:
            return read(self._in_order(spans, True)).reshape(sizes_of(self._in_order(spans, False)))
        (row, *others), found = rows, np.empty(sizes_of(self._in_order(spans, False)), self.flow.dtype)
        axis, wanted = self.flow.untiled().dims.index(row.dim), spans[row.dim]
        for tile in np.r_[row.sharing(wanted)].tolist():
            (pixels,) = overlap([row.share(tile)], [wanted])
            within = slice(pixels.start - row.start(tile), pixels.stop - row.start(tile))
            values = self._blended(read, spans | {row.tile_dim: slice(tile, tile + 1), row.dim: within}, tuple(others))
            row.blend(found[(slice(None),) * axis + relative_to([pixels], [wanted])], values, axis, tile, pixels)
        return found

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        return self._blended(read, self._by_dim(region, False), self.flow.tiles)

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        """Roughly: a region takes whole tiles, or a part of one."""
        sizes = self._by_dim(length, False)
        for row in self.flow.tiles:
            sizes |= {row.tile_dim: ceil_div(sizes[row.dim], row.hop), row.dim: min(row.size, sizes[row.dim])}
        return self._in_order(sizes, True), self._in_order(sizes, True)

    def read_at_once(self, length: Shape) -> Shape:
        sizes = self._by_dim(self.reach(length, length)[1], True)
        return self._in_order(sizes | {row.tile_dim: 1 for row in self.flow.tiles}, True)

    def memory(self, length: Shape) -> int:
        # The image and a strip of it; and where they fade, up to three arrays in double precision.
        return prod(length) * (2 * self.flow.dtype.itemsize + 3 * np.result_type(self.flow.dtype, float).itemsize)

    def least(self, below: Shape) -> Shape:
        return self._in_order(self._by_dim(below, True), False)

    def chunks(self, below: Shape) -> Shape:
        return self._in_order(self._by_dim(below, True) | {row.dim: _SIDE for row in self.flow.tiles}, False)


class Halved(View):
    """The next level of a pyramid: the means of two by two pixels, or of fewer at an odd edge."""

    def _doubled(self, sizes: Shape) -> Shape:
        return replaced(sizes, {at: min(2 * sizes[at], self.flow.shape[at]) for at in self.flow.core})

    def needed(self, region: Box) -> Box:
        starts, stops = (self._doubled(tuple(getattr(part, end) for part in region)) for end in ("start", "stop"))
        return tuple(map(slice, starts, stops))

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values = read(self.needed(region)).astype(float_dtype(self.flow.dtype), copy=False)
        for axis in self.flow.core:
            first = np.arange(0, values.shape[axis], 2)
            taken = partial(np.take, values, axis=axis, mode="clip")
            values = taken(first) / 2 + taken(first + 1) / 2
        return (values if self.flow.dtype.kind == "f" else np.rint(values)).astype(self.flow.dtype, copy=False)

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        return self._doubled(step), self._doubled(length)

    def memory(self, length: Shape) -> int:
        return 3 * prod(self._doubled(length)) * float_dtype(self.flow.dtype).itemsize

    def chunks(self, below: Shape) -> Shape:
        return replaced(below, {at: max(ceil_div(below[at], 2), _SIDE // 2) for at in self.flow.core})

    @property
    def weight(self) -> int:
        return 4
