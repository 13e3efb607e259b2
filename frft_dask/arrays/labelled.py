"""Puts results back into xarray DataArrays."""

from collections.abc import Sequence
from typing import Any

from frft_dask.common.dtypes import Array


def relabel(source: Any, data: Any, axes: Sequence[int], dims: Sequence[Any], **coords: Any) -> Any:
    """`data` with the name and attributes of `source`, and its coordinates that do not lie along `axes`."""
    gone = {source.dims[axis] for axis in axes}
    kept = source.drop_vars([name for name, coord in source.coords.items() if gone & set(coord.dims)]).coords
    result = type(source)(data, dims=dims, coords=kept, name=source.name, attrs=source.attrs)
    return result.assign_coords(coords)


def free_name(source: Any, name: str) -> str:
    """`name`, or with a number where `source` already uses it."""
    taken = {*source.dims, *source.coords}
    return next(each for each in (name, *(f"{name}_{j}" for j in range(2, len(taken) + 3))) if each not in taken)


def label_sweep(source: Any, data: Any, axes: Sequence[int], orders: Array) -> Any:
    dim = free_name(source, "order")
    if (orders == orders[:, :1]).all():
        coords = {dim: (dim, orders[:, 0])}
    else:
        coords = {f"{dim}_{source.dims[axis]}": (dim, orders[:, j]) for j, axis in enumerate(axes)}
    return relabel(source, data, axes, (dim, *source.dims), **coords)
