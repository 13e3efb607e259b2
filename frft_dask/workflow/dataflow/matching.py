"""Matches a second array, such as a background, to the dimensions of the data.

A named dimension goes by its name, and its entries by their labels. An axis without a name goes by its size, if that
leaves only one reading.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError
from frft_dask.storage.sources.axis_labels import OWN, Labels, are_alike, places_among
from frft_dask.workflow.dataflow.flow import Flow, NamedArray, is_untransformed
from frft_dask.workflow.dataflow.tiling import TileRow, arranged

# For each index of the data along a dimension, the index of the other array.
Indices = range | Array


@dataclass(frozen=True, eq=False)
class MatchedArray:
    """For each of its axes, `dims` has the data's dimension, or None where one entry serves for all the data."""

    dims: tuple[str | None, ...]
    indices: tuple[Indices, ...]
    dtype: DType

    def _row(self, flow: Flow, axis: int) -> TileRow | None:
        """Return the row of tiles, where the data is in tiles along that axis and this array is not."""
        rows = (row for row in flow.tiles if (row.dim, row.whole) == (self.dims[axis], len(self.indices[axis])))
        return next((row for row in rows if row.tile_dim not in self.dims), None)

    def _needed(self, flow: Flow, box: Box) -> list[Indices]:
        spans, needed = flow.spans(box), []
        for axis, (dim, indices) in enumerate(zip(self.dims, self.indices, strict=True)):
            row = self._row(flow, axis)
            span = row.span(spans[row.tile_dim], spans[row.dim]) if row else spans[dim] if dim else slice(0, 1)
            needed.append(indices[span])
        return needed

    def region(self, flow: Flow, box: Box) -> Box:
        """Return what the items of `box` need of it."""
        return tuple(map(_hull, self._needed(flow, box)))

    def values(self, read: Callable[[Box], Array], flow: Flow, box: Box) -> Array:
        """Read its values, arranged so that they broadcast to a block of those items."""
        needed = self._needed(flow, box)
        values = read(tuple(map(_hull, needed)))
        for axis, indices in enumerate(needed):
            if not isinstance(indices, range):
                values = values.take(indices - indices.min(), axis)
        values = values.squeeze(tuple(axis for axis, dim in enumerate(self.dims) if not dim))
        dims = [dim for dim in self.dims if dim]
        for row in filter(None, (self._row(flow, axis) for axis in range(len(self.dims)))):
            values = row.cut(values, dims.index(row.dim), flow.spans(box)[row.tile_dim])
            dims.insert(dims.index(row.dim), row.tile_dim)
        return arranged(values, dims, [axis.name for axis in flow.batch] + list(flow.item_dims))


def _hull(indices: Indices) -> slice:
    if isinstance(indices, range):
        return slice(indices.start, indices.stop)
    return slice(int(indices.min()), int(indices.max()) + 1)


def _sizes_here(flow: Flow) -> dict[str, int]:
    """Return the size of each dimension of the whole images or signals. One that `select` dropped has the size 1."""
    whole, stored = flow.untiled(), flow.input_axes
    sizes = list(zip(whole.dims, whole.shape, strict=True))
    for place, dim in enumerate(stored.sizes):
        if dim in stored.dropped:
            is_after_frames = flow.framing is not None and place > list(stored.sizes).index(flow.recording)
            sizes.insert(place + is_after_frames, (dim, 1))
    return dict(sizes)


def _fitting_sizes(flow: Flow, dim: str) -> set[int]:
    """Return the data's size here, a tile's, and along a batch dimension the input's before `select`."""
    tiled = dict(zip(flow.dims, flow.shape, strict=True))
    sizes = {_sizes_here(flow).get(dim), tiled.get(dim)}
    if dim not in flow.item_dims:
        sizes.add(flow.input_axes.sizes.get(dim))
    return set(filter(None, sizes))


def _described(flow: Flow) -> str:
    return (
        f"({', '.join(f'{dim}: {size}' for dim, size in zip(flow.untiled().dims, flow.untiled().shape, strict=True))})"
    )


def _candidates(array: NamedArray, axis: int, flow: Flow) -> list[str]:
    """List the data's dimensions that one axis may be."""
    name, size, here = array.dims[axis], array.shape[axis], _sizes_here(flow)
    if name in here or name in flow.dims:
        return [str(name)]
    if name is None:
        return [dim for dim in here if size in _fitting_sizes(flow, dim)]
    if size == 1:
        return []
    raise InputError(
        f"{array.name} has a dimension '{name}', and the data here has only {_described(flow)}. "
        "Dimensions are matched by name, so give it the input's names."
    )


def _comes_in(reading: Sequence[str], sequence: Sequence[str]) -> bool:
    """Tell whether those of `reading` that are in `sequence` stand in that sequence."""
    return [dim for dim in reading if dim in sequence] == [dim for dim in sequence if dim in reading]


