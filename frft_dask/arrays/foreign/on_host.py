"""The one operation that PyTorch and JAX are given for arrays on the CPU, as NumPy computes it.

It takes an array and a list of orders, and gives for each order some derivatives of the transform along one axis, or of
its adjoint; derivative 0 is the transform itself. It is linear in the array, and its own derivatives are again this
operation. So gradients of any depth, forward and backward, run on the kernels.
"""

from collections.abc import Sequence

import numpy as np

from frft_dask.arrays.arguments import checked_orders, unwrap
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms import apply, gain, many_orders, portable
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.derivatives import derivatives

# Starting a thread takes about as long as transforming this many samples.
_SAMPLES_FOR_A_THREAD = 1 << 16


def require_gradients(method: str) -> None:
    if method not in portable.METHODS:
        raise InputError(f"The method {method} has no gradients, and runs only on a CPU. Use shear or polyphase.")


def evaluate(
    x: Array, orders: Array, degrees: Sequence[int], axis: int, method: Method, adjoint: bool, threads: int
) -> Array:
    """With the shape ``(len(orders), len(degrees), *x.shape)``."""
    x, orders = unwrap(x, (axis,)).data, checked_orders(orders, method.has_a_basis)
    threads = max(1, min(threads, x.size // _SAMPLES_FOR_A_THREAD))
    if adjoint and method.name == "shear" and list(degrees) == [0]:
        orders, adjoint = -orders, False
    if adjoint or list(degrees) != [0]:
        return derivatives(x, orders.tolist(), degrees, axis, method.name, adjoint, threads)
    if np.iscomplexobj(orders):
        gain.check_orders(method, [x.shape[axis]], [orders], complex_dtype(x.dtype))
    if len(orders) == 1:
        return apply.transform(x, orders.tolist(), [axis], method, threads)[None, None]
    return many_orders.sweep(x, orders[:, None], [axis], method, threads)[:, None]
