"""NumPy, MATLAB and HDF5 files. They do not say which axis is time."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, complex_dtype
from frft_dask.formats.recording import Recording, Stated, library, pick
from frft_dask.storage.sources.sampling import RATE_KEYS

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))


def _rate(*sources: Mapping[str, Any]) -> dict[str, float]:
    for key, value in (item for source in sources for item in source.items()):
        if key.lower() in RATE_KEYS and np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
            return {"sample_rate": float(np.ravel(value)[0])}
    return {}


def _with_time(found: Recording, options: Stated, columns: bool = False) -> Recording:
    """Time is the last axis, except in a vector, and in MATLAB's tall matrices, whose `columns` are signals."""
    shape = found.shape
    if len(shape) == 2 and 1 in shape and options.axes is None:
        at, read = int(shape[0] == 1), found.read
        found.shape, found.core = (shape[at],), (0,)
        found.read = lambda region: read((slice(0, 1), *region)[:: 2 * at - 1]).ravel()
    elif len(shape) == 2 and shape[0] >= 16 * shape[1] and columns:
        found.core = (0,)
    elif len(shape) > 1 and shape[-1] <= 4 and options.axes is None:
        found.notes.append(
            f"The last axis has only {shape[-1]} samples. If it is not time, name the right axes with --axes."
        )
    return found


def read_npy(path: Path, options: Stated, stack: ExitStack) -> Recording:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return _with_time(Recording.of(array, (array.ndim - 1,)), options)


def read_matlab(path: Path, options: Stated, stack: ExitStack) -> Recording:
    with path.open("rb") as file:
        if file.read(8) == b"\x89HDF\r\n\x1a\n" or scipy.io.matlab.matfile_version(file)[0] == 2:
            return read_hdf5(path, options, stack, matlab=True)
    numeric = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind.startswith(_NUMERIC_CLASSES)}
    name = pick([name for name, shape in numeric.items() if np.prod(shape) > 1], options.variable)
    loaded = scipy.io.loadmat(path, variable_names=[name, *(key for key in numeric if key.lower() in RATE_KEYS)])
    array = loaded.pop(name)
    # MATLAB stores whole numbers in the smallest type that holds them.
    kind = next(kind for key, _, kind in scipy.io.whosmat(path) if key == name)
    array = array.astype(np.float64) if kind == "double" and array.dtype.kind in "iu" else array
    return _with_time(Recording.of(array, (array.ndim - 1,), attrs=_rate(loaded)), options, columns=True)


def read_hdf5(path: Path, options: Stated, stack: ExitStack, matlab: bool = False) -> Recording:
    h5py = library("h5py")
    file = stack.enter_context(h5py.File(path, "r"))
    numeric = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and (node.dtype.kind in "biufc" or node.dtype.names in _PARTS):
            text = node.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in node.attrs
            if not (text or name.startswith("#") or node.is_scale):
                numeric[name] = node

    file.visititems(note)
    dataset = numeric[pick([name for name, node in numeric.items() if (node.size or 0) > 1], options.variable)]
    scalars = {name.rpartition("/")[2]: node[()] for name, node in numeric.items() if node.size == 1}
    parts = dataset.dtype.names
    dtype = complex_dtype(dataset.dtype[0]) if parts else dataset.dtype

    def part(region: Box) -> Array:
        # MATLAB writes its axes in reverse.
        values = dataset[region[::-1]].T if matlab else dataset[region]
        return (values[parts[0]] + 1j * values[parts[1]]).astype(dtype) if parts else values

    shape = dataset.shape[::-1] if matlab else dataset.shape
    attrs = _rate(dataset.attrs, dataset.parent.attrs, file.attrs, scalars)
    return _with_time(Recording(shape, dtype, part, (len(shape) - 1,), attrs=attrs), options, columns=matlab)