def _dims_of(array: NamedArray, flow: Flow) -> list[str | None]:
    """Return the data's dimension for each axis, or None for an axis of size 1 that is none of them."""
    here, candidates = list(_sizes_here(flow)), [_candidates(array, axis, flow) for axis in range(len(array.shape))]
    dims: list[str | None] = [
        fitting[0] if name and fitting else None for name, fitting in zip(array.dims, candidates, strict=True)
    ]
    unnamed = [axis for axis, name in enumerate(array.dims) if name is None and array.shape[axis] > 1]
    options = [[dim for dim in candidates[axis] if dim not in dims] for axis in unnamed]
    readings = [reading for reading in itertools.product(*options) if len(set(reading)) == len(reading)]
    readings = [reading for reading in readings if _comes_in(reading, flow.item_dims)]  # No image lies on its side.
    readings = [reading for reading in readings if _comes_in(reading, here)] or readings
    if len(array.shape) == len(here) and (in_place := tuple(here[axis] for axis in unnamed)) in readings:
        readings = [in_place]
    if not readings:
        raise InputError(
            f"{array.name} has the shape {array.shape}, which does not fit the data here, {_described(flow)}. "
            "Give one that does, or move this step before any crop."
        )
    if len(readings) > 1:
        first, second = (", ".join(reading) for reading in readings[:2])
        raise InputError(
            f"{array.name} has the shape {array.shape}, and its axes without a name may be ({first}) or ({second}). "
            f"Give a Zarr store whose dimensions are named like the data's, {_described(flow)}."
        )
    for axis, dim in zip(unnamed, readings[0], strict=True):
        dims[axis] = dim
    if repeated := [dim for dim in dims if dim and dims.count(dim) > 1]:
        raise InputError(f"{array.name} has two dimensions named '{repeated[0]}'. Give each a name of its own.")
    return dims


def _part_of_the_input(flow: Flow, dim: str) -> range | None:
    """Return the input's indices that the data has along `dim`, or None if its samples are no longer the input's."""
    if dim not in flow.item_dims or dim not in flow.input_axes.kept:
        return flow.input_axes.kept.get(dim)
    start = -flow.origin[flow.item_dims.index(dim)]
    if flow.resampled or not is_untransformed(flow.turned) or not math.isfinite(start):
        return None
    return range(int(start), int(start) + _sizes_here(flow)[dim])


def _by_labels(array: NamedArray, axis: int, flow: Flow, dim: str) -> Indices | None:
    """Find the entries that have the data's labels. Return None unless both sides have labels."""
    offered, kept = array.labels.get(axis), _part_of_the_input(flow, dim)
    if not offered or kept is None or any(row.dim == dim and row.tile_dim in array.dims for row in flow.tiles):
        return None
    labels, whole = flow.input_axes.labels(dim), flow.input_axes.sizes[dim]
    is_numbered = OWN in offered and offered[OWN].values.dtype.kind in "iu"
    if is_numbered and not labels and dim not in flow.item_dims and array.shape[axis] not in (1, whole):
        labels = {OWN: Labels(np.arange(whole), whole)}  # As a result labels a dimension that `select` cut.
    if not (shared := sorted(labels.keys() & offered.keys())):
        return None
    wanted, theirs = labels[shared[0]], offered[shared[0]]
    if are_alike(wanted, theirs):
        return kept
    if wanted.is_complete and are_alike(wanted := wanted.within(kept), theirs):
        return range(len(kept))
    if (places := places_among(wanted, theirs)) is None:
        raise InputError(
            f"Along {dim}, the data has the labels {wanted}, and {array.name} has {theirs}. "
            f"Give one that has each of the data's labels once, or that has no labels along {dim}."
        )
    return places


def _indices(array: NamedArray, axis: int, flow: Flow, dim: str) -> Indices | None:
    """Find the entries for the data along `dim`. Return None if a single one serves for all."""
    if (labelled := _by_labels(array, axis, flow, dim)) is not None:
        return labelled
    if (size := array.shape[axis]) == 1:
        return None
    if size not in (fitting := _fitting_sizes(flow, dim)):
        raise InputError(
            f"Along {dim}, {array.name} has the size {size} and the data here {max(fitting)}. "
            "Give one of that size, or move this step before any crop."
        )
    is_cut_alike = dim not in flow.item_dims and size == flow.input_axes.sizes.get(dim)
    return flow.input_axes.kept[dim] if is_cut_alike else range(size)


def matched(array: NamedArray, flow: Flow) -> MatchedArray:
    """Match an array to the data, or raise an InputError that says why it cannot be done without a guess."""
    dims, indices = list[str | None](), list[Indices]()
    for axis, dim in enumerate(_dims_of(array, flow)):
        entries = _indices(array, axis, flow, dim) if dim else None
        dims.append(dim if entries is not None and dim in flow.dims else None)
        indices.append(range(1) if entries is None else entries)
    return MatchedArray(tuple(dims), tuple(indices), array.dtype)


def part_of_an_image(image: Array, flow: Flow, box: Box) -> Array:
    """Return what a block needs of an image in memory that has an item's shape, or under tiles the whole's."""
    whole = MatchedArray(flow.item_dims, tuple(map(range, image.shape)), np.dtype(image.dtype))
    return whole.values(image.__getitem__, flow, box)
