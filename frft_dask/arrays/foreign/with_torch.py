"""`on_host.evaluate` as the PyTorch operator ``frft_dask::transform``, with its derivatives and its rule for vmap."""

from collections.abc import Sequence
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from frft_dask.arrays.arguments import checked_orders, plain_shape
from frft_dask.arrays.foreign import on_host
from frft_dask.arrays.foreign.with_array_api import AnyDevice, holds_an_array
from frft_dask.common.errors import InputError
from frft_dask.transforms.catalogue import Method

# NumPy has no such types.
_WIDENED = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
_SINGLE = (torch.complex64, torch.float32, torch.float16, torch.int8, torch.uint8, torch.int16, torch.uint16)


@torch.library.custom_op("frft_dask::transform", mutates_args=(), device_types="cpu")
def operator(
    x: Tensor,
    orders: Tensor,
    degrees: Sequence[int],
    axis: int,
    method: str,
    approx_order: int | None,
    adjoint: bool,
    threads: int,
) -> Tensor:
    """`axis` counts from 0. No `threads` means as many as PyTorch uses."""
    data, values = x.numpy(force=True), orders.numpy(force=True)
    chosen, threads = Method(method, approx_order), threads or torch.get_num_threads()
    found = on_host.evaluate(data, values, degrees, axis, chosen, adjoint, threads)
    # NumPy gives an axis of one entry any stride, and a compiler expects those of `_shape_only`.
    return torch.from_numpy(found.reshape(-1).reshape(found.shape))


@operator.register_fake
def _shape_only(x: Tensor, orders: Tensor, degrees: Sequence[int], *_: Any) -> Tensor:
    dtype = torch.complex64 if x.dtype in _SINGLE else torch.complex128
    return x.new_empty((orders.shape[0], len(degrees), *x.shape), dtype=dtype)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _call(*arguments: Any) -> Tensor:
    """An operator can have neither forward mode nor the transforms of `torch.func`. No tracer takes those."""
    return operator(*arguments) if _is_traced() else _Differentiable.apply(*arguments)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, orders, *ctx.options = inputs
    # Only the gradient to the orders needs the data, which may then be changed in place, as after an FFT.
    ctx.save_for_backward(x if ctx.needs_input_grad[1] else None, orders)
    ctx.data_dtype = x.dtype


def _real_inner_product(left: Tensor, right: Tensor, shape: Sequence[int]) -> Tensor:
    """Sum over all samples, or where the items have their own orders, down to the `shape` of those."""
    if shape:
        return (left.conj() * right).real.sum_to_size(shape)
    return torch.vdot(left.reshape(-1), right.reshape(-1).to(left.dtype)).real


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """With y = T x, the gradients are ``T* g`` to the data and ``Re <T'* g, x>`` to the order. One call gives both."""
    (x, orders), (degrees, axis, method, approx_order, adjoint, threads) = ctx.saved_tensors, ctx.options
    on_host.require_gradients(method)
    to_data, to_orders = [], []
    for order, for_this_order in zip(orders.unsqueeze(1), gradient, strict=False):
        slopes = []
        for degree, part in zip(degrees, for_this_order, strict=True):
            wanted = [degree] if x is None else [degree, degree + 1]
            pulled = _call(part, order, wanted, axis, method, approx_order, not adjoint, threads)[0]
            to_data.append(pulled[0])
            if x is not None:
                slopes.append(_real_inner_product(pulled[1], x, orders.shape[1:]))
        to_orders.append(sum(slopes))
    total = sum(to_data[1:], to_data[0]) if to_data else gradient.sum((0, 1))
    return (
        (total if ctx.data_dtype.is_complex else total.real).to(ctx.data_dtype) if ctx.needs_input_grad[0] else None,
        torch.stack(to_orders).to(orders.dtype) if x is not None and to_orders else None,  # type: ignore[arg-type]
        *[None] * len(ctx.options),
    )


def _batched(info: Any, in_dims: Any, x: Tensor, orders: Tensor, *options: Any) -> tuple[Tensor, int]:
    (data_dim, orders_dim, *_), (degrees, axis, *others) = in_dims, options
    if orders_dim is None:
        orders = orders.unsqueeze(1) if orders.ndim > 1 else orders
        return _call(x.movedim(data_dim, 0), orders, degrees, axis + 1, *others), 2
    orders = orders.movedim(orders_dim, 0)
    if data_dim is None:
        return _call(x, orders.flatten(0, 1), *options).unflatten(0, orders.shape[:2]), 0
    pairs = zip(x.movedim(data_dim, 0), orders, strict=True)
    return torch.stack([_call(*pair, *options) for pair in pairs]), 0


operator.register_autograd(_backward, setup_context=_remember)
operator.register_vmap(_batched)


