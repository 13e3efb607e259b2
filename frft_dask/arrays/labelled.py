"""Put results back into xarray DataArrays."""

from collections.abc import Sequence
from typing import Any

from frft_dask.common.dtypes import Array


def relabel(source: Any, data: Any, axes: Sequence[int], dims: Sequence[Any], **coords: Any) -> Any:
    """Return `data` as a DataArray with the name and attributes of `source`, and its coordinates not along `axes`."""
    changed_dims = {source.dims[axis] for axis in axes}
    dropped = [name for name, coord in source.coords.items() if changed_dims & set(coord.dims)]
    kept = source.drop_vars(dropped).coords
    result = type(source)(data, dims=dims, coords=kept, name=source.name, attrs=source.attrs)
    return result.assign_coords(coords)


def free_name(source: Any, name: str) -> str:
    """Return `name`, with a number appended if `source` has a dimension or a coordinate of that name."""
    taken = {*source.dims, *source.coords}
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def label_sweep(source: Any, data: Any, axes: Sequence[int], orders: Array) -> Any:
    """Return a sweep of `source` as a DataArray, with a first dimension for the orders.

    `orders` has a column for each of `axes`. Where the columns differ, each becomes a coordinate of its own.
    """
    dim = free_name(source, "order")
    if (orders == orders[:, :1]).all():
        coords = {dim: (dim, orders[:, 0])}
    else:
        coords = {f"{dim}_{source.dims[axis]}": (dim, orders[:, j]) for j, axis in enumerate(axes)}
    return relabel(source, data, axes, (dim, *source.dims), **coords)
