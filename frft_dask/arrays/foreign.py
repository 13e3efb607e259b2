"""The transforms on the arrays of PyTorch, JAX, CuPy, and any library that follows the array API."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from frft_dask.arrays.arguments import is_foreign, real_orders, resolve_axes
from frft_dask.common.errors import InputError
from frft_dask.transforms import portable
from frft_dask.transforms.catalogue import Method


def _on_host(value: Any, method: Method) -> Any:
    """As NumPy sees it; or None where it is on another device, or may need a gradient."""
    if isinstance(value, list | tuple):
        parts = [_on_host(each, method) for each in value]
        return None if any(each is None for each in parts) else parts
    if not is_foreign(value):
        return value
    with contextlib.suppress(TypeError, RuntimeError, ValueError):
        if compat.is_torch_array(value):
            import torch

            has_tangent = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
            needs_gradient = has_tangent or (value.requires_grad and torch.is_grad_enabled())
            return None if needs_gradient else value.detach().resolve_conj().resolve_neg().numpy()
        if compat.is_jax_array(value):
            is_plain = value.dtype.name != "bfloat16" and [each.platform for each in value.devices()] == ["cpu"]
            return np.asarray(value) if is_plain else None
        return None if method.name in portable.METHODS else np.asarray(value)
    return None


class _Tensor:
    """An array in its complex type, with what its library offers on its device."""

    def __init__(self, x: Any) -> None:
        xp = self.xp = compat.array_namespace(x)
        self.device = compat.device(x)
        offered = xp.__array_namespace_info__().dtypes(device=self.device)
        self.precise = xp.float64 if "float64" in offered else xp.float32
        if xp.isdtype(x.dtype, "integral"):
            is_single = xp.iinfo(x.dtype).bits <= 16
        else:
            is_single = x.dtype != xp.bool and xp.finfo(x.dtype).bits <= 32
        self.dtype = xp.complex64 if is_single or "float64" not in offered else xp.complex128
        self.data = xp.astype(x, self.dtype, copy=False)

    def orders(self, given: Any) -> Any:
        """As an array of the library if any of them is one, else of NumPy."""
        xp = self.xp
        if isinstance(given, list | tuple) and any(
            is_foreign(each) or isinstance(each, list | tuple) for each in given
        ):
            parts = [self.orders(each) for each in given]
            if not any(map(is_foreign, parts)):
                return real_orders(given)
            return xp.stack([each if is_foreign(each) else self._as_own(each) for each in parts])
        if not is_foreign(given):
            return real_orders(given)
        if compat.array_namespace(given) is not xp or not xp.isdtype(given.dtype, ("integral", "real floating")):
            raise InputError("An order must be a real number, or a real array of the data's own library.")
        with contextlib.suppress(TypeError):  # Under a compiler, it has no value yet.
            if not xp.all(xp.isfinite(given)):
                raise InputError("An order is NaN or infinite. Give finite orders.")
        own = xp.astype(given, self.precise)
        return (
            own
            if self.device is None or compat.device(own) in (None, self.device)
            else compat.to_device(own, self.device)
        )

    def _as_own(self, values: Any) -> Any:
        return self.xp.asarray(values, dtype=self.precise, device=self.device)

    def transformed(self, orders: Any, axes: Sequence[int], method: Method) -> Any:
        """`orders` is one for all of `axes`, or one for each."""
        xp, x = self.xp, self.data
        if 0 in x.shape:
            return x
        for at, axis in reversed(list(enumerate(axes))):
            order = orders[at] if orders.ndim else orders
            rotate = portable.Rotator(xp, self.device, self.dtype, self.precise, x.shape[axis])
            turned = rotate(xp.moveaxis(x, axis, -1), order if is_foreign(order) else float(order), method.name)
            x = xp.moveaxis(turned, -1, axis)
        return x


def compute(
    x: Any,
    orders: Any,
    axes: Sequence[Any],
    method: Method,
    on_numpy: Callable[[Any, Any], Any],
    sweeps: bool,
    sign: int,
) -> Any:
    """`on_numpy` takes the data and the orders, where our own kernels can. `sign` is -1 for the inverse."""
    if (data := _on_host(x, method)) is not None and (plain := _on_host(orders, method)) is not None:
        return compat.array_namespace(x).asarray(on_numpy(data, plain), device=compat.device(x))
    if method.name not in portable.METHODS:
        raise InputError(f"The method {method.name} has no gradients, and runs only on a CPU. Use shear or polyphase.")
    tensor, found = _Tensor(x), resolve_axes(axes, x.ndim)
    if empty := [axis for axis in found if x.shape[axis] == 0]:
        raise InputError(f"Axis {empty[0]} is empty. A signal needs at least one sample.")
    values = tensor.orders(orders) * sign
    if values.ndim < sweeps or tuple(values.shape[sweeps:]) not in ((), (2,) * (len(found) == 2)):
        wanted = "a list of orders" if sweeps else "one number"
        raise InputError(f"The order has the shape {tuple(values.shape)}. Give {wanted}, or pairs for two axes.")
    if not sweeps:
        return tensor.transformed(values, found, method)
    if not values.shape[0]:
        return tensor.xp.empty((0, *x.shape), dtype=tensor.dtype, device=tensor.device)
    return tensor.xp.stack([tensor.transformed(values[k, ...], found, method) for k in range(values.shape[0])])
