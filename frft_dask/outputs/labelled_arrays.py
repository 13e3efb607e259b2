"""Open a result's arrays as lazy DataArrays: one as it is stored, or those of many members stacked along `file`."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from frft_dask.common.boxes import Box, sizes_of, whole_of
from frft_dask.common.dtypes import Array, float_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.results.member import MemberResult
from frft_dask.results.row_files import merged_order
from frft_dask.results.table_group import read
from frft_dask.storage.plain_nodes import PlainArray

_LONGEST_COMPARED = 1 << 12  # A longer coordinate counts as the same in two members if its size and its ends are.


def _array_names(result: MemberResult) -> list[str]:
    """Return the names of the arrays that the steps wrote: first those at the root, then those within groups."""
    written = [options.get("name") for step in result.workflow["steps"] for options in step.values()]
    written += result.table_names()
    nodes = {name: result.root.get(name) for name in written if name}
    at_root = []
    in_groups = []
    for name, node in nodes.items():
        if hasattr(node, "shape"):
            at_root.append(name)
        elif node is not None:
            in_groups += [f"{name}/{field}" for field, _ in node.arrays()]
    return at_root + sorted(in_groups)


def _array_node(result: MemberResult, name: str) -> Any:
    """Return the stored array `name`, or raise InputError with the names that come closest."""
    is_a_path = isinstance(name, str) and not {"", ".", ".."} & set(name.split("/"))
    node = result.root.get(name) if is_a_path else None
    if not hasattr(node, "shape"):
        raise InputError(f"{result.location} has no array '{name}'. {suggest(name, _array_names(result))}")
    return node


def _dims(node: Any) -> tuple[str, ...]:
    return tuple(node.metadata.dimension_names or ())


def _coordinate_nodes(result: MemberResult, name: str) -> dict[str, Any]:
    """Return by name the stored arrays that are coordinates of the array `name`."""
    node = result.root[name]
    group, slash, _ = name.rpartition("/")
    coordinates = {}
    for candidate in (*_dims(node), *node.attrs.get("coordinates", "").split()):
        other = result.root.get(group + slash + candidate)
        if not hasattr(other, "shape"):
            continue
        # The pairs of orders of a sweep have a dimension of their own, and so label nothing.
        if candidate not in _dims(node) or _dims(other) == (candidate,):
            coordinates[candidate] = other
    return coordinates


def _variable(node: Any) -> xr.Variable:
    values = read(node, ())
    return xr.Variable(_dims(node), values.astype(object) if values.dtype.kind == "T" else values, dict(node.attrs))


def _dask_array(node: Any, chunks: Any) -> da.Array:
    """Return a Dask array that reads a stored array, or a stack, in those chunks."""
    name = f"frft-result-{uuid.uuid4().hex}"
    meta = np.empty((0,) * node.ndim, node.dtype)
    plain = PlainArray(node.path, node.shape, node.dtype, (), partial(read, node))
    return da.from_array(plain, chunks, name, fancy=False, meta=meta)


def make_data_array(name: str, dims: Sequence[str], values: Any, attrs: Any, coords: dict[str, Any]) -> xr.DataArray:
    """Return the values as a DataArray named by the last part of `name`, with CF coordinates such as dates decoded."""
    kept = {key: value for key, value in attrs.items() if key != "coordinates"}
    decoded = xr.decode_cf(xr.Dataset(coords=coords), decode_timedelta=False).coords
    return xr.DataArray(values, decoded, tuple(dims), name.rpartition("/")[2], kept)


def one_array(result: MemberResult, name: str) -> xr.DataArray:
    """Return one member's array `name` with its coordinates. It is backed by Dask, unless it holds text."""
    node = _array_node(result, name)
    coords = {label: _variable(coordinate) for label, coordinate in _coordinate_nodes(result, name).items()}
    values = read(node, ()) if node.dtype.kind == "T" else _dask_array(node, node.chunks)
    return make_data_array(name, _dims(node), values, node.attrs, coords)


