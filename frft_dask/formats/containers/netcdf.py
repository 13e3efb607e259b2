"""Read NetCDF files, both classic and version 4."""

import threading
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.formats.containers.contents import Contents, Variable
from frft_dask.formats.containers.variables import recording_in
from frft_dask.formats.recording import ReaderOptions, Recording, import_optional, utf8_path

# The C library is not safe for threads.
_ONE_AT_A_TIME = threading.RLock()


def _attributes(variable: Any) -> dict[str, Any]:
    """Return a variable's attributes, with its type's default fill value unless it names another.

    That value marks what was never written. Bytes get none, since every value is needed. Nor do coordinates, which are
    always written and would lose digits as floats.
    """
    is_filled = variable.dtype.kind in "iuf" and variable.dtype.itemsize > 1 and variable.get_fill_value() is not None
    if not is_filled or variable.dimensions in ((variable.name,), ()):
        return vars(variable)
    default = import_optional("netCDF4").default_fillvals[variable.dtype.str[1:]]
    return {"_FillValue": variable.dtype.type(default)} | vars(variable)


def _is_coordinate(variable: Any) -> bool:
    """Tell whether a variable labels the dimension of its name. Classic text has a second one, for its letters."""
    dims = variable.dimensions[:-1] if variable.dtype == "S1" and variable.ndim == 2 else variable.dimensions
    return dims == (variable.name,)


def _texts(variable: Any) -> Array:
    values = np.asarray(variable[:])
    return import_optional("netCDF4").chartostring(values, "bytes") if values.ndim == 2 else values


def _add_group(group: Any, contents: Contents, scales: dict[str, str]) -> None:
    """Add a group and its subgroups to `contents`. `scales` names the coordinate of each dimension of its parents."""
    prefix = f"{group.path}/".lstrip("/")
    contents.group_attrs[prefix.rstrip("/")] = vars(group)
    coordinates = {name: prefix + name for name, variable in group.variables.items() if _is_coordinate(variable)}
    scales = scales | coordinates
    for name, variable in group.variables.items():
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc" and variable.size:
            dims = variable.dimensions
            axis_scales = {axis: scales[dim] for axis, dim in enumerate(dims) if dim in scales and dim != name}
            contents.variables[prefix + name] = Variable.from_array(
                variable, attrs=_attributes(variable), scales=axis_scales, dims=dims
            )
        elif name in coordinates and variable.dtype in (str, "S1"):
            contents.text_readers[prefix + name] = partial(_texts, variable)
    for subgroup in group.groups.values():
        _add_group(subgroup, contents, scales)


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open one variable of a NetCDF file as a recording.

    Other threads wait to open NetCDF files until `stack` closes.
    """
    stack.enter_context(_ONE_AT_A_TIME)
    file = stack.enter_context(import_optional("netCDF4").Dataset(utf8_path(path, stack)))
    contents = Contents(seekable=True)
    file.set_auto_maskandscale(False)  # Values are unpacked later by xarray's rules, as for Zarr and HDF5.
    _add_group(file, contents, {})
    return recording_in(contents, options)
