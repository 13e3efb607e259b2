"""Define `Result`, which `open_result` returns."""

from functools import cached_property

import pandas as pd
import xarray as xr

from frft_dask.common.errors import InputError, suggest
from frft_dask.outputs.labelled_arrays import one_array, stacked_array
from frft_dask.results.stored import StoredResult

# In a padded store, these coordinates hold each file's own size along these dimensions.
_OWN_SIZES = {"time": "length", "y": "height", "x": "width"}


def _without_padding(array: xr.DataArray, whole: xr.DataArray) -> xr.DataArray:
    """Return one file's part of the stack `whole`, cut to that file's own size.

    Along an axis that has been transformed, the padding has been mixed in, and cannot be cut off.
    """
    for dim, size_name in _OWN_SIZES.items():
        is_untransformed = dim in array.dims and (dim not in array.coords or array[dim].attrs.get("units") != "1")
        if is_untransformed and size_name in array.coords and array.sizes[dim] == whole[size_name].max():
            array = array.isel({dim: slice(int(array[size_name]))})
    return array


class Result:
    """This gives access to a stored result as it stood when it was opened. It reads only metadata until asked."""

    def __init__(self, result: StoredResult) -> None:
        self._result = result

    def __repr__(self) -> str:
        states = ", ".join(f"{count:,} {state}" for state, count in self.files["state"].value_counts().items())
        files = f"; files: {states}" if states else ""
        return f"<frft-dask result at {self._result.location}{files}>"

    def __fspath__(self) -> str:
        """Return the result's location, so that it can stand for its own path in `score`, `export` and `report`."""
        return self._result.location

    @cached_property
    def files(self) -> pd.DataFrame:
        """Return a row for each file, with `file`, `state` (done, failed, pending or gone) and `reason`.

        The result of one array has no rows.
        """
        return self._result.states()

    def table(self, name: str | None = None, distinct: bool = False) -> pd.DataFrame:
        """Return the table `name`, as `export` writes it: chirps, peaks, matches, best orders, or a sweep's heights.

        By default it is the first of those. With `distinct`, what several frames or tiles see gets one row.
        """
        frames = list(self._result.frames(name, distinct))
        return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)

    def array(self, name: str, file: str | None = None) -> xr.DataArray:
        """Return a saved array, or one that a step wrote such as ``"chirps/rate"``, backed by Dask.

        With `file` it is that file's array, at its own size and with its own coordinates. Without `file`, a
        collection's array has a first dimension `file`, and NaN beyond each file's own size.
        """
        result = self._result
        if result.names and file is not None:
            return one_array(result.member(file), name).assign_coords(file=file)
        # A reduction along `file` is stored once, for the whole collection.
        if result.names and not (name in result.top_level.groups("reduce") and name in result.top_level.root):
            done = {member.name: member for member in result.members()}
            return stacked_array(name, result.names, list(map(done.get, result.names)))
        whole = one_array(result.top_level, name)
        names = result.top_level.file_names
        if file is None:
            return whole
        if file not in names or "file" not in whole.dims:
            advice = suggest(file, names[:30]) if names else "The result is of a single array, so leave file out."
            raise InputError(f"{self._result.location} has no file '{file}' in {name}. {advice}")
        return _without_padding(whole.isel(file=names.index(file)), whole)
