"""Match a second array, such as a background, to the dimensions of the data.

A named dimension goes by its name, and its entries by their labels. An axis without a name goes by its size, if that
leaves only one possibility.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError
from frft_dask.storage.sources.axis_labels import DIMENSION_COORDINATE, Labels, are_alike, places_among
from frft_dask.workflow.dataflow.flow import Flow, NamedArray, is_untransformed
from frft_dask.workflow.dataflow.tiling import TileRow, arrange_dims

# For each index of the data along a dimension, the index of the other array.
Indices = range | Array


@dataclass(frozen=True, eq=False)
class MatchedArray:
    """A matched array tells which entries of a second array go with each item of the data.

    For each of that array's axes, `dims` has the data's dimension, or None where one entry serves for all the data; and
    `indices` has the entry for each index of the data.
    """

    dims: tuple[str | None, ...]
    indices: tuple[Indices, ...]
    dtype: DType

    def _tile_row(self, flow: Flow, axis: int) -> TileRow | None:
        """Return the row of tiles, where the data is in tiles along that axis and this array is not."""
        for row in flow.tiles:
            if row.dim == self.dims[axis] and row.whole == len(self.indices[axis]) and row.tile_dim not in self.dims:
                return row
        return None

    def _needed(self, flow: Flow, box: Box) -> list[Indices]:
        """Return, for each axis, the indices that the items of `box` need."""
        spans = flow.spans(box)
        needed = []
        for axis, (dim, indices) in enumerate(zip(self.dims, self.indices, strict=True)):
            if row := self._tile_row(flow, axis):
                span = row.span(spans[row.tile_dim], spans[row.dim])
            elif dim:
                span = spans[dim]
            else:
                span = slice(0, 1)
            needed.append(indices[span])
        return needed

    def region(self, flow: Flow, box: Box) -> Box:
        """Return the region of the array that the items of `box` need."""
        return tuple(map(_hull, self._needed(flow, box)))

    def values(self, read: Callable[[Box], Array], flow: Flow, box: Box) -> Array:
        """Read the array's values, arranged so that they broadcast to a block of the items of `box`."""
        needed = self._needed(flow, box)
        values = read(tuple(map(_hull, needed)))
        for axis, indices in enumerate(needed):
            if not isinstance(indices, range):
                values = values.take(indices - indices.min(), axis)
        values = values.squeeze(tuple(axis for axis, dim in enumerate(self.dims) if not dim))
        dims = [dim for dim in self.dims if dim]
        for axis in range(len(self.dims)):
            if row := self._tile_row(flow, axis):
                values = row.cut(values, dims.index(row.dim), flow.spans(box)[row.tile_dim])
                dims.insert(dims.index(row.dim), row.tile_dim)
        return arrange_dims(values, dims, [axis.name for axis in flow.batch] + list(flow.item_dims))


def _hull(indices: Indices) -> slice:
    if isinstance(indices, range):
        return slice(indices.start, indices.stop)
    return slice(int(indices.min()), int(indices.max()) + 1)


def _data_sizes(flow: Flow) -> dict[str, int]:
    """Return the size of each dimension of the whole images or signals. One that `select` dropped has the size 1."""
    whole = flow.untiled()
    sizes = list(zip(whole.dims, whole.shape, strict=True))
    input_dims = list(flow.input_axes.sizes)
    for place, dim in enumerate(input_dims):
        if dim in flow.input_axes.dropped:
            # Frames turn the recording's one axis into two.
            is_after_frames = flow.framing is not None and place > input_dims.index(flow.recording)
            sizes.insert(place + 1 if is_after_frames else place, (dim, 1))
    return dict(sizes)


def _fitting_sizes(flow: Flow, dim: str) -> set[int]:
    """Return the sizes that another array may have along `dim`.

    They are the data's size at this step, a tile's, and along a batch dimension the input's before `select`.
    """
    tiled = dict(zip(flow.dims, flow.shape, strict=True))
    sizes = {_data_sizes(flow).get(dim), tiled.get(dim)}
    if dim not in flow.item_dims:
        sizes.add(flow.input_axes.sizes.get(dim))
    return set(filter(None, sizes))


def _shape_text(flow: Flow) -> str:
    sizes = ", ".join(f"{axis.name}: {axis.size}" for axis in flow.untiled().axes)
    return f"({sizes})"


def _candidates(array: NamedArray, axis: int, flow: Flow) -> list[str]:
    """List the data's dimensions that one axis may be."""
    name, size = array.dims[axis], array.shape[axis]
    data_dims = list(_data_sizes(flow))
    if name in data_dims or name in flow.dims:
        return [str(name)]
    if name is None:
        return [dim for dim in data_dims if size in _fitting_sizes(flow, dim)]
    if size == 1:
        return []
    raise InputError(
        f"{array.name} has a dimension '{name}', and the data here has only {_shape_text(flow)}. "
        "Dimensions are matched by name, so give it the input's names."
    )


