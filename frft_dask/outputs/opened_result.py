"""What `open_result` gives."""

from functools import cached_property

import pandas as pd
import xarray as xr

from frft_dask.common.errors import InputError, suggest
from frft_dask.outputs import all_rows
from frft_dask.outputs.collected_result import OpenCollection, states_of_a_stack
from frft_dask.outputs.labelled_arrays import one_array, stacked_array
from frft_dask.outputs.reading import OpenResult

# The coordinates that hold the size of each file in a padded store, by the dimension that each is of.
_OWN_SIZES = {"time": "length", "y": "height", "x": "width"}


def _without_padding(found: xr.DataArray, whole: xr.DataArray) -> xr.DataArray:
    """Along an axis that has been transformed, the padding has been mixed in, and cannot be cut off."""
    for dim, size in _OWN_SIZES.items():
        is_plain = dim in found.dims and (dim not in found.coords or found[dim].attrs.get("units") != "1")
        if is_plain and size in found.coords and found.sizes[dim] == whole[size].max():
            found = found.isel({dim: slice(int(found[size]))})
    return found


class Result:
    """A stored result, as it stood when it was opened. It reads nothing but metadata until it is asked."""

    def __init__(self, result: OpenResult) -> None:
        self._result = result
        self._collection = OpenCollection(result) if result.is_collection else None

    def __repr__(self) -> str:
        states = ", ".join(f"{count:,} {state}" for state, count in self.files["state"].value_counts().items())
        return f"<frft-dask result at {self._result.location}{f'; files: {states}' * bool(states)}>"

    @cached_property
    def files(self) -> pd.DataFrame:
        """A row for each file: `file`, `state` (done, failed, pending or gone) and `reason`. No rows for one array."""
        return self._collection.states() if self._collection else states_of_a_stack(self._result)

    def table(self, name: str | None = None, distinct: bool = False) -> pd.DataFrame:
        """Return the table `name`, as `export` writes it: chirps, peaks, matches, best orders, or a sweep's heights.

        By default it is the first of those. With `distinct`, what several frames or tiles see gets one row.
        """
        if self._collection:
            frames = list(all_rows.frames_of_members(self._collection, self._result.table_name(name), distinct))
        else:
            frames = list(all_rows.frames_of(self._result, name, distinct))
        return pd.concat([each for each in frames if len(each)] or frames[:1], ignore_index=True)

    def array(self, name: str, file: str | None = None) -> xr.DataArray:
        """A saved array, or one of a step's such as ``"chirps/rate"``, backed by Dask.

        With `file` it is that file's, at its own size and with its own coordinates. Without, a collection's has a
        first dimension `file`, and NaN beyond each file's own size.
        """
        if collection := self._collection:
            if file is not None:
                return one_array(collection.result_of(collection.named(file)), name).assign_coords(file=file)
            if name in collection.reductions:
                return one_array(self._result, name)
            members = collection.roster.present
            results = [collection.result_of(each) if collection.inventory.is_whole(each) else None for each in members]
            return stacked_array(name, list(map(collection.name_of, members)), results)
        whole, names = one_array(self._result, name), self._result.file_names
        if file is None:
            return whole
        if file not in names or "file" not in whole.dims:
            cure = suggest(file, names[:30]) if names else "It is of one array, so leave file out."
            raise InputError(f"{self._result.location} has no file '{file}' in {name}. {cure}")
        return _without_padding(whole.isel(file=names.index(file)), whole)
