"""Transform an array by its library's own operations, through which that library's gradients flow on any device."""

import itertools
import math
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.fft

from frft_dask.arrays.arguments import checked_orders, is_foreign, plain_shape
from frft_dask.common.errors import InputError
from frft_dask.transforms import portable

# A sweep's orders are taken together up to this many samples. Then a GPU needs longer for its work than Python does to
# launch it, and the intermediate arrays are still small.
_SAMPLES_AT_ONCE = 1 << 25


class AnyDevice:
    """This `dispatch.Library` uses only what the array API offers on the device of `x`.

    It never reads an array's values: that would wait for a GPU, and a tracer has none. `dtype` is the complex type of
    the results, and `order_dtype` the widest real type of the device. A subclass states what differs in one library.
    """

    def __init__(self, x: Any, method: str) -> None:
        self._method = method
        self.xp, self.device = self._namespace_and_device(x)
        xp, has_double = self.xp, self._has_double_precision()
        self.order_dtype = xp.float64 if has_double else xp.float32
        self.dtype = xp.complex128 if has_double and not self._needs_only_single_precision(x.dtype) else xp.complex64

    def _namespace_and_device(self, x: Any) -> tuple[Any, Any]:
        """Return the array API's functions for `x`, and the device on which to make new arrays."""
        return compat.array_namespace(x), compat.device(x)

    def _has_double_precision(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def _needs_only_single_precision(self, dtype: Any) -> bool:
        if self.xp.isdtype(dtype, "integral"):
            return self.xp.iinfo(dtype).bits <= 16
        return dtype != self.xp.bool and self.xp.finfo(dtype).bits <= 32

    def _move_axis(self, array: Any, source: int, destination: int) -> Any:
        return self.xp.moveaxis(array, source, destination)

    def _indices(self, n: int) -> Any:
        return self.xp.arange(n, dtype=self.order_dtype, device=self.device)

    def _padded_length(self, n: int) -> int:
        """Return a fast length of FFT for a convolution of `n` samples. A symbolic `n` stays symbolic."""
        return scipy.fft.next_fast_len(2 * n - 1, real=True) if isinstance(n, int) else 2 * n

    def _moved_to_the_data(self, orders: Any) -> Any:
        return orders if compat.device(orders) == self.device else compat.to_device(orders, self.device)

    def _as_library_array(self, orders: Any) -> Any:
        return orders if is_foreign(orders) else self.xp.asarray(orders, dtype=self.order_dtype, device=self.device)

    def orders(self, orders: Any) -> Any:
        """Return the orders as an array of the library if any of them is one, and otherwise as NumPy's."""
        xp = self.xp
        if is_foreign(orders):
            if compat.array_namespace(orders) is not xp or not xp.isdtype(orders.dtype, ("integral", "real floating")):
                raise InputError("An order must be a real number, or a real array of the data's own library.")
            return self._moved_to_the_data(xp.astype(orders, self.order_dtype))
        if holds_an_array(orders):
            parts = [self._as_library_array(self.orders(part)) for part in orders]
            if all(part.shape == parts[0].shape for part in parts):
                return xp.stack(parts)
        return checked_orders(orders, may_be_nan=True)

    def _orders_at_once(self, x: Any) -> int:
        """Return how many orders of a sweep are computed together."""
        size = math.prod(plain_shape(x))
        return max(1, _SAMPLES_AT_ONCE // max(1, size)) if isinstance(size, int) else 1

    def _rotated(self, x: Any, order: Any, axis: int) -> Any:
        """Return the transform at an order in either form that `portable` takes. It has no axes, or those of `x`."""
        xp = self.xp
        signals = self._move_axis(xp.astype(x, self.dtype, copy=False), axis, -1)
        if order.ndim:
            order = self._move_axis(order, axis, -1) if is_foreign(order) else np.moveaxis(order, axis, -1)
        if 0 in plain_shape(x):
            # Some FFTs refuse an empty batch. The product keeps the order among the result's sources, for gradients.
            transformed = signals * xp.astype(self._as_library_array(order), self.dtype)
        else:
            n = signals.shape[-1]
            # Tables are quicker to make on the device, but their phases need double precision.
            is_made_on_device = is_foreign(order) or self.order_dtype == xp.float64
            indices = self._indices(n) if is_made_on_device else np.arange(n, dtype=np.float64)
            rotate = portable.Rotator(xp, self.device, self.dtype, indices, self._padded_length(n))
            transformed = rotate(signals, order, self._method)
        return self._move_axis(transformed, -1, axis)

    def transform(self, x: Any, order: Any, axis: int) -> Any:
        is_number = not is_foreign(order) and order.ndim == 0
        return self._rotated(x, checked_orders(order) if is_number else self._as_library_array(order), axis)

    def sweep(self, x: Any, orders: Any, axis: int) -> Any:
        if plain_shape(orders)[0] == 0:
            return self.xp.astype(x, self.dtype)[None, ...][:0, ...]
        runs = [orders]
        if not is_foreign(orders):
            runs = [np.array(list(run)) for _, run in itertools.groupby(checked_orders(orders), portable.steps_of)]
        parts, at_once = [], self._orders_at_once(x)
        for run in runs:
            count = plain_shape(run)[0]
            for start in range(0, count, at_once):
                some = run[(slice(start, min(start + at_once, count)), *[None] * x.ndim)]
                parts.append(self._rotated(x[None, ...], some, axis + 1))
        return self.xp.concat(parts)

    def stack(self, arrays: list[Any]) -> Any:
        return self.xp.stack(arrays)

    def unstack(self, array: Any) -> list[Any]:
        return list(self.xp.unstack(array) if is_foreign(array) else array)


def holds_an_array(orders: Any) -> bool:
    """Tell whether nested lists or tuples of orders hold an array of another library than NumPy."""
    return isinstance(orders, (list, tuple)) and any(is_foreign(part) or holds_an_array(part) for part in orders)
