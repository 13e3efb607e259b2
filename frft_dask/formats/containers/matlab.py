"""MATLAB's files. From version 7.3 on they are HDF5."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from frft_dask.formats.containers import hdf5
from frft_dask.formats.containers.contents import Contents, Variable
from frft_dask.formats.containers.variables import recording_in
from frft_dask.formats.recording import Recording, Stated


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
    classes = {name: kind for name, _, kind in scipy.io.whosmat(path) if not name.startswith("__")}
    for name, value in scipy.io.loadmat(path, variable_names=list(classes)).items():
        if name in classes:
            # MATLAB stores whole numbers in the smallest type that holds them.
            is_shrunk = classes[name] == "double" and value.dtype.kind in "iu"
            _note(contents, name, value.astype(np.float64) if is_shrunk else value)
    return recording_in(contents, options)