def _keeps_order(dims: Sequence[str], order: Sequence[str]) -> bool:
    """Tell whether the dimensions that are in both lists have the same order in both."""
    return [dim for dim in dims if dim in order] == [dim for dim in order if dim in dims]


def _match_dims(array: NamedArray, flow: Flow) -> list[str | None]:
    """Return the data's dimension for each axis, or None for an axis of size 1 that is none of them."""
    data_dims = list(_data_sizes(flow))
    candidates = [_candidates(array, axis, flow) for axis in range(len(array.shape))]
    dims: list[str | None] = [
        fitting[0] if name and fitting else None for name, fitting in zip(array.dims, candidates, strict=True)
    ]
    unnamed = [axis for axis, name in enumerate(array.dims) if name is None and array.shape[axis] > 1]
    free_dims = [[dim for dim in candidates[axis] if dim not in dims] for axis in unnamed]
    # A naming gives each unnamed axis another dimension. None may swap y and x, and those are preferred that keep the
    # data's order throughout.
    namings = [naming for naming in itertools.product(*free_dims) if len(set(naming)) == len(naming)]
    namings = [naming for naming in namings if _keeps_order(naming, flow.item_dims)]
    namings = [naming for naming in namings if _keeps_order(naming, data_dims)] or namings
    if len(array.shape) == len(data_dims):
        by_position = tuple(data_dims[axis] for axis in unnamed)
        if by_position in namings:
            namings = [by_position]
    if not namings:
        raise InputError(
            f"{array.name} has the shape {array.shape}, which does not fit the data here, {_shape_text(flow)}. "
            "Give one that does, or move this step before any crop."
        )
    if len(namings) > 1:
        first, second = (", ".join(naming) for naming in namings[:2])
        raise InputError(
            f"{array.name} has the shape {array.shape}, and its axes without a name may be ({first}) or ({second}). "
            f"Give a Zarr store whose dimensions are named like the data's, {_shape_text(flow)}."
        )
    for axis, dim in zip(unnamed, namings[0], strict=True):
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
    return range(int(start), int(start) + _data_sizes(flow)[dim])


def _by_labels(array: NamedArray, axis: int, flow: Flow, dim: str) -> Indices | None:
    """Find the entries that have the data's labels. Return None unless both sides have labels."""
    array_labels = array.labels.get(axis)
    kept = _part_of_the_input(flow, dim)
    is_in_tiles = any(row.dim == dim and row.tile_dim in array.dims for row in flow.tiles)
    if not array_labels or kept is None or is_in_tiles:
        return None
    data_labels = flow.input_axes.labels(dim)
    input_size = flow.input_axes.sizes[dim]
    is_numbered = DIMENSION_COORDINATE in array_labels and array_labels[DIMENSION_COORDINATE].values.dtype.kind in "iu"
    if is_numbered and not data_labels and dim not in flow.item_dims and array.shape[axis] not in (1, input_size):
        # A result labels a dimension that `select` cut with the input's indices, so take those as the data's labels.
        data_labels = {DIMENSION_COORDINATE: Labels(np.arange(input_size), input_size)}
    shared = sorted(data_labels.keys() & array_labels.keys())
    if not shared:
        return None
    wanted, offered = data_labels[shared[0]], array_labels[shared[0]]
    if are_alike(wanted, offered):
        return kept
    if wanted.is_complete:
        wanted = wanted.within(kept)
        if are_alike(wanted, offered):
            return range(len(kept))
    if (places := places_among(wanted, offered)) is None:
        raise InputError(
            f"Along {dim}, the data has the labels {wanted}, and {array.name} has {offered}. "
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
    follows_select = dim not in flow.item_dims and size == flow.input_axes.sizes.get(dim)
    return flow.input_axes.kept[dim] if follows_select else range(size)


def match_array(array: NamedArray, flow: Flow) -> MatchedArray:
    """Match an array to the data, or raise an InputError that says why it cannot be done without a guess."""
    dims, indices = list[str | None](), list[Indices]()
    for axis, dim in enumerate(_match_dims(array, flow)):
        entries = _indices(array, axis, flow, dim) if dim else None
        dims.append(dim if entries is not None and dim in flow.dims else None)
        indices.append(range(1) if entries is None else entries)
    return MatchedArray(tuple(dims), tuple(indices), array.dtype)


def part_of_an_image(image: Array, flow: Flow, box: Box) -> Array:
    """Return the part of `image` that a block of the items of `box` needs.

    The image is in memory. It has an item's shape, or where the items are tiles, that of a whole image.
    """
    whole = MatchedArray(flow.item_dims, tuple(map(range, image.shape)), np.dtype(image.dtype))
    return whole.values(image.__getitem__, flow, box)
