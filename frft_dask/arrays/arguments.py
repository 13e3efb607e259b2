"""Check the arguments of the public functions."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from frft_dask.chirps.options import checked_positive
from frft_dask.common.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.common.threads import thread_count

AxisLike = int | str


class Operand(NamedTuple):
    """An operand is the data of a call, with the axes of one item as indices from 0."""

    data: Any  # A NumPy or Dask array.
    axes: tuple[int, ...]
    labelled: Any = None  # The DataArray that held it.


def is_instance(x: Any, module: str, name: str) -> bool:
    """Tell whether `x` is of the class `name` in `module`, without importing a module that is not yet loaded."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_lazy(x: Any) -> bool:
    """Tell whether `x` is a Dask array."""
    return is_instance(x, "dask.array", "Array")


def is_foreign(x: Any) -> bool:
    """Tell whether `x` is an array of PyTorch, JAX, CuPy, or another library that follows the array API."""
    if isinstance(x, (np.ndarray, np.generic, float)) or is_lazy(x):  # torch.compile cannot follow a union.
        return False
    return hasattr(x, "__array_namespace__") or is_instance(x, "torch", "Tensor") or is_instance(x, "cupy", "ndarray")


def plain_shape(x: Any) -> tuple[int, ...]:
    """Return the shape of `x`, for checks. `torch.jit.trace` gives sizes as tensors, and warns if one is compared."""
    return tuple(operator.index(size) if is_instance(size, "torch", "Tensor") else size for size in x.shape)


def resolve_axes(axes: Any, ndim: int, names: tuple[Any, ...] = ()) -> tuple[int, ...]:
    """Return `axes` as indices from 0, or refuse them. Each is an index, or one of the dimensions' `names`."""
    indices = []
    for axis in axes:
        if isinstance(axis, str):
            if axis not in names:
                cure = suggest(axis, map(str, names)) if names else "The dimensions have no names: give an index."
                raise InputError(f"There is no axis '{axis}'. {cure}")
            indices.append(names.index(axis))
            continue
        try:
            index = operator.index(axis)
        except TypeError:
            raise InputError(f"The axis is {axis!r}. Give an index or a dimension's name.") from None
        if not -ndim <= index < ndim:
            cure = f"Give an axis from {-ndim} to {ndim - 1}." if ndim else "Give an array, not one number."
            raise InputError(f"There is no axis {index} in an array of {ndim} dimension(s). {cure}")
        indices.append(index % ndim)
    if len(indices) == 2 and indices[0] == indices[1]:
        raise InputError(f"The axes {list(axes)} are the same axis. Give two different ones.")
    return tuple(indices)


def shared_axis(shared: Any, item_axes: Sequence[int], ndim: int, names: tuple[Any, ...]) -> int:
    """Return the batch axis `shared` as an index from 0, or refuse it if it is an axis of the item."""
    (axis,) = resolve_axes((shared,), ndim, names)
    if axis in item_axes:
        item, example = ("image", "colour's") if len(item_axes) == 2 else ("signal", "receivers'")
        raise InputError(f"shared is {shared!r}, an axis of the {item} itself. Name another, such as the {example}.")
    return axis


def two_axes(axes: Any) -> tuple[Any, ...]:
    """Return `axes` as a pair, or refuse them."""
    pair = tuple(axes) if isinstance(axes, Iterable) and not isinstance(axes, str) else ()
    if len(pair) != 2:
        raise InputError(f"axes is {axes!r}. Give two axes, such as (-2, -1).")
    return pair


def one_or_two_axes(axes: Any) -> tuple[Any, ...]:
    """Return one axis or two as a tuple, or refuse them."""
    listed = tuple(axes) if isinstance(axes, Iterable) and not isinstance(axes, str) else (axes,)
    if len(listed) not in (1, 2):
        raise InputError(f"axes is {axes!r}. Give one axis for signals, or two for images.")
    return listed


