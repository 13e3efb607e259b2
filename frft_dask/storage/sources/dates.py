"""Read the dates among a store's coordinates."""

import contextlib
from typing import Any

import numpy as np

from frft_dask.common.clocks import DATES, Clock, clock_in
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.storage.sources.sampling import Surroundings

_CF_KEYS = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype"}


def holds_dates(dtype: Any, attrs: Any) -> bool:
    """Tell whether a coordinate of that type, with those attributes, holds dates."""
    return dtype.kind == "M" or " since " in str(attrs.get("units"))


def decoded(values: Array, dims: list[str], attrs: dict[str, Any]) -> Array:
    """Decode a coordinate by the CF conventions, as xarray does."""
    if values.dtype.kind not in "iuf" or not (attrs.keys() & _CF_KEYS or holds_dates(values.dtype, attrs)):
        return values
    import xarray as xr  # Importing it at the top would add a tenth to the time of a short command.

    stored = xr.Dataset({"labels": (dims, values, attrs | {"coordinates": ""})})
    for times in (xr.coders.CFDatetimeCoder(use_cftime=False), False):  # Some calendars have no dates in NumPy.
        with contextlib.suppress(ValueError, OverflowError, ImportError):
            return xr.decode_cf(stored, decode_times=times, decode_timedelta=False)["labels"].values
    return values


def clock_along(surroundings: Surroundings, axis: int) -> tuple[Clock | None, list[str]]:
    """Return the clock of a store's signals, from the array's attributes or its time axis; and any note."""
    name = surroundings.dims()[axis]
    clock = clock_in(surroundings.array.attrs)
    if clock or not name:
        return (clock if axis == surroundings.array.ndim - 1 else None), []
    _, node = surroundings.coordinates().get(name, (None, None))
    if node is None or not node.shape[0] or not holds_dates(node.dtype, node.attrs):
        return None, []
    try:
        surroundings.spacing(axis)
    except InputError:
        return Clock(), [f"The dates in '{name}' are uneven, so clock_time is empty."]
    attrs = {key: value for key, value in node.attrs.items() if key != "_FillValue"}
    first = decoded(np.asarray(node[:1]), [name], attrs)
    if first.dtype.kind != "M":
        return None, []
    return Clock(str(first.astype(DATES)[0])), []
