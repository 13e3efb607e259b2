"""HDF5, also as MATLAB and NetCDF write it."""

import contextlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from frft_dask.boxes import Box
from frft_dask.dtypes import Array, complex_dtype
from frft_dask.formats.containers.variables import Contents, Variable, recording_in
from frft_dask.formats.recording import Recording, Stated, library

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # Some types have no counterpart in NumPy.
            found[name] = node.attrs[name]
    return found


def _variable(dataset: Any, matlab: bool) -> Variable:
    parts = dataset.dtype.names
    dtype = complex_dtype(dataset.dtype[0]) if parts else dataset.dtype

    def part(region: Box) -> Array:
        # MATLAB writes its axes in reverse.
        values = dataset[region[::-1]].T if matlab else dataset[region]
        return (values[parts[0]] + 1j * values[parts[1]]).astype(dtype) if parts else values

    scales = {
        at: each[0].name.lstrip("/") for at, each in enumerate(dataset.dims) if not dataset.is_scale and len(each)
    }
    dims = tuple(name.rpartition("/")[2] for name in scales.values()) if len(scales) == dataset.ndim else ()
    return Variable(dataset.shape[:: -1 if matlab else 1], dtype, part, _attributes(dataset), scales, dims)


def contents_of(path: Path, stack: ExitStack, matlab: bool = False) -> Contents:
    h5py = library("h5py")
    file = stack.enter_context(h5py.File(path, "r"))
    contents = Contents(group_attrs={"": _attributes(file)}, columns_are_signals=matlab, seekable=True)

    def note(name: str, node: Any) -> None:
        if "MATLAB_sparse" in node.attrs:
            contents.sparse.append(name)
        elif name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        elif isinstance(node, h5py.Group):
            contents.group_attrs[name] = _attributes(node)
        elif (
            isinstance(node, h5py.Dataset) and node.size and (node.dtype.kind in "biufc" or node.dtype.names in _PARTS)
        ):
            is_text = node.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in node.attrs
            is_object = "MATLAB_object_decode" in node.attrs
            if not (is_text or is_object or (node.is_scale and _BARE_DIMENSION in bytes(node.attrs.get("NAME", b"")))):
                contents.variables[name] = _variable(node, matlab)

    file.visititems(note)
    return contents


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    return recording_in(contents_of(path, stack), options)
