"""Chooses how another library's array is transformed, and takes it along its axes."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import array_api_compat as compat
import numpy as np

from frft_dask.arrays.arguments import is_instance, is_shared_order, laid_over_the_items, resolve_axes
from frft_dask.arrays.foreign.on_host import require_gradients
from frft_dask.arrays.foreign.with_array_api import AnyDevice
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.transforms import portable
from frft_dask.transforms.catalogue import Method


class Library(Protocol):
    def orders(self, given: Any) -> Any:
        """A number, an array or nested lists of those, as one array."""

    def at(self, x: Any, order: Any, axis: int) -> Any:
        """Return the transform at one order, or at the items' own, which then broadcast to `x`."""

    def swept(self, x: Any, orders: Any, axis: int) -> Any:
        """That at each of some orders, along a new first axis."""

    def stack(self, results: list[Any]) -> Any: ...


def _on_our_kernels(x: Any, method: Method, workers: int | None) -> Library | None:
    threads = 0 if workers is None else thread_count(workers)
    if is_instance(x, "torch", "Tensor") and x.device.type == "cpu":
        from frft_dask.arrays.foreign.with_torch import TorchOnCpu

        return TorchOnCpu(method, threads)
    if is_instance(x, "jax", "Array"):
        from frft_dask.arrays.foreign.with_jax import JaxOnCpu, is_on_cpu

        return JaxOnCpu(method, threads) if is_on_cpu(x) else None
    return None


def _as_numpy(x: Any) -> Any:
    """None where it is on another device."""
    if not is_instance(x, "jax", "Array"):  # NumPy would copy it from there.
        with contextlib.suppress(TypeError, RuntimeError, ValueError):
            return np.asarray(x)
    return None


def compute(
    x: Any,
    orders: Any,
    axes: Sequence[Any],
    method: Method,
    on_numpy: Callable[[Any, Any], Any],
    workers: int | None,
    sweeps: bool,
    sign: int,
) -> Any:
    """`on_numpy` takes the data and the orders, where only NumPy has the method. `sign` is -1 for the inverse."""
    if (library := _on_our_kernels(x, method, workers)) is None:
        if method.name not in portable.METHODS and (data := _as_numpy(x)) is not None:
            return compat.array_namespace(x).asarray(on_numpy(data, orders), device=compat.device(x))
        require_gradients(method.name)
        library = AnyDevice(x, method)
    *first, last = found = resolve_axes(axes, x.ndim)
    for axis in found:
        if isinstance(size := x.shape[axis], int) and size == 0:  # A tracer's size is no number.
            raise InputError(f"Axis {axis} is empty. A signal needs at least one sample.")
    values = library.orders(orders) * sign
    if not sweeps:
        if is_shared_order(values.shape, len(found)):
            along = [values[..., at] if values.ndim else values for at in range(len(found))]
        else:
            along = laid_over_the_items(values, x.shape, found)
        half = library.at(x, along[-1], last)
        return library.at(half, along[0], first[0]) if first else half
    if not values.ndim or not is_shared_order(values.shape[1:], len(found)):
        raise InputError(f"The order has the shape {tuple(values.shape)}. Give a list of orders, or of pairs.")
    down, across = (values[..., 0], values[..., 1]) if values.ndim == 2 else (values, values)
    halves = library.swept(x, across, last)
    if not (first and values.shape[0]):
        return halves
    return library.stack([library.at(halves[k, ...], down[k, ...], first[0]) for k in range(values.shape[0])])
