"""A result's arrays as lazy DataArrays: one as it is stored, or those of many members stacked along `file`."""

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

_LONGEST_COMPARED = 1 << 12  # A longer coordinate is the same in two members if its size and its ends are.


def _names(result: MemberResult) -> list[str]:
    steps = [
        options.get("name") for step in result.workflow["steps"] for options in step.values()
    ] + result.table_names()
    nodes = {name: node for name in steps if name and (node := result.root.get(name)) is not None}
    inner = [
        f"{name}/{field}" for name, node in nodes.items() if not hasattr(node, "shape") for field, _ in node.arrays()
    ]
    return [name for name, node in nodes.items() if hasattr(node, "shape")] + sorted(inner)


def node_named(result: MemberResult, name: str) -> Any:
    is_a_path = isinstance(name, str) and not {"", ".", ".."} & set(name.split("/"))
    if not is_a_path or not hasattr(node := result.root.get(name), "shape"):
        raise InputError(f"{result.location} has no array '{name}'. {suggest(name, _names(result))}")
    return node


def _dims(node: Any) -> tuple[str, ...]:
    return tuple(node.metadata.dimension_names or ())


def _coordinate_nodes(result: MemberResult, name: str) -> dict[str, Any]:
    node, group = result.root[name], "".join(name.rpartition("/")[:2])
    named = (*_dims(node), *node.attrs.get("coordinates", "").split())
    found = {each: other for each in named if hasattr(other := result.root.get(group + each), "shape")}
    # The pairs of orders of a sweep have a dimension of their own, and so label nothing.
    return {each: other for each, other in found.items() if each not in _dims(node) or _dims(other) == (each,)}


def _variable(node: Any) -> xr.Variable:
    values = read(node, ())
    return xr.Variable(_dims(node), values.astype(object) if values.dtype.kind == "T" else values, dict(node.attrs))


def _lazily(node: Any, chunks: Any) -> da.Array:
    name, meta = f"frft-result-{uuid.uuid4().hex}", np.empty((0,) * node.ndim, node.dtype)
    plain = PlainArray(node.path, node.shape, node.dtype, (), partial(read, node))
    return da.from_array(plain, chunks, name, fancy=False, meta=meta)


def labelled_as(name: str, dims: Sequence[str], values: Any, attrs: Any, coords: dict[str, Any]) -> xr.DataArray:
    kept = {key: value for key, value in attrs.items() if key != "coordinates"}
    decoded = xr.decode_cf(xr.Dataset(coords=coords), decode_timedelta=False).coords
    return xr.DataArray(values, decoded, tuple(dims), name.rpartition("/")[2], kept)


def one_array(result: MemberResult, name: str) -> xr.DataArray:
    node = node_named(result, name)
    coords = {each: _variable(found) for each, found in _coordinate_nodes(result, name).items()}
    values = read(node, ()) if node.dtype.kind == "T" else _lazily(node, node.chunks)
    return labelled_as(name, _dims(node), values, node.attrs, coords)


