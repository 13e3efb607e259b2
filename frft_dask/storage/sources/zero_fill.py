"""Decide whether a store's zeros are values, or mark missing samples.

In Zarr v2, xarray keeps `_FillValue` as the array's own fill value. But 0 is also the fill value that Zarr gives to
every array by default. So where nothing else tells, and the array may hold zeros, the user is asked.
"""

import math
from dataclasses import replace
from typing import Literal

from frft_dask.common.boxes import whole_of
from frft_dask.common.errors import InputError
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import Source

# An array of up to this size is searched for zeros before the user is asked. Reading it takes under a second.
_SEARCHED_BYTES = 32 << 20


def _is_ambiguous(surroundings: Surroundings) -> bool:
    array = surroundings.array
    may_be_from_xarray = (
        array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs and not surroundings.is_ome()
    )
    states_its_mark = "_FillValue" in array.attrs or "missing_value" in array.attrs
    return may_be_from_xarray and array.dtype.kind != "b" and array.fill_value == 0 and not states_its_mark


def _may_hold_zeros(source: Source) -> bool:
    if math.prod(source.shape) * source.stored_dtype.itemsize > _SEARCHED_BYTES:
        return True
    return not replace(source, packing=Packing(), complete=False).reader()(whole_of(source.shape)).all()


def opened_source(
    surroundings: Surroundings,
    location: str,
    path: str,
    missing_values: Literal["nan", "keep"] | None = None,
    cure: str = "",
) -> Source:
    """Return the source for a store's array, or ask the user, by an InputError, what its zeros mean.

    `missing_values` is what the user has stated, if anything. `cure` is further advice for that error.
    """
    source = Source.from_array(surroundings.array, location, path, Packing.from_array(surroundings.array))
    if missing_values == "keep":
        return replace(source, packing=source.packing.unmasked())
    if not _is_ambiguous(surroundings):
        return source
    if missing_values is None and _may_hold_zeros(source):
        raise InputError(
            f"{source.url} has the fill value 0, which is Zarr's default, but which xarray takes for missing. {cure}"
            "To settle it in the store, set fill_value to null in its .zarray if its zeros are values, "
            "or give it the attribute _FillValue: 0 if they are missing."
        )
    return replace(source, packing=replace(source.packing, fill=0))
