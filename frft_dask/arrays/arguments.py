"""Checks the arguments of the public functions."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from frft_dask.chirps.options import positive
from frft_dask.common.dtypes import Array, DType, complex_dtype, float_dtype
from frft_dask.common.errors import InputError, suggest
from frft_dask.common.threads import thread_count

AxisLike = int | str


class Operand(NamedTuple):
    data: Any  # A NumPy or Dask array.
    axes: tuple[int, ...]
    labelled: Any = None  # The DataArray that held it.


def is_instance(x: Any, module: str, name: str) -> bool:
    """Without importing a module that the caller does not use."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_lazy(x: Any) -> bool:
    return is_instance(x, "dask.array", "Array")


def is_foreign(x: Any) -> bool:
    """Whether it is an array of PyTorch, JAX, CuPy, or another library that follows the array API."""
    if isinstance(x, (np.ndarray, np.generic, float)) or is_lazy(x):  # torch.compile cannot follow a union.
        return False
    return hasattr(x, "__array_namespace__") or is_instance(x, "torch", "Tensor") or is_instance(x, "cupy", "ndarray")


def plain_shape(x: Any) -> tuple[int, ...]:
    """Return the shape of `x`, for checks. `torch.jit.trace` gives sizes as tensors, and warns if one is compared."""
    return tuple(operator.index(size) if is_instance(size, "torch", "Tensor") else size for size in x.shape)


def resolve_axes(axes: Any, ndim: int, names: tuple[Any, ...] = ()) -> tuple[int, ...]:
    """Indices from 0 for `axes`, which are indices or among the dimensions' `names`."""
    found = []
    for axis in axes:
        if isinstance(axis, str):
            if axis not in names:
                cure = suggest(axis, map(str, names)) if names else "The dimensions have no names: give an index."
                raise InputError(f"There is no axis '{axis}'. {cure}")
            found.append(names.index(axis))
            continue
        try:
            index = operator.index(axis)
        except TypeError:
            raise InputError(f"The axis is {axis!r}. Give an index or a dimension's name.") from None
        if not -ndim <= index < ndim:
            cure = f"Give an axis from {-ndim} to {ndim - 1}." if ndim else "Give an array, not one number."
            raise InputError(f"There is no axis {index} in an array of {ndim} dimension(s). {cure}")
        found.append(index % ndim)
    if len(found) == 2 and found[0] == found[1]:
        raise InputError(f"The axes {list(axes)} are the same axis. Give two different ones.")
    return tuple(found)


def shared_axis(shared: Any, item_axes: Sequence[int], ndim: int, names: tuple[Any, ...]) -> int:
    (axis,) = resolve_axes((shared,), ndim, names)
    if axis in item_axes:
        item, example = ("image", "colour's") if len(item_axes) == 2 else ("signal", "receivers'")
        raise InputError(f"shared is {shared!r}, an axis of the {item} itself. Name another, such as the {example}.")
    return axis


def two_axes(axes: Any) -> tuple[Any, ...]:
    if isinstance(axes, str) or not isinstance(axes, Iterable) or len(pair := tuple(axes)) != 2:
        raise InputError(f"axes is {axes!r}. Give two axes, such as (-2, -1).")
    return pair


def one_or_two_axes(axes: Any) -> tuple[Any, ...]:
    found = tuple(axes) if isinstance(axes, Iterable) and not isinstance(axes, str) else (axes,)
    if len(found) not in (1, 2):
        raise InputError(f"axes is {axes!r}. Give one axis for signals, or two for images.")
    return found


def whole_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} is {value!r}. Give a whole number from 1.")
    return int(value)


def unwrap(x: Any, axes: tuple[Any, ...]) -> Operand:
    labelled = None
    if type(x) is not np.ndarray:
        if is_instance(x, "xarray", "DataArray"):
            labelled, x = x, x.data
        if isinstance(x, np.ma.MaskedArray):
            x = np.ma.filled(x.astype(float_dtype(x.dtype)), np.nan)
        if not is_lazy(x):
            x = np.asarray(x)
    complex_dtype(x.dtype)
    found = resolve_axes(axes, x.ndim, () if labelled is None else labelled.dims)
    for axis in found:
        if not x.shape[axis] >= 1:
            if x.shape[axis] == 0:
                raise InputError(f"Axis {axis} is empty. A signal needs at least one sample.")
            raise InputError(f"The length of axis {axis} is unknown. Call compute_chunk_sizes() first.")
    return Operand(x, found, labelled)


def spacings(spacing: Any) -> tuple[float, ...]:
    pair = tuple(spacing) if np.iterable(spacing) else (spacing, spacing)
    if len(pair) != 2:
        raise InputError(f"spacing is {spacing!r}. Give one number, or one for each of the two axes.")
    return tuple(positive("spacing", each) for each in pair)


def in_the_order_of(given: Operand, values: Any) -> Any:
    """A DataArray whose dimensions are among the data's gets all of those, in their order. Anything else is kept."""
    if is_instance(values, "xarray", "DataArray") and given.labelled is not None:
        dims = given.labelled.dims
        if set(values.dims) <= set(dims):
            return values.expand_dims([dim for dim in dims if dim not in values.dims]).transpose(*dims)
    return values


def alongside(given: Operand, name: str, values: Any, axes: Sequence[int]) -> Any:
    """`values` with as many axes as the data, to which they broadcast. They have all of its axes, or just `axes`."""
    shape = given.data.shape
    if is_instance(values, "xarray", "DataArray"):
        values = in_the_order_of(given, values).data
    values = values if is_lazy(values) and is_lazy(given.data) else np.asarray(values)
    own_shape, wanted = values.shape, tuple(shape[axis] for axis in sorted(axes))
    if values.ndim in (0, len(axes)) and values.ndim < len(shape):
        values = values[tuple(slice(None) if values.ndim and axis in axes else None for axis in range(len(shape)))]
    if values.ndim != len(shape) or any(size not in (1, full) for size, full in zip(values.shape, shape, strict=True)):
        raise InputError(f"{name} has the shape {own_shape}, and the data {shape}. Give one of the shape {wanted}.")
    return values


