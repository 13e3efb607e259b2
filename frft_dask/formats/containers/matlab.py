"""Read MATLAB's .mat files. From version 7.3 on they are HDF5."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from frft_dask.formats.containers import hdf5
from frft_dask.formats.containers.contents import Contents, Variable
from frft_dask.formats.containers.variables import recording_in
from frft_dask.formats.recording import ReaderOptions, Recording

_BYTES_OF_A_CLASS = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "single": 4}


def _add_value(contents: Contents, name: str, value: Any) -> None:
    """Add a value to `contents`: an array as it is, and a struct or a cell array by each of its elements."""
    if scipy.sparse.issparse(value):
        contents.sparse.append(name)
    elif type(value) is np.ndarray and value.dtype.names:
        for number, element in enumerate(value.ravel("F"), 1):  # MATLAB counts from 1, down the columns.
            element_name = f"{name}({number})" if value.size > 1 else name
            for field in value.dtype.names:
                _add_value(contents, f"{element_name}/{field}", element[field])
    elif type(value) is np.ndarray and value.dtype.hasobject:
        for number, element in enumerate(value.ravel("F"), 1):
            _add_value(contents, f"{name}{{{number}}}", element)
    elif type(value) is np.ndarray and value.dtype.kind in "biufc":
        contents.variables[name] = Variable.from_array(value)


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open one array of a .mat file as a recording."""
    with path.open("rb") as file:
        if file.read(8) == hdf5.SIGNATURE or scipy.io.matlab.matfile_version(file)[0] == 2:
            return recording_in(hdf5.contents_of(path, stack, matlab=True), options)
    contents = Contents()
    entries = [(name, shape, kind) for name, shape, kind in scipy.io.whosmat(path) if not name.startswith("__")]
    classes = {name: kind for name, _, kind in entries}
    sizes = (math.prod(shape) * _BYTES_OF_A_CLASS.get(kind, 8) for _, shape, kind in entries if kind != "sparse")
    decoding_bytes = options.require_memory(2 * sum(sizes))  # It is held both as decompressed bytes and as arrays.
    for name, value in scipy.io.loadmat(path, variable_names=list(classes)).items():
        if name in classes:
            # MATLAB stores whole numbers in the smallest type that holds them.
            is_shrunk = classes[name] == "double" and value.dtype.kind in "iu"
            _add_value(contents, name, value.astype(np.float64) if is_shrunk else value)
    return replace(recording_in(contents, options), decoding_bytes=decoding_bytes)
