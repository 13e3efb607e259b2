"""Retrieve the phase of a field from its magnitudes in several planes."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import is_lazy, order_table, spacings, unwrap, whole_number
from frft_dask.arrays.labelled import free_name, relabel
from frft_dask.chirps.options import checked_positive
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.optics import retrieval
from frft_dask.optics.propagation import Optics
from frft_dask.optics.retrieval import Retrieval, RetrievalSetup


def checked_planes(
    orders: Any, distances: Any, wavelength: Any, spacing: Any, rank: int, iterations: Any, tolerance: Any
) -> RetrievalSetup:
    """Return the planes of a phase retrieval, from their orders or their distances, or refuse the options."""
    if (orders is None) == (distances is None):
        raise InputError("Give the planes' orders or their distances, and not both.")
    if any((option is None) != (distances is None) for option in (wavelength, spacing)):
        raise InputError("wavelength and spacing go with distances. Give all three, or only orders.")
    if distances is None:
        places = order_table(orders, rank)
        optics = None
    else:
        places = np.asarray(distances)
        optics = Optics(checked_positive("wavelength", wavelength), spacings(spacing), "angular")
        if places.ndim != 1 or places.dtype.kind not in "iuf" or not np.isfinite(places).all():
            raise InputError(f"distances is {distances!r:.80}. Give a finite number for each plane.")
        places = places.astype(float)[:, None]
    iterations = whole_number("iterations", iterations)
    tolerance = checked_positive("tolerance", tolerance)
    return RetrievalSetup(tuple(map(tuple, places.tolist())), optics, iterations, tolerance)


def retrieve_phase(
    magnitudes: Any,
    orders: ArrayLike | None = None,
    *,
    distances: ArrayLike | None = None,
    wavelength: float | None = None,
    spacing: float | Sequence[float] | None = None,
    ndim: int = 2,
    iterations: int = 200,
    tolerance: float = 0.03,
    workers: int | None = None,
) -> Retrieval:
    """Find the complex field that has these magnitudes in several planes, by Gerchberg-Saxton with momentum.

    Use three or four planes, some near each other and some far apart. With `distances`, a weak object is first solved
    by its contrast transfer function. With `orders`, a phase that changes only over tens of pixels may end in a local
    minimum. It warns where it has not converged; a lazy result says that only in `converged`.

    Parameters
    ----------
    magnitudes
        ``(*batch, plane, *item)``, as a NumPy array, a Dask array or a DataArray. Of intensities, take the root.
    orders
        That of each plane, which is ``abs(frft2(field, order))``; for images each may be a pair.
    distances, wavelength, spacing
        In place of `orders`, for planes that are ``abs(propagate(field, distance))``. All are in one unit.
    ndim
        2 for images, or 1 for signals.
    iterations
        The most rounds through all the planes.
    tolerance
        The largest misfit that counts as converged. Set it a little above the relative noise. The misfit must also be
        below a tenth of the planes' contrast.
    workers
        Threads for a NumPy array, which share the batch.

    Returns
    -------
    Retrieval

    References
    ----------
    Gerchberg and Saxton, Optik 35, 1972. In fractional domains: Zalevsky, Mendlovic and Dorsch, Opt. Lett. 21, 1996.

    Examples
    --------
    >>> t, orders = fd.coordinates(32), [0, 0.1, 0.4, 1]
    >>> field = np.exp(-(t[:, None] ** 2) - t**2 + 1j * np.sin(2 * t))
    >>> found = fd.retrieve_phase(abs(fd.sweep2(field, orders)), orders)
    >>> bool(found.converged), bool(abs(found.field - field).max() < 1e-4)
    (True, True)
    """
    if ndim not in (1, 2):
        raise InputError(f"ndim is {ndim!r}. Give 2 for images, or 1 for signals.")
    planes = checked_planes(orders, distances, wavelength, spacing, ndim, iterations, tolerance)
    if np.ndim(magnitudes) <= ndim:
        raise InputError(f"The magnitudes need an axis of planes before the {ndim} of each. For signals, give ndim=1.")
    operand = unwrap(magnitudes, tuple(range(-ndim - 1, 0)))
    data = operand.data
    if data.dtype.kind == "c":
        raise InputError("The magnitudes are complex. Give their absolute values.")
    planes.check(data.shape[-ndim - 1])
    record = planes.record(data.shape[-ndim:], data.dtype)
    fields: dict[str, Any]
    if is_lazy(data):
        from frft_dask.arrays import lazy

        call = partial(retrieval.retrieve, rank=ndim, planes=planes)
        pairs = lazy.whole_along(data, operand.axes).map_blocks(call, meta=np.empty((0,) * data.ndim))
        fields = lazy.fields(pairs, operand.axes, record)
    else:
        _, records = retrieval.retrieve(data, ndim, planes, thread_count(workers))
        fields = {name: records[name].copy() for name in record.names or ()}
        if failed := np.count_nonzero(~fields["converged"]):
            warnings.warn(retrieval.convergence_warning(int(failed), records.size), RuntimeWarning, stacklevel=2)
    source = operand.labelled
    if source is not None:
        batch = source.dims[: -ndim - 1]
        fields["field"] = relabel(source, fields["field"], operand.axes[:1], (*batch, *source.dims[-ndim:]))
        for name, dims in (("errors", (*batch, free_name(source, "iteration"))), ("converged", batch)):
            fields[name] = relabel(source, fields[name], operand.axes, dims).rename(name).drop_attrs(deep=False)
    return Retrieval(**fields)