def whole_number(name: str, value: Any) -> int:
    """Return `value` as an int of at least 1, or refuse it by its `name`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} is {value!r}. Give a whole number from 1.")
    return int(value)


def _as_numpy(x: Any) -> Array:
    try:
        return np.asarray(x)
    except (TypeError, RuntimeError) as error:
        if not is_foreign(x):
            raise
        raise InputError(
            "This function works only on the CPU and without gradients. Give it the data as a NumPy array."
        ) from error


def unwrap(x: Any, axes: tuple[Any, ...]) -> Operand:
    """Return the checked data of `x` as a NumPy or Dask array, with its `axes`. Masked entries become NaN."""
    labelled = None
    if type(x) is not np.ndarray:
        if is_instance(x, "xarray", "DataArray"):
            labelled, x = x, x.data
        if isinstance(x, np.ma.MaskedArray):
            x = np.ma.filled(x.astype(float_dtype(x.dtype)), np.nan)
        if not is_lazy(x):
            x = _as_numpy(x)
    complex_dtype(x.dtype)  # It refuses data that are not numbers.
    indices = resolve_axes(axes, x.ndim, () if labelled is None else labelled.dims)
    for axis in indices:
        if not x.shape[axis] >= 1:  # Dask gives an unknown length as NaN.
            if x.shape[axis] == 0:
                raise InputError(f"Axis {axis} is empty. A signal needs at least one sample.")
            raise InputError(f"The length of axis {axis} is unknown. Call compute_chunk_sizes() first.")
    return Operand(x, indices, labelled)


def spacings(spacing: Any) -> tuple[float, ...]:
    """Return the size of a pixel along each of two axes, from one number or a pair."""
    pair = tuple(spacing) if np.iterable(spacing) else (spacing, spacing)
    if len(pair) != 2:
        raise InputError(f"spacing is {spacing!r}. Give one number, or one for each of the two axes.")
    return tuple(checked_positive("spacing", size) for size in pair)


def with_dims_of(operand: Operand, values: Any) -> Any:
    """Return a DataArray `values` with all the dimensions of the data, in the same sequence.

    Anything else is returned as it is, and so is a DataArray that has a dimension which the data lacks.
    """
    if is_instance(values, "xarray", "DataArray") and operand.labelled is not None:
        dims = operand.labelled.dims
        if set(values.dims) <= set(dims):
            return values.expand_dims([dim for dim in dims if dim not in values.dims]).transpose(*dims)
    return values


def aligned_with(operand: Operand, name: str, values: Any, axes: Sequence[int]) -> Any:
    """Return `values` with as many axes as the data, so that they broadcast to it, or refuse them by their `name`.

    They may be one number, or have all the axes of the data, or just `axes`.
    """
    shape = operand.data.shape
    if is_instance(values, "xarray", "DataArray"):
        values = with_dims_of(operand, values).data
    values = values if is_lazy(values) and is_lazy(operand.data) else np.asarray(values)
    original_shape = values.shape
    wanted = tuple(shape[axis] for axis in sorted(axes))
    if values.ndim in (0, len(axes)) and values.ndim < len(shape):
        present_axes = axes if values.ndim else ()
        values = values[tuple(slice(None) if axis in present_axes else None for axis in range(len(shape)))]
    if values.ndim != len(shape) or any(size not in (1, full) for size, full in zip(values.shape, shape, strict=True)):
        raise InputError(
            f"{name} has the shape {original_shape}, and the data {shape}. Give one of the shape {wanted}."
        )
    return values


def apply_by_blocks(operand: Operand, call: Callable[..., Any], dtype: DType, workers: int | None, *others: Any) -> Any:
    """Return ``call(data, *others)``, which is like the data but of the type `dtype`. `others` broadcast to the data.

    For a Dask array the result is lazy, and `call` gets blocks of whole items.
    """
    threads = thread_count(workers)
    if not is_lazy(operand.data):
        return call(operand.data, *others, threads=threads)
    from frft_dask.arrays import lazy

    x = lazy.whole_along(operand.data, operand.axes)
    chunked = [lazy.chunked_like(x, values) for values in others]
    return x.map_blocks(call, *chunked, meta=np.empty((0,) * x.ndim, dtype))


def checked_orders(orders: Any, may_be_complex: bool = False, may_be_nan: bool = False) -> Array:
    """Return the orders in double precision, or refuse them."""
    try:
        values = np.asarray(orders)
    except ValueError:  # A ragged list is refused below, as no number.
        values = np.asarray(None)
    except (TypeError, RuntimeError):
        raise InputError(
            "The order is a tensor with gradients or on another device, and the data is not. "
            "Give the data in the same library."
        ) from None
    if values.dtype.kind not in ("iufc" if may_be_complex else "iuf"):
        cure = ""
        if values.dtype.kind == "c":
            cure = " Only the transforms on an eigenbasis, such as candan, take a complex one."
        raise InputError(f"An order must be a {'' if may_be_complex else 'real '}number, not {orders!r:.80}.{cure}")
    if np.isinf(values).any() or (np.isnan(values).any() and not may_be_nan):
        raise InputError("An order is NaN or infinite. Give finite orders.")
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)


def order_per_axis(order: Any, count: int, may_be_complex: bool = False) -> list[Any]:
    """Return the checked order along each of `count` axes, from one number or, for two axes, a pair."""
    if type(order) is float and math.isfinite(order):
        return [order] * count
    values = checked_orders(order, may_be_complex)
    if not is_shared_order(values.shape, count):
        raise InputError(f"The order has the shape {values.shape}. Give one number.")
    return np.broadcast_to(values, count).tolist()


def is_shared_order(shape: Sequence[int], count: int) -> bool:
    """Tell whether an order of this shape is the same for all items: one number, or a pair for two axes."""
    return len(shape) == 0 or (count == 2 and tuple(shape) == (2,))


def align_item_orders(orders: Any, shape: Sequence[int], axes: Sequence[int]) -> list[Any]:
    """Return the items' orders along each of `axes`, as arrays that broadcast to data of that `shape`."""
    batch = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    order_shape = plain_shape(orders)
    order_batch = order_shape[:-1] if len(axes) == 2 else order_shape
    trailing_sizes = zip(order_batch[::-1], batch[::-1], strict=False)
    fits = len(order_batch) <= len(batch) and all(size == 1 or size == full for size, full in trailing_sizes)
    if not fits or (len(axes) == 2 and order_shape[-1] != 2):
        wanted = f"a pair for y and x, or a pair for each image: {(*batch, 2)}"
        if len(axes) == 1:
            wanted = f"one for each signal: {batch}; sweep takes many for each"
        raise InputError(f"The order has the shape {order_shape}. Give one number, or {wanted}.")
    orders = orders[(None,) * (len(batch) - len(order_batch)) + (...,)]
    index = tuple(None if axis in axes else slice(None) for axis in range(len(shape)))
    return [orders[(*index, 0)], orders[(*index, 1)]] if len(axes) == 2 else [orders[index]]


