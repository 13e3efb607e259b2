"""Compute the short-time fractional Fourier transform, and its inverse."""

from functools import partial
from typing import Any

import numpy as np

from frft_dask.arrays.arguments import AxisLike, Operand, apply_by_blocks, checked_orders, is_lazy, unwrap, whole_number
from frft_dask.arrays.labelled import free_name, relabel
from frft_dask.common.dtypes import complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.transforms import short_time
from frft_dask.transforms.short_time import Framing


def _checked_framing(window: Any, length: int, hop: Any, size: int) -> Framing:
    """Return how signals of `size` samples are cut into windowed frames, or refuse the window or the hop."""
    import scipy.signal  # Its import takes half a second.

    try:
        is_named = isinstance(window, str) or (isinstance(window, tuple) and isinstance(window[0], str))
        values = np.asarray(scipy.signal.get_window(window, length) if is_named else window)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"window is {window!r:.80}: {error} Give one that scipy.signal.get_window knows.") from None
    if values.shape != (length,) or values.dtype.kind not in "biuf" or not (np.isfinite(values).all() and values.any()):
        raise InputError(f"window is {window!r:.80}. Give a name, or {length} real numbers that are not all 0.")
    hop = max(1, length // 4) if hop is None else whole_number("hop", hop)
    return Framing(values.astype(float), hop, size)


def _sliding_windows(x: Any, length: int, axis: int) -> Any:
    """Return a view of each stretch of `length` along `axis`, in a new last axis."""
    if not is_lazy(x):
        return np.lib.stride_tricks.sliding_window_view(x, length, axis)
    import dask.array as da

    return da.lib.stride_tricks.sliding_window_view(x, length, axis, automatic_rechunk=False)


def _padded(x: Any, axis: int, zeros: tuple[int, int]) -> Any:
    return np.pad(x, [zeros if index == axis % x.ndim else (0, 0) for index in range(x.ndim)])


def _frame_orders(order: Any, frames: Any) -> Any:
    """Return the checked orders with as many axes as `frames`, to which they broadcast."""
    if hasattr(order, "dims"):
        order = order.data
    wanted = frames.shape[:-1]
    values = order if is_lazy(order) and is_lazy(frames) else checked_orders(order)
    shape = (1,) * (len(wanted) - values.ndim) + values.shape
    if len(shape) != len(wanted) or any(size not in (1, full) for size, full in zip(shape, wanted, strict=True)):
        raise InputError(f"The order has the shape {values.shape}. Give one number, or one for each frame: {wanted}.")
    return values.reshape(*shape, 1)


def stfrft(
    x: Any,
    order: Any,
    axis: AxisLike = -1,
    *,
    length: int,
    hop: int | None = None,
    window: Any = "hann",
    workers: int | None = None,
) -> Any:
    """Return the short-time fractional Fourier transform (STFRFT): `frft` of each windowed frame.

    A spectrogram smears a chirp over all the frequencies that it sweeps within a frame. At the chirp's own order it
    is as narrow as a tone. The frames are those of ``scipy.signal.ShortTimeFFT``, with zeros beyond both ends. At
    order 1 the result is that class's ``stft(x)`` with ``fft_mode="centered"``, transposed and divided by
    ``sqrt(length)``: phases count from the middle of each frame, and its ``t(N)`` gives the frames' times.

    Parameters
    ----------
    x
        Signals along `axis`: a NumPy array, a Dask array or a DataArray.
    order
        One number; one for each frame, which broadcasts to ``(*batch, frame)``; or ``"auto"``, for the order from
        0 to 2 at which each frame is sharpest. That tries about `length` orders.
    axis
        An index, or a dimension's name.
    length, hop
        The samples in a frame, and from one frame to the next. `hop` is a quarter of `length` unless given.
    window
        What ``scipy.signal.get_window`` takes, or `length` numbers.
    workers
        Threads for a NumPy array; -1 means every core.

    Returns
    -------
    y : array
        ``(*batch, frame, length)``, complex.
    orders : array
        ``(*batch, frame)``. Only with ``"auto"``.

    References
    ----------
    Tao, Li and Wang, "Short-time fractional Fourier transform and its applications", IEEE Trans. Signal Processing
    58, 2010. The measure of sharpness is that of Jones and Parks, IEEE Trans. ASSP 38, 1990.

    Examples
    --------
    >>> chirp = np.exp(1j * np.pi * np.arange(512) ** 2 / 512)
    >>> y, orders = fd.stfrft(chirp, "auto", length=128)
    >>> y.shape, round(float(orders[5]), 2)
    ((19, 128), 1.16)
    """
    operand = unwrap(x, (axis,))
    length = whole_number("length", length)
    signals = np.moveaxis(operand.data, operand.axes[0], -1)
    framing = _checked_framing(window, length, hop, signals.shape[-1])
    frames = _sliding_windows(_padded(signals, -1, framing.padding), length, signals.ndim - 1)
    frames = frames[..., : (len(framing.numbers) - 1) * framing.hop + 1 : framing.hop, :]
    is_automatic = isinstance(order, str) and order.lower() == "auto"
    if is_automatic:
        search = partial(short_time.sharpest_orders, window=framing.window)
        if is_lazy(frames):
            orders = frames.map_blocks(search, chunks=(*frames.chunks[:-1], 1), meta=np.empty((0,) * frames.ndim))
        else:
            orders = search(frames, threads=thread_count(workers))
    else:
        orders = _frame_orders(order, frames)
    analyse = partial(short_time.analyse, window=framing.window)
    y = apply_by_blocks(Operand(frames, (frames.ndim - 1,)), analyse, complex_dtype(frames.dtype), workers, orders)
    orders = orders[..., 0]
    source = operand.labelled
    if source is not None:
        signal_dim = source.dims[operand.axes[0]]
        frame_dim = free_name(source, "frame")
        dims = [*(dim for dim in source.dims if dim != signal_dim), frame_dim]
        middles = {frame_dim: np.array(framing.numbers) * framing.hop}
        y = relabel(source, y, operand.axes, [*dims, signal_dim], **middles)
        if is_automatic:
            orders = relabel(source, orders, operand.axes, dims, **middles).rename("order").drop_attrs(deep=False)
    return (y, orders) if is_automatic else y


def istfrft(
    y: Any, order: Any, *, size: int, hop: int | None = None, window: Any = "hann", workers: int | None = None
) -> Any:
    """Return the inverse of `stfrft`. It is exact to rounding at any order, up to both ends.

    If `y` was changed, it gives the signal whose transform is nearest to that, in least squares.

    Parameters
    ----------
    y
        ``(*batch, frame, length)``.
    order, hop, window, workers
        As they were for `stfrft`. After ``"auto"``, give the orders that it returned.
    size
        The number of samples that the signals had.

    Returns
    -------
    array
        ``(*batch, size)``, complex.

    References
    ----------
    Griffin and Lim, "Signal estimation from modified short-time Fourier transform", IEEE Trans. ASSP 32, 1984.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> bool(np.allclose(fd.istfrft(fd.stfrft(x, 0.7, length=64), 0.7, size=1000), x))
    True
    """
    operand = unwrap(y, (-2, -1))
    count, length = operand.data.shape[-2:]
    framing = _checked_framing(window, length, hop, whole_number("size", size))
    if isinstance(order, str):
        raise InputError(f"The order is {order!r}. Give a number, or the orders that stfrft returned.")
    if count != len(framing.numbers):
        raise InputError(
            f"There are {count} frames, and a signal of {size} samples has {len(framing.numbers)} with a hop of "
            f"{framing.hop}. Give the size, hop and window with which the transform was taken."
        )
    synthesise = partial(short_time.synthesise, window=framing.dual_window())
    dtype = complex_dtype(operand.data.dtype)
    sample_axis = operand.axes[1]
    orders = _frame_orders(order, operand.data)
    frames = apply_by_blocks(Operand(operand.data, (sample_axis,)), synthesise, dtype, workers, orders)
    # Each stretch of `hop` samples is the sum of the frames that overlap there.
    overlapping = _sliding_windows(
        _padded(frames, -2, (framing.overlapping - 1,) * 2), framing.overlapping, sample_axis - 1
    )
    if is_lazy(overlapping):
        chunks = (*overlapping.chunks[:-2], framing.hop)
        meta = np.empty((0,) * frames.ndim, dtype)
        rows = overlapping.map_blocks(
            short_time.overlap_add, framing.hop, drop_axis=sample_axis + 1, chunks=chunks, meta=meta
        )
    else:
        rows = short_time.overlap_add(overlapping, framing.hop)
    joined = rows.reshape(*rows.shape[:-2], rows.shape[-2] * framing.hop)
    x = joined[..., framing.padding[0] : framing.padding[0] + size]
    source = operand.labelled
    if source is None:
        return x
    return relabel(source, x, operand.axes, [*source.dims[:-2], source.dims[-1]])
