"""Transform PyTorch's tensors.

On a CPU, `on_host.evaluate` is the operator ``frft_dask::transform``, with its derivatives and its rule for vmap.
Elsewhere PyTorch's own operations do the work. TorchScript sees them as the one operator ``frft_dask::rotate``.
"""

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

# NumPy lacks these types, so they are widened first.
_WIDENED = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
# Data of these types is transformed in single precision.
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
    """Return `on_host.evaluate` of tensors. `axis` counts from 0, and 0 `threads` means as many as PyTorch uses."""
    data, values = x.numpy(force=True), orders.numpy(force=True)
    chosen = Method(method, approx_order)
    threads = threads or torch.get_num_threads()
    result = on_host.evaluate(data, values, degrees, axis, chosen, adjoint, threads)
    # NumPy gives an axis of one entry any stride, and a compiler expects those of `_shape_only`.
    return torch.from_numpy(result.reshape(-1).reshape(result.shape))


@operator.register_fake
def _shape_only(x: Tensor, orders: Tensor, degrees: Sequence[int], *_: Any) -> Tensor:
    dtype = torch.complex64 if x.dtype in _SINGLE else torch.complex128
    return x.new_empty((orders.shape[0], len(degrees), *x.shape), dtype=dtype)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _call(*arguments: Any) -> Tensor:
    """Call the operator: directly under a tracer, and otherwise through `_Differentiable`.

    An operator can have neither forward mode nor the transforms of `torch.func`, and no tracer takes a function that
    has them.
    """
    return operator(*arguments) if _is_traced() else _Differentiable.apply(*arguments)


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, orders, *ctx.options = inputs
    # Only the gradient to the orders needs the data. Otherwise the caller may change it in place, as after an FFT.
    ctx.save_for_backward(x if ctx.needs_input_grad[1] else None, orders)
    ctx.data_dtype = x.dtype


def _real_inner_product(left: Tensor, right: Tensor, shape: Sequence[int]) -> Tensor:
    """Return ``Re <left, right>``, summed over all samples, or down to the `shape` of the items' own orders."""
    if shape:
        return (left.conj() * right).real.sum_to_size(shape)
    return torch.vdot(left.reshape(-1), right.reshape(-1).to(left.dtype)).real


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """Return the gradients to the data and to the orders, and None for each option.

    With y = T x, they are ``T* g`` and ``Re <T'* g, x>``. One call gives both. `x` is None if the orders need none.
    """
    x, orders = ctx.saved_tensors
    degrees, axis, method, approx_order, adjoint, threads = ctx.options
    on_host.require_gradients(method)
    to_data, to_orders = [], []
    for order, order_gradient in zip(orders.unsqueeze(1), gradient, strict=False):
        slopes = []
        for degree, part in zip(degrees, order_gradient, strict=True):
            wanted = [degree] if x is None else [degree, degree + 1]
            pulled_back = _call(part, order, wanted, axis, method, approx_order, not adjoint, threads)[0]
            to_data.append(pulled_back[0])
            if x is not None:
                slopes.append(_real_inner_product(pulled_back[1], x, orders.shape[1:]))
        to_orders.append(sum(slopes))
    total = sum(to_data[1:], to_data[0]) if to_data else gradient.sum((0, 1))
    data_gradient = orders_gradient = None
    if ctx.needs_input_grad[0]:
        data_gradient = (total if ctx.data_dtype.is_complex else total.real).to(ctx.data_dtype)
    if x is not None and to_orders:
        orders_gradient = torch.stack(to_orders).to(orders.dtype)  # type: ignore[arg-type]
    return data_gradient, orders_gradient, *[None] * len(ctx.options)


