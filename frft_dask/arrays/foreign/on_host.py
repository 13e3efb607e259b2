"""Compute in NumPy the one operation that PyTorch and JAX are given for arrays on the CPU.

It takes an array and a list of orders, and gives for each order some derivatives of the transform along one axis, or of
its adjoint; derivative 0 is the transform itself. It is linear in the array, and its own derivatives are again this
operation. So gradients of any depth, forward and backward, run on the kernels.

Each entry of the list is one order, or an array of the items' own orders that broadcasts to the data.
"""

from collections.abc import Sequence

import numpy as np

from frft_dask.arrays.arguments import checked_orders, unwrap
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms import apply, gain, many_orders, per_item_orders, portable
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.derivatives import derivatives

# Starting a thread takes about as long as transforming this many samples.
_SAMPLES_FOR_A_THREAD = 1 << 16


def require_gradients(method: str) -> None:
    """Refuse a method that has no gradients, and so runs on no other device either."""
    if method not in portable.METHODS:
        raise InputError(f"The method {method} has no gradients, and runs only on a CPU. Use shear or polyphase.")


def _own_derivatives(
    x: Array, orders: Array, degrees: Sequence[int], axis: int, method: str, adjoint: bool, threads: int
) -> Array:
    """Return the derivatives at the items' own orders. Items with the same order share their tables."""
    signals = np.moveaxis(x, axis, -1)
    rows = signals.reshape(-1, x.shape[axis])
    row_orders = np.moveaxis(np.broadcast_to(orders, x.shape), axis, -1)[..., 0]
    out = np.full((len(degrees), *rows.shape), np.nan, complex_dtype(x.dtype))
    for order, indices in per_item_orders.with_equal_orders(row_orders.ravel()):
        out[:, indices] = derivatives(rows[indices], [order.real], degrees, 1, method, adjoint, threads)[0]
    return np.moveaxis(out.reshape(len(degrees), *signals.shape), -1, axis + 1)


def evaluate(
    x: Array, orders: Array, degrees: Sequence[int], axis: int, method: Method, adjoint: bool, threads: int
) -> Array:
    """Return the derivatives of those `degrees` with the order, of the transform or of its `adjoint`.

    The shape is ``(len(orders), len(degrees), *x.shape)``.
    """
    x = unwrap(x, (axis,)).data
    orders = checked_orders(orders, method.has_a_basis, may_be_nan=orders.ndim > 1)
    threads = max(1, min(threads, x.size // _SAMPLES_FOR_A_THREAD))
    if adjoint and method.name == "shear" and list(degrees) == [0]:
        # `shear` is unitary, so its adjoint is the transform at the opposite order.
        orders, adjoint = -orders, False
    if adjoint or list(degrees) != [0]:
        if orders.ndim > 1:
            return np.array(
                [
                    _own_derivatives(x, item_orders, degrees, axis, method.name, adjoint, threads)
                    for item_orders in orders
                ]
            )
        return derivatives(x, orders.tolist(), degrees, axis, method.name, adjoint, threads)
    if np.iscomplexobj(orders):
        gain.check_orders(method, [x.shape[axis]], [orders], complex_dtype(x.dtype))
    if orders.ndim > 1:
        out = np.empty((len(orders), 1, *x.shape), complex_dtype(x.dtype))
        for item_orders, result in zip(orders, out[:, 0], strict=True):
            per_item_orders.transform(x, [item_orders], [axis], method, threads, result)
        return out
    if len(orders) == 1:
        return apply.transform(x, orders.tolist(), [axis], method, threads)[None, None]
    return many_orders.sweep(x, orders[:, None], [axis], method, threads)[:, None]