class _Differentiable(torch.autograd.Function):
    backward, vmap = staticmethod(_backward), staticmethod(_batched)

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return operator(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:2])

    @staticmethod
    def jvp(ctx: Any, data_step: Tensor | None, orders_step: Tensor | None, *_: Any) -> Any:
        (degrees, *others), records = ctx.options, torch.is_grad_enabled()
        on_host.require_gradients(others[1])
        x, orders = (forward_ad.unpack_dual(each).primal for each in ctx.saved_tensors)
        # PyTorch calls this with forward mode off, so that an outer jvp would miss these steps. This turns it on.
        with torch.inference_mode(False), torch.set_grad_enabled(records):
            parts = [] if data_step is None else [_call(data_step, orders, degrees, *others)]
            if orders_step is not None:
                slopes = _call(x, orders, [degree + 1 for degree in degrees], *others)
                laid_out = orders_step.reshape(len(orders), 1, *(orders.shape[1:] or [1] * x.ndim))
                parts.append(slopes * laid_out.to(slopes.dtype))
            return sum(parts[1:], parts[0])


def _orders_as_tensor(orders: Any, device: torch.device | str, dtype: torch.dtype, may_be_complex: bool) -> Tensor:
    """Return a number, an array, or nested lists of those as one tensor, in steps that every tracer can follow.

    `dtype` is its type unless an order is complex.
    """
    if isinstance(orders, Tensor):
        if orders.dtype == torch.bool or (orders.is_complex() and not may_be_complex):
            raise InputError("An order must be a real number, or a real array of the data's own library.")
        return orders.to(device, torch.complex128 if orders.is_complex() else dtype)
    if type(orders) in (int, float):
        # In a product, a number stays a variable of a compiled program.
        return torch.ones((), dtype=dtype, device=device) * orders
    if isinstance(orders, (list, tuple)) and orders:
        parts = [_orders_as_tensor(part, device, dtype, may_be_complex) for part in orders]
        if all(plain_shape(part) == plain_shape(parts[0]) for part in parts):
            return torch.stack(parts)
    if torch.compiler.is_dynamo_compiling():  # It traces NumPy's arrays too, so they have no values to check.
        values = np.asarray(orders)
    else:
        values = checked_orders(orders, may_be_complex, may_be_nan=True)
    return _orders_as_tensor(torch.from_numpy(values), device, dtype, may_be_complex)


class TorchOnCpu:
    """See `dispatch.Library`. A compiler traces this, so it leaves every look at a value to the operator."""

    def __init__(self, method: Method, threads: int) -> None:
        self._method, self._threads = method, threads

    def orders(self, given: Any) -> Tensor:
        return _orders_as_tensor(given, "cpu", torch.float64, self._method.has_a_basis)

    def sweep(self, x: Tensor, orders: Tensor, axis: int) -> Tensor:
        x, method = x.to(_WIDENED.get(x.dtype, x.dtype)), self._method
        if torch.is_grad_enabled() and (x.requires_grad or orders.requires_grad):
            on_host.require_gradients(method.name)
        return _call(x, orders, [0], axis, method.name, method.approx_order, False, self._threads).squeeze(1)

    def transform(self, x: Tensor, order: Tensor, axis: int) -> Tensor:
        return self.sweep(x, order.unsqueeze(0), axis).squeeze(0)

    def stack(self, arrays: list[Tensor]) -> Tensor:
        return torch.stack(arrays)

    def unstack(self, array: Tensor) -> list[Tensor]:
        return list(array.unbind())


@torch.compiler.assume_constant_result
def _has_double_precision(device: torch.device) -> bool:
    return "float64" in array_api_compat.torch.__array_namespace_info__().dtypes(device=device)


class TorchOnDevice(AnyDevice):
    """This `dispatch.Library` takes PyTorch's own FFTs, in steps that its compiler and tracers can follow.

    They cannot follow how `array_api_compat` inspects an array, nor NumPy's tables for an order that is a number.
    """

    def _namespace_and_device(self, x: Tensor) -> tuple[Any, torch.device]:
        return array_api_compat.torch, x.device

    def _has_double_precision(self) -> bool:
        return _has_double_precision(self.device)

    def _needs_only_single_precision(self, dtype: torch.dtype) -> bool:
        return _WIDENED.get(dtype, dtype) in _SINGLE

    def _move_axis(self, array: Tensor, source: int, destination: int) -> Tensor:
        return array.movedim(source, destination)  # Its alias `moveaxis` has no rule for vmap.

    def _indices(self, n: int) -> Tensor:
        return torch.arange(n, dtype=self.order_dtype, device=self.device)

    def _padded_length(self, n: int) -> int:
        """Return a length of FFT for a convolution of `n` samples. Under a tracer it must hold for any `n`."""
        return 2 * n if _is_traced() else super()._padded_length(n)

    def orders(self, given: Any) -> Any:
        """Return the orders as a tensor if any of them is one or a tracer is at work, and otherwise as NumPy's."""
        if _is_traced() or isinstance(given, Tensor) or holds_an_array(given):
            return _orders_as_tensor(given, self.device, self.order_dtype, may_be_complex=False)
        return checked_orders(given, may_be_nan=True)

    def unstack(self, array: Any) -> list[Any]:
        return list(array.unbind() if isinstance(array, Tensor) else array)