def _batched(info: Any, in_dims: Any, x: Tensor, orders: Tensor, *options: Any) -> tuple[Tensor, int]:
    """Return the result under vmap, and the axis of it that is mapped over."""
    data_dim, orders_dim, *_ = in_dims
    degrees, axis, *others = options
    if orders_dim is None:
        orders = orders.unsqueeze(1) if orders.ndim > 1 else orders
        return _call(x.movedim(data_dim, 0), orders, degrees, axis + 1, *others), 2
    orders = orders.movedim(orders_dim, 0)
    if data_dim is None:
        return _call(x, orders.flatten(0, 1), *options).unflatten(0, orders.shape[:2]), 0
    pairs = zip(x.movedim(data_dim, 0), orders, strict=True)
    return torch.stack([_call(*pair, *options) for pair in pairs]), 0


operator.register_autograd(_backward, setup_context=_save_for_backward)
operator.register_vmap(_batched)


class _Differentiable(torch.autograd.Function):
    """This function adds forward mode and the transforms of `torch.func` to the operator."""

    backward, vmap = staticmethod(_backward), staticmethod(_batched)

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return operator(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save_for_backward(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:2])

    @staticmethod
    def jvp(ctx: Any, data_tangent: Tensor | None, orders_tangent: Tensor | None, *_: Any) -> Any:
        """Return the result's tangent. That along the orders is the derivative of the next degree."""
        degrees, *others = ctx.options
        _axis, method, *_rest = others
        is_recording = torch.is_grad_enabled()
        on_host.require_gradients(method)
        x, orders = (forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors)
        # PyTorch calls this with forward mode off, so that an outer jvp would miss these steps. This turns it on.
        with torch.inference_mode(False), torch.set_grad_enabled(is_recording):
            parts = [] if data_tangent is None else [_call(data_tangent, orders, degrees, *others)]
            if orders_tangent is not None:
                slopes = _call(x, orders, [degree + 1 for degree in degrees], *others)
                item_shape = orders.shape[1:] if orders.ndim > 1 else [1] * x.ndim
                broadcast_tangent = orders_tangent.reshape(len(orders), 1, *item_shape)
                parts.append(slopes * broadcast_tangent.to(slopes.dtype))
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
    """This `dispatch.Library` transforms PyTorch's tensors on a CPU by our own code.

    A compiler traces it, so only the operator looks at values.
    """

    def __init__(self, method: Method, threads: int) -> None:
        self._method, self._threads = method, threads

    def orders(self, orders: Any) -> Tensor:
        return _orders_as_tensor(orders, "cpu", torch.float64, self._method.has_a_basis)

    def sweep(self, x: Tensor, orders: Tensor, axis: int) -> Tensor:
        x = x.to(_WIDENED.get(x.dtype, x.dtype))
        method = self._method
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

    def _rotated(self, x: Tensor, order: Any, axis: int) -> Tensor:
        if torch.jit.is_tracing():
            return torch.ops.frft_dask.rotate(x, order, axis, self._method)
        return super()._rotated(x, order, axis)

    def _orders_at_once(self, x: Tensor) -> int:
        """Return how many orders of a sweep are computed together. Under a tracer it must suit any size of `x`."""
        return 1 if _is_traced() else super()._orders_at_once(x)

    def orders(self, orders: Any) -> Any:
        """Return the orders as a tensor if any of them is one or a tracer is at work, and otherwise as NumPy's."""
        if _is_traced() or isinstance(orders, Tensor) or holds_an_array(orders):
            return _orders_as_tensor(orders, self.device, self.order_dtype, may_be_complex=False)
        return checked_orders(orders, may_be_nan=True)

    def unstack(self, array: Any) -> list[Any]:
        return list(array.unbind() if isinstance(array, Tensor) else array)


torch.library.define("frft_dask::rotate", "(Tensor x, Tensor order, int axis, str method) -> Tensor")


@torch.library.impl("frft_dask::rotate", "CompositeImplicitAutograd")
def _hidden_from_torchscript(x: Tensor, order: Tensor, axis: int, method: str) -> Tensor:
    """Return the transform as one step of a traced program, whose gradient autograd takes.

    On a GPU, TorchScript would fuse and differentiate the steps itself, and omit the conjugates of complex products.
    """
    return TorchOnDevice(x, method)._rotated(x, order, axis)
