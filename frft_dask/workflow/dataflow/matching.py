"""Matches a second array, such as a background, to the dimensions of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.flow import Flow, NamedArray
from frft_dask.workflow.dataflow.tiling import TileRow, arranged


@dataclass(frozen=True)
class MatchedArray:
    """`array` has the data's names for its dimensions, and None for those of size 1."""

    array: NamedArray

    def _row(self, flow: Flow, dim: str | None, size: int) -> TileRow | None:
        """Where the data is in tiles along `dim`, and this array is not."""
        rows = (row for row in flow.tiles if (row.dim, row.whole) == (dim, size))
        return next((row for row in rows if row.tile_dim not in self.array.dims), None)

    def region(self, flow: Flow, box: Box) -> Box:
        """What the items of `box` need of it."""
        spans, found = flow.spans(box), []
        for dim, size in zip(self.array.dims, self.array.shape, strict=True):
            row = self._row(flow, dim, size)
            found.append(row.span(spans[row.tile_dim], spans[row.dim]) if row else spans[dim] if dim else slice(0, 1))
        return tuple(found)

    def values(self, read: Callable[[Box], Array], flow: Flow, box: Box) -> Array:
        """Such that they broadcast to a block of those items."""
        values = read(self.region(flow, box)).squeeze(tuple(at for at, dim in enumerate(self.array.dims) if not dim))
        dims = [dim for dim in self.array.dims if dim]
        rows = (self._row(flow, dim, size) for dim, size in zip(self.array.dims, self.array.shape, strict=True))
        for row in filter(None, rows):
            values = row.cut(values, dims.index(row.dim), flow.spans(box)[row.tile_dim])
            dims.insert(dims.index(row.dim), row.tile_dim)
        return arranged(values, dims, [axis.name for axis in flow.batch] + list(flow.item_dims))


def _sizes(flow: Flow) -> dict[str, set[int]]:
    """Those that suit each dimension: along one that is cut into tiles, a tile's and the image's."""
    wholes = {row.dim: row.whole for row in flow.tiles}
    return {axis.name: {axis.size, wholes.get(axis.name, axis.size)} for axis in flow.axes}


def _misfit(array: NamedArray, flow: Flow, label: str) -> InputError:
    return InputError(
        f"{label} has the shape {array.shape}, and each item here {flow.untiled().item_shape}. "
        "Give one of that size, or move this step before any crop."
    )


def _in_sequence(shape: tuple[int, ...], left: list[int], dims: list[str], flow: Flow) -> dict[int, str]:
    """The last of the axes that are `left`, or else the first, if they have the sizes of `dims`."""
    for some in (left[len(left) - len(dims) :], left[: len(dims)]) if len(left) >= len(dims) else ():
        if all(shape[at] in _sizes(flow)[dim] for at, dim in zip(some, dims, strict=True)):
            return dict(zip(some, dims, strict=True))
    return {}


def _by_size(array: NamedArray, at: int, flow: Flow, found: dict[int, str], label: str) -> str:
    size, items = array.shape[at], flow.item_dims
    fitting = [dim for dim, sizes in _sizes(flow.untiled()).items() if size in sizes and dim not in found.values()]
    if len(fitting := [dim for dim in fitting if dim == "colour"] or fitting) == 1:
        return fitting[0]
    if fitting or set(items) <= set(found.values()):
        raise InputError(
            f"{label} has {size} channels or pages, and the input has no single axis of that size. "
            "Give a file with one, or a Zarr store whose dimensions are named like the input's."
        )
    raise _misfit(array, flow, label)


def matched(array: NamedArray, flow: Flow, label: str) -> MatchedArray:
    """By name; then as the whole input, or as one item, if it has that shape; and last by each size alone."""
    sizes, shape = _sizes(flow), array.shape
    found = {at: dim for at, dim in enumerate(array.dims) if dim and dim in sizes and shape[at] > 1}
    for at, dim in found.items():
        if shape[at] not in sizes[dim]:
            raise InputError(
                f"Along {dim}, {label} has the size {shape[at]} and the data here {max(sizes[dim])}. "
                "Give one of that size, or move this step before any crop."
            )
    is_more_than_an_item = sum(size > 1 for size in shape) > len(flow.core)
    for dims in (*[flow.untiled().dims] * is_more_than_an_item, flow.item_dims):
        left = [at for at, size in enumerate(shape) if size > 1 and at not in found]
        open_dims = [dim for dim in dims if dim not in found.values() and max(sizes[dim]) > 1]
        found |= _in_sequence(shape, left, open_dims, flow)
    guessed = [at for at, size in enumerate(shape) if size > 1 and at not in found]
    for at in guessed:
        found[at] = _by_size(array, at, flow, found, label)
    if [found[at] for at in guessed if found[at] in flow.item_dims] == list(flow.item_dims)[::-1] and flow.images:
        raise _misfit(array, flow, label)  # It lies on its side.
    return MatchedArray(replace(array, dims=tuple(found.get(at) for at in range(len(shape)))))


def part_of_an_image(image: Array, flow: Flow, box: Box) -> Array:
    """For an image in memory that has an item's shape, or under tiles the whole's."""
    described = NamedArray("", flow.item_dims, image.shape, np.dtype(image.dtype))
    return MatchedArray(described).values(image.__getitem__, flow, box)
