"""Compute the fractional Fourier transform and its relatives."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import (
    AxisLike,
    Operand,
    checked_item_orders,
    checked_orders,
    is_foreign,
    is_lazy,
    is_shared_order,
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
from frft_dask.transforms import apply, gain, many_orders, per_item_orders
from frft_dask.transforms.bases import library
from frft_dask.transforms.catalogue import Method, choose
from frft_dask.transforms.convention import offsets

# Each operation on NumPy arrays. `lazy` has a function of the same name for Dask arrays.
_ON_NUMPY: dict[str, Any] = {
    "transform": apply.transform,
    "sweep": many_orders.sweep,
    "transform_at_own_orders": per_item_orders.transform,
}


def _compute(operation: str, operand: Operand, orders: Any, method: Method, workers: int | None) -> Any:
    """Check that the method suits the data, and return the result of `operation`, as a NumPy or Dask array."""
    threads = thread_count(workers)
    if method.has_a_basis:
        lengths = [operand.data.shape[axis] for axis in operand.axes]
        for n in lengths:
            method.check_fits(n)
        # Only a complex order can make the result overflow.
        rows_to_check = orders[np.imag(orders).any(axis=1)] if operation == "sweep" else [orders]
        for row in rows_to_check:
            if not any(map(is_lazy, row)):
                gain.check_orders(method, lengths, row, complex_dtype(operand.data.dtype))
    if isinstance(operand.data, np.ndarray):
        return _ON_NUMPY[operation](operand.data, orders, operand.axes, method, threads)
    from frft_dask.arrays import lazy

    return getattr(lazy, operation)(operand.data, orders, operand.axes, method)


def _transformed(
    operand: Operand, orders: Sequence[Any], method: Method, workers: int | None, operation: str = "transform"
) -> Any:
    """Return the data transformed along each of its axes at the order, or the items' orders, for that axis."""
    result = _compute(operation, operand, orders, method, workers)
    return (
        result if operand.labelled is None else relabel(operand.labelled, result, operand.axes, operand.labelled.dims)
    )


def transform_array(
    x: Any, order: Any, axes: tuple[Any, ...], method: Method, workers: int | None, sign: int = 1
) -> Any:
    """Return the transform of any kind of array along `axes`, at one order or at one for each item.

    `sign` is -1 for the inverse.
    """
    is_short = type(x) is np.ndarray and x.ndim == 1 and 0 < len(x) <= apply.LONGEST_SHORT and axes == (-1,)
    if is_short and isinstance(order, float) and math.isfinite(order) and workers is None and not method.has_a_basis:
        return apply.one_short_signal(x, sign * order, method)

    def on_numpy_or_dask(x: Any, order: Any) -> Any:
        operand = unwrap(x, axes)
        if not hasattr(order, "shape") and not isinstance(order, float):
            order = checked_orders(order, method.has_a_basis, may_be_nan=True)
        if is_shared_order(getattr(order, "shape", ()), len(axes)):
            orders = order_per_axis(order, len(axes), method.has_a_basis)
            return _transformed(operand, [sign * along_axis for along_axis in orders], method, workers)
        orders = checked_item_orders(operand, order, method.has_a_basis)
        return _transformed(
            operand, [sign * along_axis for along_axis in orders], method, workers, "transform_at_own_orders"
        )

    if not is_foreign(x):
        return on_numpy_or_dask(x, order)
    from frft_dask.arrays.foreign import dispatch

    return dispatch.compute(x, order, axes, method, on_numpy_or_dask, workers, sweeps=False, sign=sign)


def _sweep(x: Any, orders: Any, axes: tuple[Any, ...], method: Method, workers: int | None) -> Any:
    def on_numpy_or_dask(x: Any, orders: Any) -> Any:
        operand = unwrap(x, axes)
        table = order_table(orders, len(axes), method.has_a_basis)
        result = _compute("sweep", operand, table, method, workers)
        return result if operand.labelled is None else label_sweep(operand.labelled, result, operand.axes, table)

    if not is_foreign(x):
        return on_numpy_or_dask(x, orders)
    from frft_dask.arrays.foreign import dispatch

    return dispatch.compute(x, orders, axes, method, on_numpy_or_dask, workers, sweeps=True, sign=1)


