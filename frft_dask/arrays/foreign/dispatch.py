"""Choose how another library's array is transformed, and transform it along each of its axes."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import array_api_compat as compat
import numpy as np

from frft_dask.arrays.arguments import align_item_orders, is_instance, is_shared_order, plain_shape, resolve_axes
from frft_dask.arrays.foreign.on_host import require_gradients
from frft_dask.arrays.foreign.with_array_api import AnyDevice
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.transforms import portable
from frft_dask.transforms.catalogue import Method


class Library(Protocol):
    """A library's adapter gives the few operations from which a transform or a sweep of its arrays is built."""

    def orders(self, orders: Any) -> Any:
        """Return a number, an array or nested lists of those as one array of orders."""

    def transform(self, x: Any, order: Any, axis: int) -> Any:
        """Return the transform at one order, or at the items' own, which then broadcast to `x`."""

    def sweep(self, x: Any, orders: Any, axis: int) -> Any:
        """Return the transform at each of `orders`, along a new first axis."""

    def stack(self, arrays: list[Any]) -> Any:
        """Join arrays along a new first axis."""

    def unstack(self, array: Any) -> list[Any]:
        """Split an array, or what `orders` returned, along its first axis."""


def _on_our_kernels(x: Any, method: Method, workers: int | None) -> Library | None:
    """Return the `Library` that transforms `x` by our own code, or None unless it is PyTorch's or JAX's on a CPU."""
    threads = 0 if workers is None else thread_count(workers)
    if is_instance(x, "torch", "Tensor") and x.device.type == "cpu":
        from frft_dask.arrays.foreign.with_torch import TorchOnCpu

        return TorchOnCpu(method, threads)
    if is_instance(x, "jax", "Array"):
        from frft_dask.arrays.foreign.with_jax import JaxOnCpu, is_on_cpu

        return JaxOnCpu(method, threads) if is_on_cpu(x) else None
    return None


def on_its_device(x: Any, method: Method) -> AnyDevice:
    """Return the `Library` that transforms `x` by the operations of its own library."""
    if is_instance(x, "torch", "Tensor"):
        from frft_dask.arrays.foreign.with_torch import TorchOnDevice

        return TorchOnDevice(x, method.name)
    if is_instance(x, "jax", "Array"):
        from frft_dask.arrays.foreign.with_jax import JaxOnDevice

        return JaxOnDevice(x, method.name)
    return AnyDevice(x, method.name)


def _as_numpy(x: Any) -> Any:
    """Return `x` as a NumPy array, or None if it is on another device than the CPU."""
    if not is_instance(x, "jax", "Array"):  # NumPy would copy a JAX array from any device.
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
    """Return the transform of `x` along `axes`, or its sweep if `sweeps`, as an array of its library.

    `on_numpy` takes the data and the orders, and serves a method that only NumPy has. `sign` is -1 for the inverse.
    """
    library = _on_our_kernels(x, method, workers)
    if library is None:
        data = None if method.name in portable.METHODS else _as_numpy(x)
        if data is not None:
            return compat.array_namespace(x).asarray(on_numpy(data, orders), device=compat.device(x))
        require_gradients(method.name)
        library = on_its_device(x, method)
    axes, shape = resolve_axes(axes, x.ndim), plain_shape(x)
    for axis in axes:
        if shape[axis] == 0:
            raise InputError(f"Axis {axis} is empty. A signal needs at least one sample.")
    signed_orders = library.orders(orders) * sign
    if sweeps:
        return _sweep(library, x, signed_orders, axes)
    return _transform(library, x, signed_orders, axes)


def _transform(library: Library, x: Any, orders: Any, axes: Sequence[int]) -> Any:
    if not is_shared_order(plain_shape(orders), len(axes)):
        per_axis = align_item_orders(orders, plain_shape(x), axes)
    elif orders.ndim:
        per_axis = library.unstack(orders)
    else:
        per_axis = [orders] * len(axes)
    along_last = library.transform(x, per_axis[-1], axes[-1])
    return along_last if len(axes) == 1 else library.transform(along_last, per_axis[0], axes[0])


def _sweep(library: Library, x: Any, orders: Any, axes: Sequence[int]) -> Any:
    shape = plain_shape(orders)
    if not shape or not is_shared_order(shape[1:], len(axes)):
        raise InputError(f"The order has the shape {shape}. Give a list of orders, or of pairs.")
    down, across = (orders[..., 0], orders[..., 1]) if orders.ndim == 2 else (orders, orders)
    along_last = library.sweep(x, across, axes[-1])
    if len(axes) == 1 or shape[0] == 0:
        return along_last
    pairs = zip(library.unstack(along_last), library.unstack(down), strict=True)
    return library.stack([library.transform(images, order, axes[0]) for images, order in pairs])
