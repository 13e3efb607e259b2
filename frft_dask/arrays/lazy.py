"""Run the transforms and the searches on Dask arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from frft_dask.chirps import analysis
from frft_dask.chirps.options import Search
from frft_dask.chirps.results import record_dtype
from frft_dask.common.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.transforms import apply, many_orders, per_item_orders
from frft_dask.transforms.bases import library
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.catalogue import Method


def whole_along(x: da.Array, axes: Sequence[int]) -> da.Array:
    """Return `x` in blocks that hold the whole of `axes`. They shrink along the others if they would be too large."""
    if all(x.numblocks[axis] == 1 for axis in axes):
        return x
    merged = x.rechunk(dict.fromkeys(axes, -1))
    if np.prod(merged.chunksize) * x.dtype.itemsize > _block_bytes():
        return x.rechunk({axis: -1 if axis in axes else "auto" for axis in range(x.ndim)})
    return merged


def chunked_like(x: da.Array, values: Any) -> da.Array:
    """Return `values` in the blocks that go with those of `x`. They have as many axes as `x`, and broadcast to it."""
    chunks = tuple((1,) if size == 1 else along for size, along in zip(values.shape, x.chunks, strict=True))
    return values.rechunk(chunks) if isinstance(values, da.Array) else da.from_array(values, chunks)


def _block_bytes() -> int:
    return parse_bytes(dask.config.get("array.chunk-size"))


def _basis_keys(x: Any, axes: Sequence[int], method: Method) -> list[library.BasisKey]:
    keys = [method.basis_key(x.shape[axis]) for axis in axes]
    return [key for key in keys if key]


def _build(*key: Any) -> Basis:
    return library.get(library.BasisKey(*key))


def _shared_bases(x: da.Array, axes: Sequence[int], method: Method) -> list[Any]:
    """Return one task for each eigenbasis, so that a cluster builds it once."""
    return [dask.delayed(_build, pure=True)(*key) for key in _basis_keys(x, axes, method)]


def _block(x: Array, *bases: Basis, call: Any, orders: Any, axes: Sequence[int], method: Method) -> Array:
    """Return what `call` makes of one block, with the eigenbases that other tasks built."""
    bases_by_key = dict(zip(_basis_keys(x, axes, method), bases, strict=True))
    with library.supplied_by(bases_by_key.__getitem__):
        return call(x, orders, axes, method)


def _map(x: da.Array, call: Any, orders: Any, axes: Sequence[int], method: Method, **layout: Any) -> da.Array:
    meta = np.empty((0,) * len(layout.get("chunks", x.chunks)), complex_dtype(x.dtype))
    options = {"call": call, "orders": orders, "axes": axes, "method": method}
    return da.map_blocks(_block, x, *_shared_bases(x, axes, method), meta=meta, **options, **layout)


def transform(x: da.Array, orders: Sequence[float | Array], axes: Sequence[int], method: Method) -> da.Array:
    """Return the lazy transform of `x` at ``orders[i]`` along ``axes[i]``."""
    return _map(whole_along(x, axes), apply.transform, orders, axes, method)


def _own_block(x: Array, *others: Any, axes: Sequence[int], method: Method) -> Array:
    """Transform a block's items at their own orders. `others` are those along each axis, and then the eigenbases."""
    orders, bases = others[: len(axes)], others[len(axes) :]
    return _block(x, *bases, call=per_item_orders.transform, orders=orders, axes=axes, method=method)


def transform_at_own_orders(x: da.Array, orders: Sequence[Any], axes: Sequence[int], method: Method) -> da.Array:
    """Transform each item at its own order. The orders may be lazy too."""
    x = whole_along(x, axes)
    meta = np.empty((0,) * x.ndim, complex_dtype(x.dtype))
    others = [*(chunked_like(x, along_axis) for along_axis in orders), *_shared_bases(x, axes, method)]
    return da.map_blocks(_own_block, x, *others, meta=meta, axes=axes, method=method)


