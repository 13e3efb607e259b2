"""Find the best order of a whole scene, and the peaks of a sweep."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import AxisLike, Operand, is_lazy, order_table, shared_axis, spacings, two_axes, unwrap
from frft_dask.arrays.labelled import free_name, relabel
from frft_dask.chirps.options import checked_positive
from frft_dask.common.dtypes import DType
from frft_dask.common.threads import thread_count
from frft_dask.sweeps import best_order as sharpest
from frft_dask.sweeps import image_peaks, signal_peaks
from frft_dask.sweeps.options import PeakLimits
from frft_dask.sweeps.results import BestOrder, Peaks


def _record_fields(
    operand: Operand, call: Callable[..., Any], record: DType, workers: int | None, shared: int | None = None
) -> dict[str, Any]:
    """Return each field of the records that `call` gives for the items, as the kind of array that the data is."""
    threads = thread_count(workers)
    fields: dict[str, Any]
    if is_lazy(operand.data):
        from frft_dask.arrays import lazy

        blocks = lazy.whole_along(operand.data, operand.axes if shared is None else (*operand.axes, shared))
        pairs = blocks.map_blocks(partial(lazy.only_records, call), meta=np.empty((0,) * blocks.ndim))
        fields = lazy.fields(pairs, operand.axes, record)
    else:
        records = call(operand.data, threads=threads)
        fields = {name: records[name].copy() for name in record.names or ()}
    source = operand.labelled
    if source is None:
        return fields
    batch = [dim for axis, dim in enumerate(source.dims) if axis not in operand.axes]
    # Only peaks have a height. A field has as many of these dimensions as it has axes.
    field_dims = ("peak", "axis") if "height" in fields else ("axis",)
    dims = [*batch, *(free_name(source, dim) for dim in field_dims)]
    return {
        name: relabel(source, values, operand.axes, dims[: values.ndim]).rename(name).drop_attrs(deep=False)
        for name, values in fields.items()
    }


def _item_shape(operand: Operand) -> tuple[int, ...]:
    return tuple(operand.data.shape[axis] for axis in operand.axes)


def _sample_period(sample_rate: Any) -> float:
    return 1.0 if sample_rate is None else 1 / checked_positive("sample_rate", sample_rate)


def _find_best_order(
    operand: Operand, orders: Any, steps: tuple[float, ...], shared: Any, workers: int | None
) -> BestOrder:
    search = sharpest.OrderSearch.checked(orders, _item_shape(operand), steps)
    names = () if operand.labelled is None else operand.labelled.dims
    axis = None if shared is None else shared_axis(shared, operand.axes, operand.data.ndim, names)
    call = partial(sharpest.best_orders, axes=operand.axes, search=search, shared=axis)
    return BestOrder(**_record_fields(operand, call, search.record, workers, axis))


def best_order(
    x: Any,
    orders: tuple[float, float] = (0.5, 1.5),
    axis: AxisLike = -1,
    *,
    shared: AxisLike | None = None,
    sample_rate: float | None = None,
    workers: int | None = None,
) -> BestOrder:
    """Find the order at which each signal is sharpest, so that ``frft(x, best_order(x).order)`` is in focus.

    The sharpness is the sum of the fourth powers of the transform's magnitudes. It suits a scene whose parts all have
    one rate, such as the scatterers of a moving target. For separate targets, use `sweep_peaks`.

    Parameters
    ----------
    x, axis
        Signals along `axis`, as a NumPy array, a Dask array or a DataArray. Samples that are NaN count as 0.
    orders
        The range to search, ``(low, high)``. A real signal is as sharp at ``2 - a`` as at ``a``, and gets the order
        that focuses its positive frequencies.
    shared
        A batch axis, such as range lines, along which the signals have one order. Their sharpness is added up.
    sample_rate
        In Hz. Without it, the rate is in cycles per sample squared.
    workers
        Threads for a NumPy array; -1 means every core.

    Returns
    -------
    BestOrder
        Each field has the batch's shape, with `shared` too.

    References
    ----------
    Fienup and Miller, "Aberration correction by maximizing generalized sharpness metrics", J. Opt. Soc. Am. A 20, 2003.

    Examples
    --------
    >>> t = np.arange(1024) / 256
    >>> found = fd.best_order(np.exp(-1j * np.pi * 24 * (t - 2) ** 2), sample_rate=256)
    >>> round(float(found.order), 4), round(float(found.rate), 3)
    (0.7716, -24.0)
    """
    return _find_best_order(unwrap(x, (axis,)), orders, (_sample_period(sample_rate),), shared, workers)


def best_order2(
    x: Any,
    orders: ArrayLike = (0.5, 1.5),
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    shared: AxisLike | None = None,
    spacing: float | Sequence[float] | None = None,
    workers: int | None = None,
) -> BestOrder:
    """Find the pair of orders at which each image is sharpest, for `frft2`.

    Each axis is searched by itself. A real image is judged by the sign of its gradient, so that its fringes count, and
    not the light or the edges of the scene under them. Its first rate is never negative, where the range allows that.

    Parameters
    ----------
    x, axes
        Images along two axes, as a NumPy array, a Dask array or a DataArray.
    orders
        The range to search, ``(low, high)``, or one such for each axis.
    shared, workers
        As for `best_order`.
    spacing
        The size of a pixel: one number, or one for each axis. Rates are in cycles per that unit squared.

    Returns
    -------
    BestOrder
        `order` and `rate` have a last axis of 2, for y and x.

    Examples
    --------
    >>> u = fd.coordinates(256)
    >>> fd.best_order2(np.cos(np.pi * (0.3 * u[:, None] ** 2 + 0.6 * u**2))).order.round(3)
    array([1.186, 1.344])
    """
    return _find_best_order(
        unwrap(x, two_axes(axes)), orders, spacings(1 if spacing is None else spacing), shared, workers
    )


def sweep_peaks(
    x: Any,
    orders: ArrayLike,
    axis: AxisLike = -1,
    *,
    max_peaks: int = 1,
    separation: float | None = None,
    min_snr_db: float | None = None,
    sample_rate: float | None = None,
    workers: int | None = None,
) -> Peaks:
    """Find the highest local maxima of `sweep` over the order and the position, without holding the sweep.

    Each is refined between the orders of the grid, and between the samples. One that is only a sidelobe of a higher
    peak, or whose top lies beyond the grid, is left out.

    Parameters
    ----------
    x, axis, sample_rate, workers
        As for `best_order`. A real signal loses its mean, and has one row for a peak and its mirror image.
    orders
        The grid, ``(K,)``.
    max_peaks
        The most to report for one signal.
    separation
        The least distance between two peaks' frequencies, in Hz. By default they need only lie outside each other's
        main lobes, in the frequency or in the order, so two chirps that cross both count.
    min_snr_db
        By default such that white noise gives a row in one signal of a hundred.

    Returns
    -------
    Peaks
        Each field is ``(*batch, max_peaks)``.

    Examples
    --------
    >>> u = fd.coordinates(1024)
    >>> crossing = np.exp(0.5j * np.pi * u**2) + 0.5 * np.exp(-0.3j * np.pi * u**2)
    >>> fd.sweep_peaks(crossing, np.linspace(0.5, 1.5, 101), max_peaks=3).order.round(3)
    array([1.295, 0.814,   nan])
    """
    operand = unwrap(x, (axis,))
    limits = PeakLimits.checked(max_peaks, separation, min_snr_db)
    grid = order_table(orders, 1)[:, 0]
    (length,) = _item_shape(operand)
    search = signal_peaks.SignalSearch(grid, length, _sample_period(sample_rate), limits)
    call = partial(signal_peaks.peaks, axes=operand.axes, search=search)
    return Peaks(**_record_fields(operand, call, search.record, workers))


def sweep_peaks2(
    x: Any,
    orders: ArrayLike | None = None,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    distances: ArrayLike | None = None,
    wavelength: float | None = None,
    spacing: float | Sequence[float] | None = None,
    max_peaks: int = 1,
    separation: float | None = None,
    min_snr_db: float | None = None,
    workers: int | None = None,
) -> Peaks:
    """Find the highest peaks of images over orders, or of holograms over distances, without holding the volume.

    Each pixel keeps only its highest power. The local maxima of that picture are refined between the steps of the grid,
    and between the pixels. So of two particles in line, only the brighter is found.

    Parameters
    ----------
    x, axes, spacing
        As for `best_order2`.
    orders
        The grid, as for `sweep2`.
    distances
        In place of those, a grid of distances for `propagate` by the angular spectrum, with the image faded and padded.
    wavelength
        Within the medium, in the unit of `spacing`. The result then has each peak's `distance`.
    separation
        The least distance between two peaks' centres, in the unit of `spacing`; by default four resolution cells. A
        Gaussian blur of that width is first subtracted, so light that varies more slowly makes no peak.
    max_peaks, min_snr_db, workers
        As for `sweep_peaks`.

    Returns
    -------
    Peaks

    Examples
    --------
    >>> speck = 1 - np.exp(-((np.indices((128, 128)) - 60) ** 2).sum(axis=0) / 4)
    >>> field = fd.propagate(speck, -150, wavelength=0.5, spacing=1)
    >>> found = fd.sweep_peaks2(field, distances=range(50, 250, 8), wavelength=0.5, spacing=1)
    >>> found.center.round(1), found.distance.round()
    (array([[60., 60.]]), array([150.]))
    """
    operand = unwrap(x, two_axes(axes))
    limits = PeakLimits.checked(max_peaks, separation, min_snr_db)
    table = None if orders is None else order_table(orders, 2)
    steps = None if spacing is None else spacings(spacing)
    search = image_peaks.ImageSearch.checked(table, distances, _item_shape(operand), steps, wavelength, limits)
    call = partial(image_peaks.peaks, axes=operand.axes, search=search)
    return Peaks(**_record_fields(operand, call, search.record, workers))
