"""Propagate and refocus optical fields, and compute the linear canonical transform."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frft_dask.arrays.arguments import (
    AxisLike,
    Operand,
    aligned_with,
    apply_by_blocks,
    is_lazy,
    spacings,
    two_axes,
    unwrap,
)
from frft_dask.arrays.labelled import free_name, relabel
from frft_dask.chirps.options import checked_choice, checked_positive
from frft_dask.common.dtypes import complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import thread_count
from frft_dask.optics import focusing, propagation
from frft_dask.optics.focusing import Focus
from frft_dask.transforms import canonical
from frft_dask.transforms.convention import offsets


def _checked_optics(wavelength: Any, spacing: Any, method: Any) -> propagation.Optics:
    return propagation.Optics(
        checked_positive("wavelength", wavelength),
        spacings(spacing),
        checked_choice("method", method, propagation.METHODS),
    )


def _label_magnified(operand: Operand, data: Any, distances: Any, optics: propagation.Optics) -> Any:
    """Return `data` as a DataArray whose coordinates give the magnified pixels.

    At one distance they are the pixels' places. At several they are the size of each image's pixels.
    """
    source = operand.labelled
    shape = [operand.data.shape[axis] for axis in operand.axes]
    dims = [source.dims[axis] for axis in operand.axes]
    if distances.size == 1:
        sizes = optics.spacing_at(shape, float(distances.ravel()[0]))
        coords: dict[Any, Any] = {dim: offsets(n) * size for dim, n, size in zip(dims, shape, sizes, strict=True)}
    else:
        squeezed = distances.squeeze(tuple(axis for axis, size in enumerate(distances.shape) if size == 1))
        batch_dims = [dim for dim, size in zip(source.dims, distances.shape, strict=True) if size != 1]
        factors = zip(dims, optics.spacing, optics.tangents(shape, 1.0), strict=True)
        coords = {
            f"{dim}_spacing": (batch_dims, step * np.hypot(1, squeezed * tangent)) for dim, step, tangent in factors
        }
    return relabel(source, data, operand.axes, source.dims).assign_coords(coords)


def propagate(
    x: Any,
    distance: Any,
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    wavelength: float,
    spacing: float | Sequence[float],
    method: str = "angular",
    workers: int | None = None,
) -> Any:
    """Return the complex field that each image becomes after `distance`, which is negative for the way back.

    Parameters
    ----------
    x
        Fields or holograms, as a NumPy array, a Dask array or a DataArray.
    distance
        One number, or one for each image, as `autofocus` gives them.
    wavelength, spacing
        The wavelength within the medium, and the size of a pixel, in the unit of `distance`.
    method
        ``"angular"`` keeps the pixel size, and holds at any angle. Light that leaves at one side comes back in at
        the other. ``"fresnel"``, for objects larger than the sensor, is `frft2` at the order whose angle has the
        tangent ``t = wavelength * distance / (N * spacing**2)``. Its pixels are ``sqrt(1 + t**2)`` times as large.
    axes, workers
        As for `frft2`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    References
    ----------
    Goodman, Introduction to Fourier Optics, chapter 3. Pellat-Finet, "Fresnel diffraction and the fractional-order
    Fourier transform", Optics Letters 19, 1994.

    Examples
    --------
    >>> spot = np.exp(-((np.indices((128, 128)) - 64) ** 2).sum(axis=0) / 8**2)
    >>> rayleigh_range = np.pi * 8**2 / 0.5
    >>> round(float(abs(fd.propagate(spot, rayleigh_range, wavelength=0.5, spacing=1)[64, 64]) ** 2), 3)
    0.5
    """
    operand = unwrap(x, two_axes(axes))
    optics = _checked_optics(wavelength, spacing, method)
    batch_axes = [axis for axis in range(operand.data.ndim) if axis not in operand.axes]
    distances = aligned_with(operand, "distance", distance, batch_axes)
    is_one_for_each = distances.dtype.kind in "iuf" and all(distances.shape[axis] == 1 for axis in operand.axes)
    if not is_one_for_each or (np.ndim(distance) == 0 and not np.isfinite(distances).all()):
        raise InputError(f"distance is {distance!r:.80}. Give a finite number, or one for each image.")
    call = partial(propagation.propagate, axes=operand.axes, optics=optics)
    data = apply_by_blocks(operand, call, complex_dtype(operand.data.dtype), workers, distances)
    if operand.labelled is None:
        return data
    if optics.method == "angular":
        return operand.labelled.copy(deep=False, data=data)
    return _label_magnified(operand, data, distances, optics)


def autofocus(
    x: Any,
    distances: tuple[float, float],
    axes: Sequence[AxisLike] = (-2, -1),
    *,
    wavelength: float,
    spacing: float | Sequence[float],
    method: str = "angular",
    measure: str = "edges",
    region: Any = None,
    workers: int | None = None,
) -> Focus:
    """Find the distance within ``(low, high)`` to which `propagate` must take each image for it to be sharpest.

    It is NaN for an image that has no focus there: one that is sharpest at an end of the range, blank, or only noise.

    Parameters
    ----------
    x, axes, wavelength, spacing, method, workers
        As for `propagate`.
    distances
        The range to search.
    measure
        ``"edges"`` for objects that absorb, or ``"flat"`` for those that only delay the light.
    region
        The box of the refocused image that is judged, as ``[[y0, y1], [x0, x1]]``. An off-axis hologram needs one
        around its object, and its mean taken out.

    Returns
    -------
    Focus

    Examples
    --------
    >>> speck = 1.0 - (((np.indices((128, 128)) - 64) ** 2).sum(axis=0) < 9)
    >>> field = fd.propagate(speck, -150, wavelength=0.5, spacing=1)
    >>> round(float(fd.autofocus(field, (50, 250), wavelength=0.5, spacing=1).distance), -1)
    150.0
    """
    operand = unwrap(x, two_axes(axes))
    threads = thread_count(workers)
    shape = [operand.data.shape[axis] for axis in operand.axes]
    optics = _checked_optics(wavelength, spacing, method)
    measure = checked_choice("measure", measure, focusing.MEASURES)
    search = focusing.FocusSearch.checked(optics, shape, distances, measure, region)
    fields: dict[str, Any]
    if is_lazy(operand.data):
        from frft_dask.arrays import lazy

        call = partial(focusing.autofocus, axes=operand.axes, search=search)
        pairs = lazy.whole_along(operand.data, operand.axes).map_blocks(call, meta=np.empty((0,) * operand.data.ndim))
        fields = lazy.fields(pairs, operand.axes, focusing.RECORD)
    else:
        _, records = focusing.autofocus(operand.data, operand.axes, search, threads=threads)
        fields = {name: records[name].copy() for name in focusing.RECORD.names or ()}
    coarse_grid = search.coarse(shape)
    source = operand.labelled
    if source is None:
        return Focus(fields["distance"], coarse_grid, fields["sharpness"])
    batch_dims = [dim for axis, dim in enumerate(source.dims) if axis not in operand.axes]
    grid_dim = free_name(source, "distances")
    distance, sharpness = (
        relabel(source, fields[name], operand.axes, dims).rename(name).drop_attrs(deep=False)
        for name, dims in (("distance", batch_dims), ("sharpness", [*batch_dims, grid_dim]))
    )
    sharpness = sharpness.assign_coords({grid_dim: coarse_grid})
    return Focus(distance, sharpness[grid_dim], sharpness)


def lct(x: Any, matrix: ArrayLike, axis: AxisLike = -1, *, workers: int | None = None) -> Any:
    """Return the linear canonical transform of ``[[A, B], [C, D]]``, whose determinant is 1, along `axis`.

    Its kernel is ``exp(i pi (D u^2 - 2 u x + A x^2) / B) / sqrt(i B)``, on the grid of `coordinates`. It is unitary,
    and the inverse matrix undoes it exactly. The rotation ``[[cos, sin], [-sin, cos]]`` by an angle gives `frft`
    times ``exp(-i angle / 2)``.

    Parameters
    ----------
    x
        A NumPy array, a Dask array or a DataArray.
    matrix
        ``(2, 2)``: the ray matrix, or ABCD matrix.
    axis, workers
        As for `frft`.

    Returns
    -------
    array
        Complex, with the shape of `x`.

    References
    ----------
    Koc, Ozaktas, Candan and Kutay, "Digital computation of linear canonical transforms", IEEE Trans. Signal Processing
    56, 2008.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=100)
    >>> bool(np.allclose(fd.lct(fd.lct(x, [[2, 1], [1, 1]]), [[1, -1], [-1, 2]]), x))
    True
    """
    operand = unwrap(x, (axis,))
    call = partial(canonical.transform, matrix=canonical.RayMatrix.checked(matrix), axes=operand.axes)
    data = apply_by_blocks(operand, call, complex_dtype(operand.data.dtype), workers)
    return data if operand.labelled is None else relabel(operand.labelled, data, operand.axes, operand.labelled.dims)