def _matched_by_name(operand: Operand, orders: Any) -> Any:
    """Return the values of the DataArray `orders`, with the batch dimensions of the data in their sequence."""
    source = operand.labelled
    batch = [dim for axis, dim in enumerate(source.dims) if axis not in operand.axes]
    others = [dim for dim in orders.dims if dim not in batch]
    if len(others) != len(operand.axes) - 1:
        pair = ", and one more for y and x" if len(operand.axes) == 2 else ""
        raise InputError(f"The order has the dimensions {orders.dims}. Give it some of {tuple(batch)}{pair}.")
    for dim in set(batch) & set(orders.indexes) & set(source.indexes):
        if not orders.indexes[dim].equals(source.indexes[dim]):
            raise InputError(f"The order has other labels along '{dim}' than the data. Align the two first.")
    return orders.expand_dims([dim for dim in batch if dim not in orders.dims]).transpose(*batch, *others).data


def checked_item_orders(operand: Operand, orders: Any, may_be_complex: bool) -> list[Any]:
    """Check an order for each item, and return it as `align_item_orders` does. A lazy one stays lazy."""
    if is_instance(orders, "xarray", "DataArray"):
        orders = orders.data if operand.labelled is None else _matched_by_name(operand, orders)
    if is_lazy(orders) and is_lazy(operand.data):
        dtype = checked_orders(np.zeros(0, orders.dtype), may_be_complex).dtype
        orders = orders.map_blocks(checked_orders, may_be_complex, True, dtype=dtype)
    else:
        orders = checked_orders(orders, may_be_complex, may_be_nan=True)
    return align_item_orders(orders, operand.data.shape, operand.axes)


def order_table(orders: Any, count: int, may_be_complex: bool = False) -> Array:
    """Return the checked orders of a sweep, with a row for each step and a column for each of `count` axes."""
    values = checked_orders(orders, may_be_complex)
    if values.ndim == 1:
        return np.repeat(values[:, None], count, axis=1)
    if count == 1 or values.shape[1:] != (count,):
        wanted = "a list of orders" if count == 1 else "a list of orders, or of pairs of orders"
        raise InputError(f"The orders have the shape {values.shape}. Give {wanted}.")
    return values