class PaddedStack:
    """A padded stack reads one array of many members as a single array, each padded to the size of the largest.

    None stands for a member without values. The padding is NaN, so whole numbers become floats if any is needed.
    """

    def __init__(self, name: str, results: Sequence[MemberResult | None]) -> None:
        self.path = name
        self._results = results
        self._nodes: list[Any] = [result and _array_node(result, name) for result in results]
        present = [node for node in self._nodes if node]
        if not present:
            raise InputError("No file of this collection has values yet. `files` has their states.")
        dims: list[str] = []
        for member_dims in sorted(dict.fromkeys(node.dims for node in present), key=len, reverse=True):
            dims = merged_order(dims, member_dims)
        self._sizes = np.array([[self._size(node, dim) for dim in dims] for node in self._nodes], int)
        self.dims = ("file", *dims)
        self.shape = (len(results), *self._sizes.max(axis=0).tolist())
        self.ndim = len(self.shape)
        dtype = np.result_type(*{node.dtype for node in present})
        is_full = len(present) == len(results) and (self._sizes == self.shape[1:]).all()
        self.dtype = dtype if is_full or dtype.kind in "fcb" else np.promote_types(float_dtype(dtype), dtype)
        self.attrs = {}
        for key, value in present[0].attrs.items():
            if all(node.attrs.get(key) == value for node in present):
                self.attrs[key] = value

    @staticmethod
    def _size(node: Any, dim: str) -> int:
        """Return a member's size along a dimension: 1 if it lacks the dimension, and 0 if it has no values."""
        return 0 if node is None else dict(zip(node.dims, node.shape, strict=True)).get(dim, 1)

    @property
    def _fill(self) -> float:
        return np.nan if self.dtype.kind in "fc" else 0

    def _arranged(self, number: int, values: Any) -> Any:
        """Return some of a member's values with the stack's axes, in the stack's order."""
        dims = self._nodes[number].dims
        ordered = values.transpose([dims.index(dim) for dim in self.dims if dim in dims])
        return ordered[tuple(slice(None) if dim in dims else None for dim in self.dims[1:])]

    def padded_lazily(self, number: int, values: da.Array) -> da.Array:
        """Return the Dask array of the member `number`, padded to the stack's size."""
        values = self._arranged(number, values).astype(self.dtype)
        widths = [(0, size - member_size) for size, member_size in zip(self.shape[1:], values.shape, strict=True)]
        return da.pad(values, widths, constant_values=self._fill) if np.any(widths) else values

    def _padded(self, number: int, box: Box) -> Array:
        """Read a box of the member `number`, padded where it reaches beyond that member's array."""
        padded = np.full([part.stop - part.start for part in box], self._fill, self.dtype)
        stored_box = [
            slice(part.start, min(part.stop, size))
            for part, size in zip(box, self._sizes[number].tolist(), strict=True)
        ]
        node = self._nodes[number]
        if node and all(part.start < part.stop for part in stored_box):
            values = read(node, tuple(stored_box[self.dims.index(dim) - 1] for dim in node.dims))
            padded[whole_of(sizes_of(stored_box))] = self._arranged(number, values)
        return padded

    def __getitem__(self, box: Box) -> Array:
        rows = [self._padded(number, box[1:]) for number in range(box[0].start, box[0].stop)]
        return np.array(rows, self.dtype).reshape([part.stop - part.start for part in box])

    def coordinates(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the stack's coordinates, for members with those `names`.

        Along `file` they are the names, any sizes that differ, and the sample rates or spacings. A coordinate of the
        array itself is kept if all members have the same one.
        """
        coords: dict[str, Any] = {"file": ("file", np.array(names, object))}
        has_values = np.array([result is not None for result in self._results])
        for dim, sizes in zip(self.dims[1:], self._sizes.T, strict=True):
            if np.ptp(sizes[has_values]):
                coords[f"{dim}_size"] = ("file", sizes)

        done = [result for result in self._results if result]
        inputs = [result.workflow["input"] for result in done]
        sampling = {}
        if len(done[0].axes) == 2:
            for index, axis in enumerate("yx"):
                sampling[f"{axis}_spacing"] = [options["spacing"][index] for options in inputs]
        else:
            sampling["sample_rate"] = [options["sample_rate"] for options in inputs]
        for name, values in sampling.items():
            by_file = np.full(len(names), np.nan)
            by_file[has_values] = values
            coords[name] = ("file", by_file)

        stack_sizes = dict(zip(self.dims, self.shape, strict=True))
        first, *others = [_coordinate_nodes(result, self.path) for result in done]
        for name, node in first.items():
            fits = all(size == stack_sizes[dim] for dim, size in zip(node.dims, node.shape, strict=True))
            if fits and all(name in other and _are_alike(node, other[name]) for other in others):
                coords.setdefault(name, _variable(node))
        return coords


def _are_alike(a: PlainArray, b: PlainArray) -> bool:
    if (a.shape, a.dims, a.attrs) != (b.shape, b.dims, b.attrs):
        return False
    places: Any = (0, -1) if a.ndim and a.shape[0] > _LONGEST_COMPARED else (...,)
    return all(np.array_equal(a[place], b[place]) for place in places)


def stacked_array(name: str, names: Sequence[str], results: Sequence[MemberResult | None]) -> xr.DataArray:
    """Return the array `name` of the members with those `names`, padded and stacked along `file`."""
    stack = PaddedStack(name, results)
    return make_data_array(name, stack.dims, _dask_array(stack, "auto"), stack.attrs, stack.coordinates(names))