def frft(
    x: Any,
    order: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """Return the fractional Fourier transform (FrFT) of `x` along `axis`.

    Sample n of N lies at ``t = (n - N//2) / sqrt(N)``, before and after. With ``a = order * pi/2``::

        F(u) = sqrt(1 - i cot a) * integral exp(i pi ((t^2 + u^2) cot a - 2 t u csc a)) f(t) dt

    Order 1 is ``fftshift(fft(ifftshift(x), norm="ortho"))``.

    Parameters
    ----------
    x
        A NumPy array, a Dask array (the result is lazy), an xarray DataArray, or an array of PyTorch, JAX or CuPy.
        It is not changed. All other axes are a batch.
    order
        Any finite number. The period is 4. An array that broadcasts to the batch gives each signal its own order, and
        NaN where that is NaN. For another library's data it may be that library's, and get a gradient.
        With an eigenbasis it may be complex: eigenvector k is still multiplied by ``exp(-i k order pi/2)``.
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
    array
        Like `x`: complex64 for half and single precision and integers of up to 16 bits, else complex128.

    References
    ----------
    Ozaktas, Arikan, Kutay and Bozdagi, "Digital computation of the fractional Fourier transform", IEEE Trans. Signal
    Processing 44, 1996. The method ``shear`` is that of Garcia, Mas and Dorsch, Applied Optics 35, 1996.

    Examples
    --------
    >>> t = fd.coordinates(256)
    >>> focused = fd.frft(np.exp(1j * np.pi * 0.5 * t**2), 1 + 2 / np.pi * np.arctan(0.5))
    >>> int(np.abs(focused).argmax())
    128
    """
    return transform_array(x, order, (axis,), choose(method, approx_order), workers)


def ifrft(
    x: Any,
    order: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """Return the inverse of `frft`: the transform at ``-order``.

    Parameters
    ----------
    x, order, axis, method, approx_order, workers
        As for `frft`.

    Returns
    -------
    array
        Complex, with the shape of `x`. With ``polyphase`` only what lies in the time-frequency disc comes back.

    Examples
    --------
    >>> fd.ifrft(fd.frft([1.0, 2.0, 3.0], 0.3), 0.3).real.round(9)
    array([1., 2., 3.])
    """
    return transform_array(x, order, (axis,), choose(method, approx_order), workers, sign=-1)


def frft2(
    x: Any,
    order: ArrayLike,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """Return the separable 2-D transform: `frft` along two axes.

    Parameters
    ----------
    x, method, approx_order, workers
        As for `frft`.
    order
        One number, or one for each of `axes`. With more axes before those two, each image has its own pair.
    axes
        Two indices, or dimension names. All others are a batch.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    References
    ----------
    Sahin, Ozaktas and Mendlovic, "Optical implementations of two-dimensional fractional Fourier transforms and linear
    canonical transforms with arbitrary parameters", Applied Optics 37, 1998.

    Examples
    --------
    >>> float(abs(fd.frft2(np.ones((4, 4)), 1))[2, 2])
    4.0
    """
    return transform_array(x, order, two_axes(axes), choose(method, approx_order), workers)


def ifrft2(
    x: Any,
    order: ArrayLike,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """Return the inverse of `frft2`.

    Parameters
    ----------
    x, order, axes, method, approx_order, workers
        As for `frft2`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    Examples
    --------
    >>> bool(np.allclose(fd.ifrft2(fd.frft2(np.eye(5), (0.3, 1.2)), (0.3, 1.2)), np.eye(5)))
    True
    """
    return transform_array(x, order, two_axes(axes), choose(method, approx_order), workers, sign=-1)


def sweep(
    x: Any,
    orders: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "shear",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """Return `frft` at many orders.

    Its squared magnitude is the Radon-Wigner transform, in which an LFM chirp is a point.

    Parameters
    ----------
    x, axis, method, approx_order, workers
        As for `frft`. An eigenbasis projects once, and is far faster where the orders are evenly spaced.
    orders
        ``(K,)``.

    Returns
    -------
    array
        ``(K, *x.shape)``, complex. A DataArray gets the dimension ``order``.

    References
    ----------
    Lohmann and Soffer, "Relationships between the Radon-Wigner and fractional Fourier transforms", J. Opt. Soc. Am. A
    11, 1994.

    Examples
    --------
    >>> chirp = np.exp(1j * np.pi * fd.coordinates(256) ** 2)
    >>> int(abs(fd.sweep(chirp, [0.5, 1.0, 1.5])).max(axis=1).argmax())
    2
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
    """Return `frft2` at many orders.

    Parameters
    ----------
    x, axes, method, approx_order, workers
        As for `frft2`.
    orders
        ``(K,)``, or ``(K, 2)`` for one along each axis.

    Returns
    -------
    array
        ``(K, *x.shape)``, complex.

    Examples
    --------
    >>> fd.sweep2(np.ones((8, 6)), [(0.2, 0.4), (0.2, 0.9)]).shape
    (2, 8, 6)
    """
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
    """Return the multi-parametric transform, which has an order for each eigenvector.

    Eigenvector j, of index k, is multiplied by ``exp(-i k orders[j] pi/2)``.

    Parameters
    ----------
    x
        Signals of N samples: a NumPy array, a Dask array or a DataArray.
    orders
        ``(N,)``, in the sequence of `eigenbasis`. They may be complex.
    method
        candan, pei, krawtchouk or givens.
    axis, approx_order, workers
        As for `frft`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    References
    ----------
    Pei and Hsue, "The multiple-parameter discrete fractional Fourier transform", IEEE Signal Processing Letters 13,
    2006.

    Examples
    --------
    >>> x = np.arange(8.0)
    >>> bool(np.allclose(fd.mfrft(x, [0.3] * 8), fd.frft(x, 0.3, method="candan")))
    True
    """
    operand = unwrap(x, (axis,))
    values = checked_orders(orders, may_be_complex=True)
    n = operand.data.shape[operand.axes[0]]
    if values.shape != (n,):
        raise InputError(f"The orders have the shape {values.shape}. Give {n}: one for each eigenvector.")
    return _transformed(operand, [values], choose(method, approx_order, "multi"), workers)


def imfrft(
    x: Any,
    orders: ArrayLike,
    axis: AxisLike = -1,
    *,
    method: str = "candan",
    approx_order: int | None = None,
    workers: int | None = None,
) -> Any:
    """Return the inverse of `mfrft`.

    Parameters
    ----------
    x, orders, axis, method, approx_order, workers
        As for `mfrft`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    Examples
    --------
    >>> key = [0.3, 1.7, 2.2]
    >>> fd.imfrft(fd.mfrft([1.0, 2.0, 3.0], key), key).real.round(9)
    array([1., 2., 3.])
    """
    opposite = -checked_orders(orders, may_be_complex=True)
    return mfrft(x, opposite, axis, method=method, approx_order=approx_order, workers=workers)


def _cosine_or_sine_transform(x: Any, order: Any, axis: AxisLike, kind: str, workers: int | None) -> Any:
    operand = unwrap(x, (axis,))
    orders = order_per_axis(order, 1, may_be_complex=True)
    return _transformed(operand, orders, choose("candan", kind=kind), workers)


def frct(x: Any, order: float, axis: AxisLike = -1, *, workers: int | None = None) -> Any:
    """Return the fractional cosine transform. Order 1 is the orthonormal DCT-I, and the period is 2.

    Parameters
    ----------
    x
        A NumPy array, a Dask array or a DataArray.
    order, axis, workers
        As for `frft`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    References
    ----------
    Pei and Yeh, "The discrete fractional cosine and sine transforms", IEEE Trans. Signal Processing 49, 2001.

    Examples
    --------
    >>> from scipy.fft import dct
    >>> bool(np.allclose(fd.frct(np.arange(5.0), 1), dct(np.arange(5.0), 1, norm="ortho")))
    True
    """
    return _cosine_or_sine_transform(x, order, axis, "cosine", workers)


def frst(x: Any, order: float, axis: AxisLike = -1, *, workers: int | None = None) -> Any:
    """Return the fractional sine transform. Order 1 is the orthonormal DST-I, and the period is 2.

    Parameters
    ----------
    x
        A NumPy array, a Dask array or a DataArray.
    order, axis, workers
        As for `frft`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    References
    ----------
    Pei and Yeh, "The discrete fractional cosine and sine transforms", IEEE Trans. Signal Processing 49, 2001.

    Examples
    --------
    >>> from scipy.fft import dst
    >>> bool(np.allclose(fd.frst(np.arange(5.0), 1), dst(np.arange(5.0), 1, norm="ortho")))
    True
    """
    return _cosine_or_sine_transform(x, order, axis, "sine", workers)


class Eigenbasis(NamedTuple):
    """An eigenbasis holds a method's discrete Hermite-Gauss functions, as `eigenbasis` returns them.

    Attributes
    ----------
    vectors : ndarray
        ``(N, N)``, real. At order a, column j is multiplied by ``exp(-i indices[j] a pi/2)``.
    indices : ndarray
        ``(N,)``: the index of the Hermite-Gauss function which each vector stands for.
    """

    vectors: Array
    indices: Array


def eigenbasis(n: int, method: str = "candan", *, approx_order: int | None = None) -> Eigenbasis:
    """Return the discrete Hermite-Gauss functions behind a method, by ascending index.

    Parameters
    ----------
    n
        The length.
    method
        candan, pei, krawtchouk or givens.
    approx_order
        As for `frft`.

    Returns
    -------
    Eigenbasis

    References
    ----------
    Candan, Kutay and Ozaktas, "The discrete fractional Fourier transform", IEEE Trans. Signal Processing 48, 2000.

    Examples
    --------
    >>> fd.eigenbasis(6).indices
    array([0, 1, 2, 3, 4, 6])
    """
    chosen = choose(method, approx_order, "multi")
    key = library.BasisKey(chosen.name, whole_number("The length", n), chosen.approx_order)
    return Eigenbasis(*library.get(key).dense())


def coordinates(n: int, method: str = "shear") -> Array:
    """Return where the samples lie, in every fractional domain: ``(arange(n) - n//2) / sqrt(n)``.

    Parameters
    ----------
    n
        The length.
    method
        Only krawtchouk differs: it is centred on ``(n - 1) / 2``.

    Returns
    -------
    ndarray
        ``(n,)``.

    Examples
    --------
    >>> fd.coordinates(4)
    array([-1. , -0.5,  0. ,  0.5])
    """
    n = whole_number("The length", n)
    name = choose(method, kind="multi" if method == "givens" else "fourier").name
    from_centre = np.arange(n) - (n - 1) / 2 if name == "krawtchouk" else offsets(n)
    return from_centre / np.sqrt(n)
