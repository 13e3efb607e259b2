"""MATLAB's files. From version 7.3 on they are HDF5."""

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
from frft_dask.formats.recording import Recording, Stated

_BYTES_OF_A_CLASS = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "single": 4}


def _note(contents: Contents, name: str, value: Any) -> None:
    if scipy.sparse.issparse(value):
        contents.sparse.append(name)
    elif type(value) is np.ndarray and value.dtype.names:
        for number, element in enumerate(value.ravel("F"), 1):  # As MATLAB counts.
            for member in value.dtype.names:
                _note(contents, f"{name}{f'({number})' * (value.size > 1)}/{member}", element[member])
    elif type(value) is np.ndarray and value.dtype.hasobject:
        for number, element in enumerate(value.ravel("F"), 1):
            _note(contents, f"{name}{{{number}}}", element)
    elif type(value) is np.ndarray and value.dtype.kind in "biufc":
        contents.variables[name] = Variable.of(value)


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    with path.open("rb") as file:
        if file.read(8) == hdf5.SIGNATURE or scipy.io.matlab.matfile_version(file)[0] == 2:
            return recording_in(hdf5.contents_of(path, stack, matlab=True), options)
    contents = Contents()
    listed = [entry for entry in scipy.io.whosmat(path) if not entry[0].startswith("__")]
    classes = {name: kind for name, _, kind in listed}
    sizes = (math.prod(shape) * _BYTES_OF_A_CLASS.get(kind, 8) for _, shape, kind in listed if kind != "sparse")
    decoding_bytes = options.room_for(2 * sum(sizes))  # As it is decompressed, and as an array.
    for name, value in scipy.io.loadmat(path, variable_names=list(classes)).items():
        if name in classes:
            # MATLAB stores whole numbers in the smallest type that holds them.
            is_shrunk = classes[name] == "double" and value.dtype.kind in "iu"
            _note(contents, name, value.astype(np.float64) if is_shrunk else value)
    return replace(recording_in(contents, options), decoding_bytes=decoding_bytes)
