"""NetCDF, classic and 4."""

import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.formats.containers.contents import Contents, Variable
from frft_dask.formats.containers.variables import recording_in
from frft_dask.formats.recording import Recording, Stated, library, name_as_text

# The C library is not safe for threads.
_ONE_AT_A_TIME = threading.RLock()


def _attributes(variable: Any) -> dict[str, Any]:
    """What was never written holds its type's default fill value, unless it names another.

    Bytes have none, since every value is needed. Coordinates are always written, and as floats they would lose digits.
    """
    is_filled = variable.dtype.kind in "iuf" and variable.dtype.itemsize > 1 and variable.get_fill_value() is not None
    if not is_filled or variable.dimensions in ((variable.name,), ()):
        return vars(variable)
    default = library("netCDF4").default_fillvals[variable.dtype.str[1:]]
    return {"_FillValue": variable.dtype.type(default)} | vars(variable)


def _note(group: Any, contents: Contents, scales: dict[str, str]) -> None:
    """`scales` has the variable for each dimension of the groups around this one."""
    prefix = f"{group.path}/".lstrip("/")
    contents.group_attrs[prefix.rstrip("/")] = vars(group)
    scales = scales | {name: prefix + name for name, each in group.variables.items() if each.dimensions == (name,)}
    for name, each in group.variables.items():
        if isinstance(each.dtype, np.dtype) and each.dtype.kind in "biufc" and each.size:
            own = {at: scales[dim] for at, dim in enumerate(each.dimensions) if dim in scales and dim != name}
            contents.variables[prefix + name] = Variable.of(
                each, attrs=_attributes(each), scales=own, dims=each.dimensions
            )
    for inner in group.groups.values():
        _note(inner, contents, scales)


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    stack.enter_context(_ONE_AT_A_TIME)
    file, contents = stack.enter_context(library("netCDF4").Dataset(name_as_text(path, stack))), Contents(seekable=True)
    file.set_auto_maskandscale(False)  # As for Zarr and HDF5, xarray's rules unpack it.
    _note(file, contents, {})
    return recording_in(contents, options)