class PaddedStack:
    """One array of many members, as large as the largest. None stands for a member without values.

    What a member lacks is NaN, so whole numbers become floats where anything is lacking.
    """

    def __init__(self, name: str, results: Sequence[MemberResult | None]) -> None:
        self.path, self._results = name, results
        self._nodes: list[Any] = [result and node_named(result, name) for result in results]
        if not (known := [node for node in self._nodes if node]):
            raise InputError("No file of this collection has values yet. `files` has their states.")
        dims: list[str] = []
        for own in sorted(dict.fromkeys(node.dims for node in known), key=len, reverse=True):
            dims = merged_order(dims, own)
        self._sizes = np.array([[self._size(node, dim) for dim in dims] for node in self._nodes], int)
        self.dims, self.shape = ("file", *dims), (len(results), *self._sizes.max(axis=0).tolist())
        dtype = np.result_type(*{node.dtype for node in known})
        is_full = len(known) == len(results) and (self._sizes == self.shape[1:]).all()
        self.dtype = dtype if is_full or dtype.kind in "fcb" else np.promote_types(float_dtype(dtype), dtype)
        self.ndim, self.attrs = (
            len(self.shape),
            {k: v for k, v in known[0].attrs.items() if all(n.attrs.get(k) == v for n in known)},
        )

    @staticmethod
    def _size(node: Any, dim: str) -> int:
        return 0 if node is None else dict(zip(node.dims, node.shape, strict=True)).get(dim, 1)

    @property
    def _fill(self) -> float:
        return np.nan if self.dtype.kind in "fc" else 0

    def _arranged(self, number: int, values: Any) -> Any:
        """Give some values of a member the stack's axes, in their sequence."""
        dims = self._nodes[number].dims
        ordered = values.transpose([dims.index(dim) for dim in self.dims if dim in dims])
        return ordered[tuple(slice(None) if dim in dims else None for dim in self.dims[1:])]

    def padded_lazily(self, number: int, values: da.Array) -> da.Array:
        """Return a member's Dask array at the stack's size."""
        values = self._arranged(number, values).astype(self.dtype)
        widths = [(0, size - own) for size, own in zip(self.shape[1:], values.shape, strict=True)]
        return da.pad(values, widths, constant_values=self._fill) if np.any(widths) else values

    def _padded(self, number: int, box: Box) -> Array:
        """Return that box of one member."""
        found = np.full([part.stop - part.start for part in box], self._fill, self.dtype)
        held = [
            slice(part.start, min(part.stop, size))
            for part, size in zip(box, self._sizes[number].tolist(), strict=True)
        ]
        if (node := self._nodes[number]) and all(part.start < part.stop for part in held):
            values = read(node, tuple(held[self.dims.index(dim) - 1] for dim in node.dims))
            found[whole_of(sizes_of(held))] = self._arranged(number, values)
        return found

    def __getitem__(self, box: Box) -> Array:
        rows = [self._padded(number, box[1:]) for number in range(box[0].start, box[0].stop)]
        return np.array(rows, self.dtype).reshape([part.stop - part.start for part in box])

    def coordinates(self, names: Sequence[str]) -> dict[str, Any]:
        """The members' names, sizes where those differ, and rates; and any coordinate that they all have alike."""
        found: dict[str, Any] = {"file": ("file", np.array(names, object))}
        has_values = np.array([result is not None for result in self._results])
        for dim, sizes in zip(self.dims[1:], self._sizes.T, strict=True):
            found |= {f"{dim}_size": ("file", sizes)} if np.ptp(sizes[has_values]) else {}
        known = [result for result in self._results if result]
        given = [result.workflow["input"] for result in known]
        if len(known[0].axes) == 2:
            sampling = {f"{axis}_spacing": [each["spacing"][at] for each in given] for at, axis in enumerate("yx")}
        else:
            sampling = {"sample_rate": [each["sample_rate"] for each in given]}
        for name, values in sampling.items():
            found[name] = ("file", np.full(len(names), np.nan))
            found[name][1][has_values] = values
        every = [_coordinate_nodes(result, self.path) for result in known]
        for name, node in every[0].items():
            fits = all(
                size == self.shape[self.dims.index(dim)] for dim, size in zip(node.dims, node.shape, strict=True)
            )
            if fits and all(name in others and _are_alike(node, others[name]) for others in every[1:]):
                found.setdefault(name, _variable(node))
        return found


def _are_alike(a: PlainArray, b: PlainArray) -> bool:
    if (a.shape, a.dims, a.attrs) != (b.shape, b.dims, b.attrs):
        return False
    places: Any = (0, -1) if a.ndim and a.shape[0] > _LONGEST_COMPARED else (...,)
    return all(np.array_equal(a[at], b[at]) for at in places)


def stacked_array(name: str, names: Sequence[str], results: Sequence[MemberResult | None]) -> xr.DataArray:
    stack = PaddedStack(name, results)
    return labelled_as(name, stack.dims, _lazily(stack, "auto"), stack.attrs, stack.coordinates(names))