def sweep(x: da.Array, orders: Array, axes: Sequence[int], method: Method) -> da.Array:
    """Return the lazy sweep of `x`. A block holds as many orders as Dask's preferred block size allows."""
    x = whole_along(x, axes)
    bytes_per_order = np.prod(x.chunksize) * complex_dtype(x.dtype).itemsize
    step = int(max(1, _block_bytes() // bytes_per_order)) if bytes_per_order > 0 else 1
    parts = [orders[start : start + step] for start in range(0, max(1, len(orders)), step)]
    return da.concatenate(
        [_map(x, many_orders.sweep, part, axes, method, new_axis=0, chunks=((len(part),), *x.chunks)) for part in parts]
    )


def _total(*parts: Array) -> Array:
    return sum(parts[1:], parts[0])


def summed_over_items(call: Callable[[Array, Array], Array], left: Any, right: Any, rank: int) -> Array:
    """Compute the sum of `call` over the blocks of two arrays of one shape, whose items have the last `rank` axes."""
    model = right if isinstance(right, da.Array) else left
    chunks = whole_along(model, range(model.ndim - rank, model.ndim)).chunks
    both = (
        array.rechunk(chunks) if isinstance(array, da.Array) else da.from_array(array, chunks)
        for array in (left, right)
    )
    # If the two graphs were optimised apart, each would get its own copy of the tasks that they share, and read twice.
    blocks = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in both), strict=True)
    task = dask.delayed(call)
    parts = [task(*pair) for pair in blocks]
    while len(parts) > 1:
        parts = [dask.delayed(_total)(*parts[start : start + 2]) for start in range(0, len(parts), 2)]
    return parts[0].compute()


def _part(pair: tuple[Array, Array], name: str | None) -> Array:
    """Return the field `name` of a block's records, or for None the block's data."""
    data, records = pair
    return data if name is None else records[name].copy()


def analyse(
    x: da.Array, mask: Any, axes: Sequence[int], search: Search, mode: str | None, pixels: analysis.SearchContext
) -> tuple[da.Array | None, dict[str, da.Array]]:
    """Return the cleaned data, or None without a `mode`, and each field of the chirps. They share one lazy search."""
    x = whole_along(x, axes if pixels.shared is None else (*axes, pixels.shared))
    # Each block of this array is really a pair, which only `_part` reads.
    meta = np.empty((0,) * x.ndim, float_dtype(x.dtype))
    options: dict[str, Any] = {"axes": axes, "search": search, "mode": mode, "pixels": pixels}
    pairs = da.map_blocks(analysis.analyse, x, None if mask is None else chunked_like(x, mask), meta=meta, **options)
    chirp_fields = fields(pairs, axes, record_dtype(len(axes) == 2, search))
    if mode == "separate":
        chunks = (*pairs.chunks, (search.max_chirps,))
        waves = da.map_blocks(_part, pairs, None, meta=meta[..., None][..., :0], chunks=chunks, new_axis=x.ndim)
        return waves, chirp_fields
    cleaned = da.map_blocks(_part, pairs, None, meta=meta) if mode else None
    return cleaned, chirp_fields


def only_records(call: Callable[[Array], Array], block: Array) -> tuple[None, Array]:
    """Return the records that `call` gives for a block, as the pair that `fields` takes."""
    return None, call(block)


def fields(pairs: da.Array, axes: Sequence[int], record: DType) -> dict[str, da.Array]:
    """Return an array for each field of `record`. Each block of `pairs` holds data, and a record for each item."""
    all_axes = tuple(range(pairs.ndim))
    arrays = {}
    for name in record.names or ():
        field_axes = dict(enumerate(record[name].shape, pairs.ndim))
        index = (*(axis for axis in all_axes if axis not in axes), *field_axes)
        empty = np.empty((0,) * len(index))
        arrays[name] = da.blockwise(_field, index, pairs, all_axes, name, None, new_axes=field_axes, meta=empty)
    return arrays


def _field(nested: Any, name: str) -> Array:
    """Return a field of a block's records. Dask wraps the block in a list for each axis that the result drops."""
    return _field(nested[0], name) if isinstance(nested, list) else _part(nested, name)