def by_blocks(given: Operand, call: Callable[..., Any], dtype: DType, workers: int | None, *beside: Any) -> Any:
    """What `call` makes of the data; for a Dask array lazily, in blocks of whole items. `beside` broadcast to it."""
    threads = thread_count(workers)
    if not is_lazy(given.data):
        return call(given.data, *beside, threads=threads)
    from frft_dask.arrays import lazy

    x = lazy.whole_along(given.data, given.axes)
    return x.map_blocks(call, *(lazy.beside(x, each) for each in beside), meta=np.empty((0,) * x.ndim, dtype))


def checked_orders(orders: Any, may_be_complex: bool = False, may_be_nan: bool = False) -> Array:
    """Return the orders in double precision, or refuse them."""
    try:
        values = np.asarray(orders)
    except ValueError:
        values = np.asarray(None)
    except (TypeError, RuntimeError):
        raise InputError("The order needs a gradient or a device. Give the data as an array of its library.") from None
    if values.dtype.kind not in ("iufc" if may_be_complex else "iuf"):
        cure = " Only the transforms on an eigenbasis, such as candan, take a complex one." * (values.dtype.kind == "c")
        raise InputError(f"An order must be a {'' if may_be_complex else 'real '}number, not {orders!r:.80}.{cure}")
    if np.isinf(values).any() or (np.isnan(values).any() and not may_be_nan):
        raise InputError("An order is NaN or infinite. Give finite orders.")
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)


def order_per_axis(order: Any, count: int, may_be_complex: bool = False) -> list[Any]:
    if type(order) is float and math.isfinite(order):
        return [order] * count
    values = checked_orders(order, may_be_complex)
    if not is_shared_order(values.shape, count):
        raise InputError(f"The order has the shape {values.shape}. Give one number.")
    return np.broadcast_to(values, count).tolist()


def is_shared_order(shape: Sequence[int], count: int) -> bool:
    """Tell whether an order of this shape is the same for all items: one number, or a pair for two axes."""
    return len(shape) == 0 or (count == 2 and tuple(shape) == (2,))


def laid_over_the_items(orders: Any, shape: Sequence[int], axes: Sequence[int]) -> list[Any]:
    """Return the items' orders along each of `axes`, as arrays that broadcast to data of that `shape`."""
    batch = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    order_shape = plain_shape(orders)
    own = order_shape[:-1] if len(axes) == 2 else order_shape
    fits = len(own) <= len(batch) and all(a == 1 or a == b for a, b in zip(own[::-1], batch[::-1], strict=False))
    if not fits or (len(axes) == 2 and order_shape[-1] != 2):
        wanted = f"a pair for y and x, or a pair for each image: {(*batch, 2)}"
        if len(axes) == 1:
            wanted = f"one for each signal: {batch}; sweep takes many for each"
        raise InputError(f"The order has the shape {order_shape}. Give one number, or {wanted}.")
    orders = orders[(None,) * (len(batch) - len(own)) + (...,)]
    index = tuple(None if axis in axes else slice(None) for axis in range(len(shape)))
    return [orders[(*index, at)] for at in range(2)] if len(axes) == 2 else [orders[index]]


def _matched_by_name(given: Operand, orders: Any) -> Any:
    """Return the values of the DataArray `orders`, with the batch dimensions of the data in their sequence."""
    source = given.labelled
    batch = [dim for axis, dim in enumerate(source.dims) if axis not in given.axes]
    others = [dim for dim in orders.dims if dim not in batch]
    if len(others) != len(given.axes) - 1:
        pair = ", and one more for y and x" if len(given.axes) == 2 else ""
        raise InputError(f"The order has the dimensions {orders.dims}. Give it some of {tuple(batch)}{pair}.")
    for dim in set(batch) & set(orders.indexes) & set(source.indexes):
        if not orders.indexes[dim].equals(source.indexes[dim]):
            raise InputError(f"The order has other labels along '{dim}' than the data. Align the two first.")
    return orders.expand_dims([dim for dim in batch if dim not in orders.dims]).transpose(*batch, *others).data


def orders_of_items(given: Operand, orders: Any, may_be_complex: bool) -> list[Any]:
    """Check an order for each item, and return it as `laid_over_the_items` does. A lazy one stays lazy."""
    if is_instance(orders, "xarray", "DataArray"):
        orders = orders.data if given.labelled is None else _matched_by_name(given, orders)
    if is_lazy(orders) and is_lazy(given.data):
        dtype = checked_orders(np.zeros(0, orders.dtype), may_be_complex).dtype
        orders = orders.map_blocks(checked_orders, may_be_complex, True, dtype=dtype)
    else:
        orders = checked_orders(orders, may_be_complex, may_be_nan=True)
    return laid_over_the_items(orders, given.data.shape, given.axes)


def order_table(orders: Any, count: int, may_be_complex: bool = False) -> Array:
    """The orders of a sweep, with a column for each of `count` axes."""
    values = checked_orders(orders, may_be_complex)
    if values.ndim == 1:
        return np.repeat(values[:, None], count, axis=1)
    if count == 1 or values.shape[1:] != (count,):
        wanted = "a list of orders" if count == 1 else "a list of orders, or of pairs of orders"
        raise InputError(f"The orders have the shape {values.shape}. Give {wanted}.")
    return values
