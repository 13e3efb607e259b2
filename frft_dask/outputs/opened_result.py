"""What `open_result` gives."""

from functools import cached_property

import pandas as pd
import xarray as xr

from frft_dask.common.errors import InputError, suggest
from frft_dask.outputs.labelled_arrays import one_array, stacked_array
from frft_dask.results.stored import StoredResult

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

    def __init__(self, result: StoredResult) -> None:
        self._result = result

    def __repr__(self) -> str:
        states = ", ".join(f"{count:,} {state}" for state, count in self.files["state"].value_counts().items())
        return f"<frft-dask result at {self._result.location}{f'; files: {states}' * bool(states)}>"

    def __fspath__(self) -> str:
        """It can stand for its own path, in `score`, `export` and `report`."""
        return self._result.location

    @cached_property
    def files(self) -> pd.DataFrame:
        """A row for each file: `file`, `state` (done, failed, pending or gone) and `reason`. No rows for one array."""
        return self._result.states()

    def table(self, name: str | None = None, distinct: bool = False) -> pd.DataFrame:
        """Return the table `name`, as `export` writes it: chirps, peaks, matches, best orders, or a sweep's heights.

        By default it is the first of those. With `distinct`, what several frames or tiles see gets one row.
        """
        frames = list(self._result.frames(name, distinct))
        return pd.concat([each for each in frames if len(each)] or frames[:1], ignore_index=True)

    def array(self, name: str, file: str | None = None) -> xr.DataArray:
        """A saved array, or one of a step's such as ``"chirps/rate"``, backed by Dask.

        With `file` it is that file's, at its own size and with its own coordinates. Without, a collection's has a
        first dimension `file`, and NaN beyond each file's own size.
        """
        result = self._result
        if result.names and file is not None:
            return one_array(result.member(file), name).assign_coords(file=file)
        if result.names and not (name in result.own.groups("reduce") and name in result.own.root):
            done = {member.name: member for member in result.members()}
            return stacked_array(name, result.names, list(map(done.get, result.names)))
        whole, names = one_array(result.own, name), result.own.file_names
        if file is None:
            return whole
        if file not in names or "file" not in whole.dims:
            cure = suggest(file, names[:30]) if names else "It is of one array, so leave file out."
            raise InputError(f"{self._result.location} has no file '{file}' in {name}. {cure}")
        return _without_padding(whole.isel(file=names.index(file)), whole)
