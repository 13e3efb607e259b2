"""The fractional Fourier transform and its relatives."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import (
    AxisLike,
    Operand,
    checked_orders,
    is_foreign,
    order_per_axis,
    order_table,
    two_axes,
    unwrap,
    whole_number,
)
from frft_dask.arrays.labelled import label_sweep, relabel
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.transforms import apply, gain, many_orders
from frft_dask.transforms.bases import library
from frft_dask.transforms.catalogue import Method, choose
from frft_dask.transforms.convention import offsets

_EAGER: dict[str, Any] = {"transform": apply.transform, "sweep": many_orders.sweep}


def _compute(name: str, given: Operand, orders: Any, method: Method, workers: int | None) -> Any:
    threads = thread_count(workers)
    if method.has_a_basis:
        lengths = [given.data.shape[axis] for axis in given.axes]
        for n in lengths:
            method.check_fits(n)
        for row in orders[np.imag(orders).any(axis=1)] if name == "sweep" else [orders]:
            gain.check_orders(method, lengths, row, complex_dtype(given.data.dtype))
    if isinstance(given.data, np.ndarray):
        return _EAGER[name](given.data, orders, given.axes, method, threads)
    from frft_dask.arrays import lazy

    return getattr(lazy, name)(given.data, orders, given.axes, method)


def transformed(given: Operand, orders: Sequence[Any], method: Method, workers: int | None) -> Any:
    """With an order for each of its axes."""
    result = _compute("transform", given, orders, method, workers)
    return result if given.labelled is None else relabel(given.labelled, result, given.axes, given.labelled.dims)


def at_one_order(x: Any, order: Any, axes: tuple[Any, ...], method: Method, workers: int | None, sign: int = 1) -> Any:
    is_short = type(x) is np.ndarray and x.ndim == 1 and 0 < len(x) <= apply.LONGEST_SHORT and axes == (-1,)
    if is_short and isinstance(order, float) and math.isfinite(order) and workers is None and not method.has_a_basis:
        return apply.one_short_signal(x, sign * order, method)

    def plainly(x: Any, order: Any) -> Any:
        orders = [sign * each for each in order_per_axis(order, len(axes), method.has_a_basis)]
        return transformed(unwrap(x, axes), orders, method, workers)

    if not is_foreign(x):
        return plainly(x, order)
    from frft_dask.arrays.foreign import dispatch

    return dispatch.compute(x, order, axes, method, plainly, workers, sweeps=False, sign=sign)


def _sweep(x: Any, orders: Any, axes: tuple[Any, ...], method: Method, workers: int | None) -> Any:
    def plainly(x: Any, orders: Any) -> Any:
        given, table = unwrap(x, axes), order_table(orders, len(axes), method.has_a_basis)
        result = _compute("sweep", given, table, method, workers)
        return result if given.labelled is None else label_sweep(given.labelled, result, given.axes, table)

    if not is_foreign(x):
        return plainly(x, orders)
    from frft_dask.arrays.foreign import dispatch

    return dispatch.compute(x, orders, axes, method, plainly, workers, sweeps=True, sign=1)


def frft(
    x: Any,
    order: float,
    axis: AxisLike = -1,
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """The fractional Fourier transform of `x` along `axis`.

    Sample n of N lies at ``t = (n - N//2) / sqrt(N)``, before and after. With ``a = order * pi/2``::

        F(u) = sqrt(1 - i cot a) * integral exp(i pi ((t^2 + u^2) cot a - 2 t u csc a)) f(t) dt

    Order 1 is ``fftshift(fft(ifftshift(x), norm="ortho"))``.

    Parameters
    ----------
    x
        A NumPy array, a Dask array (the result is lazy), an xarray DataArray, or an array of PyTorch, JAX or CuPy.
        It is not changed. All other axes are a batch.
    order
        Any finite number. The period is 4. For another library's data it may be that library's, and get a gradient.
    axis
        An index, or for a DataArray a dimension's name.
    method
        shear, polyphase, ozaktas, fresnel, candan, pei, krawtchouk or weighted. ``shear`` is the
        fastest and inverts exactly; ``polyphase`` keeps the whole peak of a chirp that fills the
        band, but inverts only what lies within the disc of the time-frequency plane.
    approx_order
        For ``candan``, the even order of its difference formula. The default is the exact limit.
    workers
        Threads for a NumPy array; -1 means every core.

    Returns
    -------
    An array like `x`: complex64 for single precision and integers of up to 16 bits, else complex128.

    Examples
    --------
    >>> t = coordinates(256)
    >>> focused = frft(np.exp(1j * np.pi * 0.5 * t**2), 1 + 2 / np.pi * np.arctan(0.5))
    >>> int(np.abs(focused).argmax())
    128
    """
    return at_one_order(x, order, (axis,), choose(method, approx_order), workers)


def ifrft(
    x: Any,
    order: float,
    axis: AxisLike = -1,
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """The inverse of `frft`: the transform at ``-order``."""
    return at_one_order(x, order, (axis,), choose(method, approx_order), workers, sign=-1)


def frft2(
    x: Any,
    order: float | Sequence[float],
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """`frft` along two axes, at one order or at one for each."""
    return at_one_order(x, order, two_axes(axes), choose(method, approx_order), workers)


def ifrft2(
    x: Any,
    order: float | Sequence[float],
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """The inverse of `frft2`."""
    return at_one_order(x, order, two_axes(axes), choose(method, approx_order), workers, sign=-1)


def sweep(
    x: Any,
    orders: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """`frft` at each of `orders`, with the shape ``(len(orders), *x.shape)``.

    A method with an eigenbasis projects once, and is far faster where the orders are evenly spaced.
    """
    return _sweep(x, orders, (axis,), choose(method, approx_order), workers)


def sweep2(
    x: Any,
    orders: ArrayLike,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """`frft2` at each of `orders`, which has the shape (K,) or (K, 2). The result has ``(K, *x.shape)``."""
    return _sweep(x, orders, two_axes(axes), choose(method, approx_order), workers)


def mfrft(
    x: Any,
    orders: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "candan",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """The multi-parametric transform: eigenvector j, of index k, is multiplied by ``exp(-i k orders[j] pi/2)``.

    `method` is candan, pei, krawtchouk or givens. `eigenbasis` gives the vectors, in this sequence.
    """
    given, values = unwrap(x, (axis,)), checked_orders(orders, True)
    n = given.data.shape[given.axes[0]]
    if values.shape != (n,):
        raise InputError(f"The orders have the shape {values.shape}. Give {n}: one for each eigenvector.")
    return transformed(given, [values], choose(method, approx_order, "multi"), workers)


def imfrft(
    x: Any,
    orders: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "candan",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """The inverse of `mfrft`."""
    return mfrft(x, -checked_orders(orders, True), axis, method=method, approx_order=approx_order, workers=workers)


def _at_one_order_of_a_half(x: Any, order: Any, axis: AxisLike, kind: str, workers: int | None) -> Any:
    return transformed(unwrap(x, (axis,)), order_per_axis(order, 1, True), choose("candan", kind=kind), workers)


def frct(x: Any, order: float, axis: AxisLike = -1, *, workers: int | None = None) -> Any:
    """The fractional cosine transform. Order 1 is the orthonormal DCT-I, and the period is 2."""
    return _at_one_order_of_a_half(x, order, axis, "cosine", workers)


def frst(x: Any, order: float, axis: AxisLike = -1, *, workers: int | None = None) -> Any:
    """The fractional sine transform. Order 1 is the orthonormal DST-I, and the period is 2."""
    return _at_one_order_of_a_half(x, order, axis, "sine", workers)


class Eigenbasis(NamedTuple):
    """At order a, the column ``vectors[:, j]`` is multiplied by ``exp(-i indices[j] a pi/2)``."""

    vectors: Array
    indices: Array


def eigenbasis(n: int, method: str = "candan", *, approx_order: int | None = None) -> Eigenbasis:
    """The orthonormal basis of candan, pei, krawtchouk or givens for length `n`, by ascending index.

    >>> eigenbasis(6).indices
    array([0, 1, 2, 3, 4, 6])
    """
    chosen = choose(method, approx_order, "multi")
    key = library.BasisKey(chosen.name, whole_number("The length", n), chosen.approx_order)
    return Eigenbasis(*library.get(key).dense())


def coordinates(n: int, method: str = "shear") -> Array:
    """Where the `n` samples lie, in every fractional domain: ``(arange(n) - n//2) / sqrt(n)``.

    The method krawtchouk alone is centred on ``(n - 1) / 2``.

    >>> coordinates(4)
    array([-1. , -0.5,  0. ,  0.5])
    """
    n = whole_number("The length", n)
    name = choose(method, kind="multi" if method == "givens" else "fourier").name
    return (np.arange(n) - (n - 1) / 2 if name == "krawtchouk" else offsets(n)) / np.sqrt(n)
