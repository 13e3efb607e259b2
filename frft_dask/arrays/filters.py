"""Filter in a fractional domain, and search for the best such filter."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import (
    AxisLike,
    Operand,
    is_foreign,
    is_instance,
    is_lazy,
    one_or_two_axes,
    order_table,
    plain_shape,
    resolve_axes,
    unwrap,
    with_dims_of,
)
from frft_dask.arrays.transforms import transform_array
from frft_dask.common import machine
from frft_dask.common.dtypes import Array, real_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.transforms import wiener
from frft_dask.transforms.catalogue import Method, choose

# Order 2 only mirrors, so orders from 0 to 2 give every filter. Both grids hold 0 and 1.
_SIGNAL_ORDERS = np.arange(200) / 100
_IMAGE_ORDERS = np.array([(down, across) for across in range(20) for down in range(20)]) / 10
_SUMS_IN_MEMORY = 64 << 20
# Each of Dask's threads holds a copy of the sums, and a few more wait to be added.
_WAITING_SUMS = 8


def _broadcastable_response(response: Any, axes: Sequence[int], shape: Sequence[int]) -> Any:
    """Return `response` with as many axes as data of that `shape`, to which it broadcasts, or refuse it."""
    wanted = tuple(shape[axis] for axis in axes)
    original_shape = plain_shape(response)
    if len(original_shape) == len(axes):
        response = response.T if list(axes) != sorted(axes) else response
        response = response[tuple(slice(None) if axis in axes else None for axis in range(len(shape)))]
    sizes = plain_shape(response)
    fits = len(sizes) == len(shape) and all(size in (1, full) for size, full in zip(sizes, shape, strict=True))
    if original_shape and not fits:
        raise InputError(
            f"The response has the shape {original_shape}, and the data {tuple(shape)}. Give one of {wanted}."
        )
    return response


def frfilter(
    x: Any,
    order: ArrayLike,
    response: Any,
    axes: AxisLike | Sequence[AxisLike] = (-1,),
    *,
    method: str = "shear",
    workers: int | None = None,
) -> Any:
    """Filter in a fractional domain: ``ifrft(response * frft(x, order), order)``.

    At order 1 this is an ordinary filter, and at order 0 a window. Between them it cuts the time-frequency plane along
    a slanted line, and so parts what overlaps both in time and in frequency.

    Parameters
    ----------
    x
        Signals or images, as for `frft`.
    order
        As for `frft`, or with two axes as for `frft2`.
    response
        A factor for each sample of the transform, with the sizes of `axes` in their sequence. It may also have all
        the axes of `x`, and broadcast to it.
    axes
        One axis for signals, or two for images.
    method, workers
        As for `frft`.

    Returns
    -------
    array
        Complex, with the shape of `x` and in its precision.

    References
    ----------
    Ozaktas, Barshan, Mendlovic and Onural, "Convolution, filtering, and multiplexing in fractional Fourier domains
    and their relation to chirp and wavelet transforms", J. Opt. Soc. Am. A 11, 1994.

    Examples
    --------
    >>> t = fd.coordinates(256)
    >>> pulse, sweep = np.exp(-np.pi * t**2), np.exp(1j * np.pi * (t + 4) ** 2 - (t / 2.5) ** 2)
    >>> kept = fd.frfilter(pulse + sweep, 1.5, abs(t) < 1.8)
    >>> bool(abs(kept - pulse).max() < 0.01)
    True
    """
    axes = one_or_two_axes(axes)
    chosen = choose(method)
    transformed = transform_array(x, order, axes, chosen, workers)
    is_labelled = is_instance(x, "xarray", "DataArray")
    data = transformed.data if is_labelled else transformed
    if is_foreign(data):
        from frft_dask.arrays.foreign import dispatch

        library = dispatch.on_its_device(data, chosen)
        factor = response if is_foreign(response) else library.xp.asarray(np.array(response), device=library.device)
        factor = library.xp.astype(factor, data.dtype)
    else:
        factor = response if is_lazy(response) else np.asarray(response)
        if factor.dtype.kind not in "biufc":
            raise InputError(f"The response is {response!r:.80}. Give a number for each sample.")
        factor = factor.astype(data.dtype)
    indices = resolve_axes(axes, data.ndim, x.dims if is_labelled else ())
    product = data * _broadcastable_response(factor, indices, plain_shape(data))
    if not is_labelled:
        return transform_array(product, order, indices, chosen, workers, sign=-1)
    filtered = transform_array(transformed.copy(deep=False, data=product), order, indices, chosen, workers, sign=-1)
    return x.copy(deep=False, data=filtered.data)


def _aligned_examples(clean: Any, operand: Operand) -> tuple[Any, Any]:
    """Return the clean and the noisy examples with one shape, and with the axes of an item last."""
    clean = unwrap(with_dims_of(operand, clean), ()).data
    noisy = operand.data
    if not all(math.isfinite(size) for size in (*clean.shape, *noisy.shape)):
        raise InputError("The number of examples is unknown. Call compute_chunk_sizes() first.")
    sizes = (1,) * (noisy.ndim - clean.ndim) + clean.shape
    # The clean examples may broadcast along the batch, but not along the axes of an item.
    fits = len(sizes) == noisy.ndim and all(
        size == noisy.shape[axis] or (size == 1 and axis not in operand.axes) for axis, size in enumerate(sizes)
    )
    if not fits:
        raise InputError(f"clean has the shape {clean.shape}, and noisy {noisy.shape}. Give them the same shape.")
    if not noisy.size:
        raise InputError("There are no examples. Give at least one, and better some hundreds.")
    last = range(-len(operand.axes), 0)
    return np.moveaxis(np.broadcast_to(clean, noisy.shape), operand.axes, last), np.moveaxis(noisy, operand.axes, last)


def _sum_over_examples(call: Callable[..., Array], clean: Any, noisy: Any, rank: int, threads: int) -> Array:
    if not (is_lazy(clean) or is_lazy(noisy)):
        return call(clean, noisy, threads=threads)
    from frft_dask.arrays import lazy

    return lazy.summed_over_items(call, clean, noisy, rank)


def _orders_at_once(clean: Any, noisy: Any, item_samples: int, count: int) -> int:
    """Return for how many orders the sums fit in memory. Warn if lazy examples must be read more than once."""
    is_any_lazy = is_lazy(clean) or is_lazy(noisy)
    room = machine.memory() // (2 * (machine.cores() + _WAITING_SUMS)) if is_any_lazy else _SUMS_IN_MEMORY
    fitting = max(1, room // (wiener.BYTES_FOR_A_BIN * item_samples))
    if is_any_lazy and fitting < count:
        logging.getLogger("frft_dask").warning(
            "The sums for only %d orders fit in memory, so the examples are read %d times. Fewer orders avoid that.",
            fitting,
            math.ceil(count / fitting),
        )
    return fitting


def best_filter(
    clean: Any, noisy: Any, axes: tuple[Any, ...], orders: Any, method: Method, workers: int | None
) -> tuple[Array, Array, Array]:
    """Fit Wiener's filter to the examples at each order, and keep the best.

    Return the orders with a column for each axis, the mean squared error at each, and the response at the least error.
    """
    operand = unwrap(noisy, axes)
    rank = len(axes)
    clean, noisy = _aligned_examples(clean, operand)
    default = _IMAGE_ORDERS if rank == 2 else _SIGNAL_ORDERS
    table = order_table(default if orders is None else orders, rank)
    if not len(table):
        raise InputError("orders is empty. Give at least one, or leave it out.")
    for n in noisy.shape[-rank:]:
        method.check_fits(n)
    over_examples = partial(_sum_over_examples, clean=clean, noisy=noisy, rank=rank, threads=thread_count(workers))
    rounding = 8 * float(np.finfo(real_dtype(noisy.dtype)).eps) if noisy.dtype.kind in "fc" else 0.0
    step = _orders_at_once(clean, noisy, math.prod(noisy.shape[-rank:]), len(table))
    errors = np.full(len(table), np.inf)
    best_response = np.zeros(())
    for start in range(0, len(table), step):
        options: dict[str, Any] = {"orders": table[start : start + step], "method": method}
        responses, new_errors = wiener.solve_responses(over_examples(partial(wiener.moments, **options)), rounding)
        if not method.is_unitary:
            new_errors = over_examples(partial(wiener.errors_after_inverting, responses=responses, **options))
        if new_errors.min() < errors.min():
            best_response = responses[new_errors.argmin()].copy()
        errors[start : start + step] = new_errors
    return table, errors / noisy.size, best_response
