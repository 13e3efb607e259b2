"""Filtering in a fractional domain, and the search for the best such filter."""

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
    in_the_order_of,
    is_foreign,
    is_instance,
    is_lazy,
    one_or_two_axes,
    order_table,
    plain_shape,
    resolve_axes,
    unwrap,
)
from frft_dask.arrays.transforms import at_one_order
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


def _laid_along(response: Any, axes: Sequence[int], shape: Sequence[int]) -> Any:
    """With as many axes as the data."""
    wanted, own = tuple(shape[axis] for axis in axes), plain_shape(response)
    if len(own) == len(axes):
        response = response.T if list(axes) != sorted(axes) else response
        response = response[tuple(slice(None) if axis in axes else None for axis in range(len(shape)))]
    fits = response.ndim == len(shape) and all(a in (1, b) for a, b in zip(plain_shape(response), shape, strict=True))
    if own and not fits:
        raise InputError(f"The response has the shape {own}, and the data {tuple(shape)}. Give one of {wanted}.")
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
    axes, chosen = one_or_two_axes(axes), choose(method)
    turned = at_one_order(x, order, axes, chosen, workers)
    is_labelled = is_instance(x, "xarray", "DataArray")
    data = turned.data if is_labelled else turned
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
    found = resolve_axes(axes, data.ndim, x.dims if is_labelled else ())
    product = data * _laid_along(factor, found, plain_shape(data))
    if not is_labelled:
        return at_one_order(product, order, found, chosen, workers, sign=-1)
    filtered = at_one_order(turned.copy(deep=False, data=product), order, found, chosen, workers, sign=-1)
    return x.copy(deep=False, data=filtered.data)


def _examples(clean: Any, given: Operand) -> tuple[Any, Any]:
    """Both with one shape, and with the axes of an item last."""
    wanted, noisy = unwrap(in_the_order_of(given, clean), ()).data, given.data
    if not all(math.isfinite(size) for size in (*wanted.shape, *noisy.shape)):
        raise InputError("The number of examples is unknown. Call compute_chunk_sizes() first.")
    sizes = (1,) * (noisy.ndim - wanted.ndim) + wanted.shape
    if len(sizes) != noisy.ndim or any(
        size != full and (size != 1 or axis in given.axes)
        for axis, (size, full) in enumerate(zip(sizes, noisy.shape, strict=True))
    ):
        raise InputError(f"clean has the shape {wanted.shape}, and noisy {noisy.shape}. Give them the same shape.")
    if not noisy.size:
        raise InputError("There are no examples. Give at least one, and better some hundreds.")
    last = range(-len(given.axes), 0)
    return np.moveaxis(np.broadcast_to(wanted, noisy.shape), given.axes, last), np.moveaxis(noisy, given.axes, last)


def _summed(call: Callable[..., Array], clean: Any, noisy: Any, rank: int, threads: int) -> Array:
    if not (is_lazy(clean) or is_lazy(noisy)):
        return call(clean, noisy, threads=threads)
    from frft_dask.arrays import lazy

    return lazy.summed_over_items(call, clean, noisy, rank)


def _orders_at_once(clean: Any, noisy: Any, item_samples: int, count: int) -> int:
    is_read = is_lazy(clean) or is_lazy(noisy)
    room = machine.memory() // (2 * (machine.cores() + _WAITING_SUMS)) if is_read else _SUMS_IN_MEMORY
    fitting = max(1, room // (wiener.BYTES_FOR_A_BIN * item_samples))
    if is_read and fitting < count:
        logging.getLogger("frft_dask").warning(
            "The sums for only %d orders fit in memory, so the examples are read %d times. Fewer orders avoid that.",
            *(fitting, math.ceil(count / fitting)),
        )
    return fitting


def best_filter(
    clean: Any, noisy: Any, axes: tuple[Any, ...], orders: Any, method: Method, workers: int | None
) -> tuple[Array, Array, Array]:
    """The orders with a column for each axis, the mean squared error at each, and the response at the least."""
    given, rank = unwrap(noisy, axes), len(axes)
    clean, noisy = _examples(clean, given)
    default = _IMAGE_ORDERS if rank == 2 else _SIGNAL_ORDERS
    table = order_table(default if orders is None else orders, rank)
    if not len(table):
        raise InputError("orders is empty. Give at least one, or leave it out.")
    for n in noisy.shape[-rank:]:
        method.check_fits(n)
    over_examples = partial(_summed, clean=clean, noisy=noisy, rank=rank, threads=thread_count(workers))
    rounding = 8 * float(np.finfo(real_dtype(noisy.dtype)).eps) * (noisy.dtype.kind in "fc")
    step = _orders_at_once(clean, noisy, math.prod(noisy.shape[-rank:]), len(table))
    errors, best = np.full(len(table), np.inf), np.zeros(())
    for start in range(0, len(table), step):
        options: dict[str, Any] = {"orders": table[start : start + step], "method": method}
        responses, found = wiener.solved(over_examples(partial(wiener.moments, **options)), rounding)
        if not method.is_unitary:
            found = over_examples(partial(wiener.errors_after_inverting, responses=responses, **options))
        if found.min() < errors.min():
            best = responses[found.argmin()].copy()
        errors[start : start + step] = found
    return table, errors / noisy.size, best
