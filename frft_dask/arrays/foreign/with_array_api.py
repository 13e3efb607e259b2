"""The transforms by a library's own operations, through which its gradients flow on any device."""

import contextlib
from typing import Any

import array_api_compat as compat
import numpy as np

from frft_dask.arrays.arguments import checked_orders, is_foreign
from frft_dask.common.errors import InputError
from frft_dask.transforms import portable
from frft_dask.transforms.catalogue import Method


class AnyDevice:
    """See `dispatch.Library`. It uses what the library of `x` offers on its device."""

    def __init__(self, x: Any, method: Method) -> None:
        self._method = method
        xp = self.xp = compat.array_namespace(x)
        self.device = compat.device(x)
        offered = xp.__array_namespace_info__().dtypes(device=self.device)
        self.precise = xp.float64 if "float64" in offered else xp.float32
        if xp.isdtype(x.dtype, "integral"):
            is_single = xp.iinfo(x.dtype).bits <= 16
        else:
            is_single = x.dtype != xp.bool and xp.finfo(x.dtype).bits <= 32
        self.dtype = xp.complex64 if is_single or "float64" not in offered else xp.complex128

    def orders(self, given: Any) -> Any:
        """As an array of the library if any of them is one, else of NumPy."""
        xp = self.xp
        if isinstance(given, list | tuple) and any(
            is_foreign(each) or isinstance(each, list | tuple) for each in given
        ):
            parts = [self.orders(each) for each in given]
            if not any(map(is_foreign, parts)):
                return checked_orders(given, may_be_nan=True)
            return xp.stack([each if is_foreign(each) else self._as_own(each) for each in parts])
        if not is_foreign(given):
            return checked_orders(given, may_be_nan=True)
        if compat.array_namespace(given) is not xp or not xp.isdtype(given.dtype, ("integral", "real floating")):
            raise InputError("An order must be a real number, or a real array of the data's own library.")
        own = xp.astype(given, self.precise)
        return (
            own
            if self.device is None or compat.device(own) in (None, self.device)
            else compat.to_device(own, self.device)
        )

    def _as_own(self, values: Any) -> Any:
        return self.xp.asarray(values, dtype=self.precise, device=self.device)

    def at(self, x: Any, order: Any, axis: int) -> Any:
        xp, x = self.xp, self.xp.astype(x, self.dtype, copy=False)
        library = xp if is_foreign(order) else np
        with contextlib.suppress(TypeError):  # Under a compiler, it has no value yet.
            if library.any(library.isinf(order) if order.ndim else ~library.isfinite(order)):
                raise InputError("An order is NaN or infinite. Give finite orders.")
        if order.ndim:
            order = xp.moveaxis(order if is_foreign(order) else self._as_own(order), axis, -1)
        if 0 in x.shape:
            return x
        rotate = portable.Rotator(xp, self.device, self.dtype, self.precise, x.shape[axis])
        turned = rotate(xp.moveaxis(x, axis, -1), order if is_foreign(order) else float(order), self._method.name)
        return xp.moveaxis(turned, -1, axis)

    def swept(self, x: Any, orders: Any, axis: int) -> Any:
        if not orders.shape[0]:
            return self.xp.empty((0, *x.shape), dtype=self.dtype, device=self.device)
        return self.stack([self.at(x, orders[k, ...], axis) for k in range(orders.shape[0])])

    def stack(self, results: list[Any]) -> Any:
        return self.xp.stack(results)
